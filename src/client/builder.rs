//! A [`Builder`] takes a client's settings, checks them and starts the client.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::error::Error;
use super::failed_write::FailedWrite;
use super::handle::Client;
use super::lifetime::whole_secs;
use super::member::Limits;
use super::node::Node;
use super::placement::{Ketama, KeyHash, Placement};
use super::pool::Pool;
use super::settings::Settings;
use super::wire::{Login, Names, Tls};
use super::{blocking, discovery};

const CONNECTIONS_MAX: usize = 256;
const REPLICAS_MAX: usize = 8;

/// Made by [`Client::builder`]. Bad settings are reported by [`build`](Self::build).
///
/// ```
/// use std::time::Duration;
/// use corecache::client::Client;
///
/// let (repairs, to_repair) = std::sync::mpsc::sync_channel(10_000);
/// let cache = Client::builder(["127.0.0.1:11211", "127.0.0.1:11212"])
///     .timeout(Duration::from_millis(100))
///     .gutter(["127.0.0.1:11213"], Duration::from_secs(10))
///     .on_failed_write(move |failed| drop(repairs.try_send(failed)))
///     .build_blocking()?;
/// assert_eq!(cache.stats().len(), 3);
/// # Ok::<(), corecache::client::Error>(())
/// ```
#[must_use]
pub struct Builder {
    nodes: Vec<Node>,
    login: Result<Option<Login>, Error>,
    settings: Settings,
}

impl Client {
    /// Each of `nodes` is a [`Node`], or the address of one.
    pub fn builder(nodes: impl IntoIterator<Item: Into<Node>>) -> Builder {
        Builder::new(nodes.into_iter().map(Into::into).collect())
    }
}

impl Builder {
    fn new(nodes: Vec<Node>) -> Self {
        let settings = Settings {
            timeout: Duration::from_secs(1),
            connections: 2,
            uses_shard_ports: true,
            tls: None,
            login: None,
            compress_over_bytes: 4096,
            placement: Box::new(|nodes| Box::new(Ketama::new(nodes, KeyHash::Md5))),
            replicas: 1,
            zone: None,
            breaker: Limits { failures: 3, pause: Duration::from_secs(1) },
            gutter: None,
            on_failed_write: Box::new(drop),
            handover: Duration::ZERO,
            fleet_interval: None,
            names: Names::default(),
        };
        Self { nodes, login: Ok(None), settings }
    }

    /// The longest wait for one node's answer to one command, connecting included. 1 s by default.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.settings.timeout = timeout;
        self
    }

    /// Connections to each node: 1 to 256, and 2 by default. With shard ports the number is rounded
    /// up to a multiple of the node's shards.
    pub fn connections(mut self, per_node: usize) -> Self {
        self.settings.connections = per_node;
        self
    }

    /// Whether to send each key straight to its core on a server with `--shard-ports`. On by default.
    pub fn shard_ports(mut self, is_used: bool) -> Self {
        self.settings.uses_shard_ports = is_used;
        self
    }

    /// For `tls://` addresses, which otherwise get [`Tls::system`].
    pub fn tls(mut self, tls: Tls) -> Self {
        self.settings.tls = Some(tls);
        self
    }

    /// A user of the server's `-Y`, or a tenant. It is sent only to a server that asks for it.
    pub fn login(self, user: &str, password: impl AsRef<[u8]>) -> Self {
        Self { login: Login::new(user, password.as_ref()).map(Some), ..self }
    }

    /// Compresses longer JSON with zlib. 4,096 by default; `usize::MAX` for never.
    pub fn compress_over(mut self, bytes: usize) -> Self {
        self.settings.compress_over_bytes = bytes;
        self
    }

    /// Replaces [`Ketama`]. `make` is called with each new list of nodes.
    pub fn placement<P: Placement>(
        mut self,
        make: impl Fn(&[Node]) -> P + Send + Sync + 'static,
    ) -> Self {
        self.settings.placement = Box::new(move |nodes| Box::new(make(nodes)));
        self
    }

    /// Writes each key to this many nodes, 1 to 8, and reads it from one. A write succeeds if any
    /// of them takes it, so a replica that missed it can serve the old value until it is repaired.
    pub fn replicas(mut self, count: usize) -> Self {
        self.settings.replicas = count;
        self
    }

    /// This client's zone. For reads, a replica outside it counts as four times slower.
    pub fn zone(mut self, zone: impl Into<String>) -> Self {
        self.settings.zone = Some(zone.into());
        self
    }

    /// After `failures` in a row, calls to a node fail at once. Each `pause`, one is let through to
    /// probe it. 3 and 1 s by default.
    pub fn breaker(mut self, failures: u32, pause: Duration) -> Self {
        self.settings.breaker = Limits { failures, pause };
        self
    }

    /// Spare nodes for keys whose owners are all down. Items stay there for `ttl_max` at most,
    /// which bounds how stale they can be.
    pub fn gutter(mut self, nodes: impl IntoIterator<Item: Into<Node>>, ttl_max: Duration) -> Self {
        let nodes = nodes.into_iter().map(Into::into).collect();
        self.settings.gutter = Some((nodes, whole_secs(ttl_max)));
        self
    }

    /// Called for each node that may have missed a write or a delete, even if the call succeeded
    /// elsewhere. [`Client::repair`] mends it. The callback must not block.
    pub fn on_failed_write(
        mut self,
        callback: impl Fn(FailedWrite) + Send + Sync + 'static,
    ) -> Self {
        self.settings.on_failed_write = Box::new(callback);
        self
    }

    /// For this long after the pool changes, a key that its new owner lacks is taken over from the
    /// previous one. Off by default. Every client that writes must be running with this setting
    /// when the pool changes, and learn of the change within `period`, or a value that it replaced
    /// can come back.
    pub fn warm_new_nodes_for(mut self, period: Duration) -> Self {
        self.settings.handover = period;
        self
    }

    /// Takes the nodes, and their zones, from `config get cluster` at this interval. The nodes given
    /// to [`Client::builder`] are only asked for the list.
    ///
    /// The keys of a node that is down then move to the others. When they move back, or move there
    /// again, old values can be read, and no [`FailedWrite`] tells of it.
    pub fn follow_fleet(mut self, interval: Duration) -> Self {
        self.settings.fleet_interval = Some(interval);
        self
    }

    /// Connections are opened on first use, and run on the tokio runtime that this is awaited on.
    pub async fn build(self) -> Result<Client, Error> {
        let Self { nodes, login, mut settings } = self;
        settings.login = login?;
        check_ranges(&settings)?;
        choose_tls(&nodes, &mut settings)?;
        let pool = match settings.fleet_interval {
            Some(interval) => discovery::follow(&nodes, settings, interval).await?,
            None => Arc::new(Pool::new(nodes, settings)?),
        };
        Ok(Client { pool })
    }

    /// Starts one thread for the connections.
    pub fn build_blocking(self) -> Result<blocking::Client, Error> {
        blocking::Client::start(self.build())
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Builder").field("nodes", &self.nodes).finish_non_exhaustive()
    }
}

fn check_ranges(settings: &Settings) -> Result<(), Error> {
    let faults = [
        (settings.timeout.is_zero(), "the timeout is zero"),
        (!(1..=CONNECTIONS_MAX).contains(&settings.connections), "connections are 1 to 256"),
        (!(1..=REPLICAS_MAX).contains(&settings.replicas), "replicas are 1 to 8"),
        (settings.breaker.failures == 0, "a breaker needs at least one failure to open"),
        (matches!(settings.gutter, Some((_, 0))), "the gutter's TTL is zero"),
        (settings.fleet_interval == Some(Duration::ZERO), "the fleet's interval is zero"),
    ];
    faults.iter().find(|(holds, _)| *holds).map_or(Ok(()), |(_, fault)| Err(Error::invalid(*fault)))
}

fn choose_tls(nodes: &[Node], settings: &mut Settings) -> Result<(), Error> {
    let mut is_needed = false;
    for node in nodes.iter().chain(settings.gutter.iter().flat_map(|(nodes, _)| nodes)) {
        is_needed |= node.parse_address()?.is_tls();
    }
    match (is_needed, &settings.tls) {
        (true, None) => settings.tls = Some(Tls::system()?),
        // Going on would send in the clear what was meant to be encrypted.
        (false, Some(_)) => return Err(Error::invalid("TLS settings need a tls:// address")),
        _ => {}
    }
    Ok(())
}
