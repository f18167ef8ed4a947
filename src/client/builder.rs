//! A [`Builder`] takes a client's settings, checks them and starts the client.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;

use super::cipher::Cipher;
use super::error::Error;
use super::failed_write::FailedWrite;
use super::handle::Client;
use super::lifetime::whole_secs;
use super::member::Limits;
use super::near::NearCache;
use super::node::Node;
use super::placement::Placement;
use super::plan::Plan;
use super::pool::Pool;
use super::settings::{Following, Settings};
use super::wire::{Login, Tls};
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
        let nodes = nodes.into_iter().map(Into::into).collect();
        Builder { nodes, login: Ok(None), settings: Settings::default() }
    }
}

impl Builder {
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

    /// Replaces [`Ketama`](super::Ketama). `make` is called with each new list of nodes.
    pub fn placement<P: Placement>(
        mut self,
        make: impl Fn(&[Node]) -> P + Send + Sync + 'static,
    ) -> Self {
        self.settings.placement = Box::new(move |nodes| Box::new(make(nodes)));
        self
    }

    /// Places a key by what stands between the first `open` and the next `close`, if anything does,
    /// like twemproxy's `hash_tag`.
    pub fn hash_tag(mut self, open: u8, close: u8) -> Self {
        self.settings.hash_tag = Some([open, close]);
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

    /// Keeps a log of the writes that each node has missed, and deletes those keys there before it
    /// reads from that node again. A node whose log outgrows `bytes_max`, or that leaves the pool and
    /// joins again, is flushed instead. A key takes its length and 64 bytes. Off by default.
    ///
    /// The log is this client's own, and ends with it.
    pub fn repair_missed_writes(mut self, bytes_max: usize) -> Self {
        self.settings.missed_bytes_max = Some(bytes_max);
        self
    }

    /// A node that joins, or a replica that returns after a failure, takes over its reads in ten
    /// steps over `period`. The first step moves nothing. Each later one adds a tenth of its keys if
    /// its hit ratio and latency have held, and takes one away if not. Meanwhile a miss there takes
    /// the item over from its previous owner or another replica, and that goes on for the time of
    /// [`warm_new_nodes_for`](Self::warm_new_nodes_for) after the last step. Off by default.
    pub fn ramp_up(mut self, period: Duration) -> Self {
        self.settings.ramp = period;
        self
    }

    /// Takes over from another pool, whose keys `make` places. A miss moves the item over with its TTL,
    /// and each write also deletes its key there. With [`ramp_up`](Self::ramp_up) the reads move
    /// gradually. Every client that writes must have this setting.
    pub fn migrate_from<P: Placement>(
        mut self,
        nodes: impl IntoIterator<Item: Into<Node>>,
        make: impl Fn(&[Node]) -> P + Send + Sync + 'static,
    ) -> Self {
        let nodes = nodes.into_iter().map(Into::into).collect();
        self.settings.previous = Some((nodes, Box::new(move |nodes| Box::new(make(nodes)))));
        self
    }

    /// Repeats the calls on this share of the keys, over 0 and up to 1, on other nodes in the
    /// background. [`Client::shadow_stats`] compares the two. The items there have other keys, so
    /// nothing stale is left for whoever uses those nodes later.
    pub fn shadow(mut self, nodes: impl IntoIterator<Item: Into<Node>>, share: f64) -> Self {
        self.settings.shadow = Some((nodes.into_iter().map(Into::into).collect(), share));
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
        self.settings.following = Some(Following::Fleet(interval));
        self
    }

    /// Takes each node given to [`Client::builder`] for a DNS name, with a node at each of its
    /// addresses, and looks them up again at this interval. A lookup that fails changes nothing.
    /// Keys move as they do with [`follow_fleet`](Self::follow_fleet).
    pub fn follow_dns(mut self, interval: Duration) -> Self {
        self.settings.following = Some(Following::Names(interval));
        self
    }

    /// Keeps copies of the items under some prefixes in this process, for [`Client::get`] and
    /// [`Client::get_many`]. The nodes tell of each change, in about 10 ms, and a copy is served only
    /// while its node has been heard within the [staleness](NearCache::staleness). This client, with
    /// its clones and forks, reads its own writes. Building fails if a node has no change feed.
    pub fn near_cache(mut self, near_cache: NearCache) -> Self {
        self.settings.near_cache = Some(near_cache);
        self
    }

    /// Encrypts the values of the keys that start with `prefix`, which makes each 97 bytes longer. New
    /// values are under the first of up to 16 random `master_keys`, and any of them opens. A value that
    /// does not open is a miss, and counters are refused. Of several prefixes, a key has the longest.
    pub fn encrypt(
        mut self,
        prefix: impl AsRef<[u8]>,
        master_keys: impl IntoIterator<Item = [u8; 32]>,
    ) -> Self {
        self.settings.ciphers.push(Cipher::new(prefix.as_ref(), master_keys.into_iter()));
        self.settings.ciphers.sort_by_key(|it| std::cmp::Reverse(it.prefix.len()));
        self
    }

    pub(crate) fn relaying(mut self) -> Self {
        self.settings.is_relaying = true;
        self
    }

    /// Connections are opened on first use, and run on the tokio runtime that this is awaited on.
    pub async fn build(self) -> Result<Client, Error> {
        let client = self.build_after(None).await?;
        client.take_office();
        Ok(client)
    }

    /// The new client knows what `predecessor` knows of the nodes, and takes over its keys.
    pub(crate) async fn build_after(self, predecessor: Option<&Client>) -> Result<Client, Error> {
        let (nodes, settings) = self.checked()?;
        let runtime = Handle::try_current().map_err(|cause| Error::invalid(cause.to_string()))?;
        let predecessor = predecessor.map(|it| &*it.pool.plan);
        let plan = match settings.following {
            Some(following) => discovery::follow(nodes, settings, following, predecessor).await?,
            None => Arc::new(Plan::new(nodes, settings, predecessor)?),
        };
        let pool = Pool::new(plan, runtime, None);
        if let Some(near) = &pool.plan.near {
            let (members, listed) = (pool.members(), pool.plan.layout().nodes.len());
            near.start(&members[..listed.min(members.len())]).await?;
        }
        Ok(Client { pool: pool.into() })
    }

    /// Finds what [`Self::build`] would refuse before it asks any node or resolver.
    pub(crate) fn check(self) -> Result<(), Error> {
        let (nodes, settings) = self.checked()?;
        Plan::new(nodes, settings, None).map(drop)
    }

    fn checked(self) -> Result<(Vec<Node>, Settings), Error> {
        let Self { nodes, login, mut settings } = self;
        settings.login = login?;
        check_ranges(&settings)?;
        settings.near_cache.iter().try_for_each(NearCache::check)?;
        Cipher::check(&settings.ciphers)?;
        choose_tls(&nodes, &mut settings)?;
        Ok((nodes, settings))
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
        (
            settings.following == Some(Following::Fleet(Duration::ZERO)),
            "the fleet's interval is zero",
        ),
        (
            settings.following == Some(Following::Names(Duration::ZERO)),
            "the interval of DNS is zero",
        ),
        (
            settings.shadow.as_ref().is_some_and(|&(_, share)| !(share > 0.0 && share <= 1.0)),
            "a shadow's share is over 0, and at most 1",
        ),
    ];
    faults.iter().find(|(holds, _)| *holds).map_or(Ok(()), |(_, fault)| Err(Error::invalid(*fault)))
}

fn choose_tls(nodes: &[Node], settings: &mut Settings) -> Result<(), Error> {
    let mut is_needed = false;
    let gutter = settings.gutter.iter().flat_map(|(nodes, _)| nodes);
    let previous = settings.previous.iter().flat_map(|(nodes, _)| nodes);
    let shadow = settings.shadow.iter().flat_map(|(nodes, _)| nodes);
    for node in nodes.iter().chain(gutter).chain(previous).chain(shadow) {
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
