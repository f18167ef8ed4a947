//! Everything that defines a load.

use std::time::Duration;

use crate::bench::cpus::Cpus;
use crate::bench::error::Error;
use crate::bench::transport::Io;
use crate::bench::workload::Workload;

/// Far longer than a healthy reply or a late wake-up, so neither finds the thread asleep.
pub const DEFAULT_SPIN: Duration = Duration::from_micros(500);
const MAX_BUFFERED_BYTES: u128 = 4 << 30;

#[derive(Clone)]
pub struct Plan {
    pub server: String,
    pub workload: Workload,
    /// Requests a second over all threads, or `None` for a closed loop.
    pub rate: Option<u32>,
    pub connections: u32,
    pub pipeline: u32,
    pub threads: u32,
    pub seed: u64,
    pub cpus: Option<Cpus>,
    pub io: Io,
    pub spin: Duration,
    pub timeout: Duration,
}

impl Plan {
    /// Refuses options that are each fine but do not go together.
    pub fn check(&self) -> Result<(), Error> {
        if self.threads > self.connections {
            return Err(Error::Usage(
                "each thread needs a connection: lower --threads or raise --connections".into(),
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
