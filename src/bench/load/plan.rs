//! Everything that defines a load.

use std::time::Duration;

use crate::bench::conversation::Protocol;
use crate::bench::cpus::Cpus;
use crate::bench::error::Error;
use crate::bench::transport::Io;
use crate::bench::transport::tls::Trust;
use crate::bench::workload::Workload;
use crate::client::wire::Login;

/// Far longer than a healthy reply or a late wake-up, so neither finds the thread asleep.
pub const DEFAULT_SPIN: Duration = Duration::from_micros(500);
const MAX_BUFFERED_BYTES: u128 = 4 << 30;

#[derive(Clone)]
pub struct Plan {
    pub server: String,
    pub workload: Workload,
    pub protocol: Protocol,
    pub tls: Option<Trust>,
    pub login: Option<Login>,
    /// Whether each key goes to the port of the shard that owns it.
    pub shard_ports: bool,
    pub check_values: bool,
    /// Further connections, which are held open and carry no load.
    pub idle: u32,
    /// Requests a second over all threads, or `None` for a closed loop.
    pub rate: Option<u32>,
    pub connections: u32,
    pub pipeline: u32,
    pub threads: u32,
    pub seed: u64,
    pub cpus: Option<Cpus>,
    /// Whether the threads move among `cpus`, or keep to one each.
    pub roam: bool,
    pub io: Io,
    pub spin: Duration,
    pub timeout: Duration,
}

impl Plan {
    /// A closed loop of one text connection on one thread, for callers to vary.
    pub fn plain(server: String, workload: Workload) -> Self {
        Self {
            server,
            workload,
            protocol: Protocol::Text,
            tls: None,
            login: None,
            shard_ports: false,
            check_values: true,
            idle: 0,
            rate: None,
            connections: 1,
            pipeline: 1,
            threads: 1,
            seed: 0,
            cpus: None,
            roam: false,
            io: Io::Auto,
            spin: Duration::ZERO,
            timeout: Duration::from_secs(10),
        }
    }

    /// Refuses options that are each fine but do not go together.
    pub fn check(&self) -> Result<(), Error> {
        if self.threads > self.connections {
            return Err(Error::Usage(
                "each thread needs a connection: lower --threads or raise --connections".into(),
            ));
        }
        if self.shard_ports && self.workload.multiget > 1 {
            return Err(Error::Usage(
                "a multiget spans shards: drop --multiget or --shard-ports".into(),
            ));
        }
        let in_flight = u128::from(self.connections) * u128::from(self.pipeline);
        if in_flight * u128::from(self.workload.max_request_bytes()) > MAX_BUFFERED_BYTES {
            return Err(Error::Usage(
                "the requests in flight could take over 4 GiB: \
                 lower --connections, --pipeline, --multiget or --value-size"
                    .into(),
            ));
        }
        Ok(())
    }
}
