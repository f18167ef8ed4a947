//! The command line.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::{ArgAction, ArgGroup, CommandFactory, Parser};
use clap_mangen::Man;

use super::pool::{self, Members, PoolSpec, Source};
use super::spec::{self, DEFAULT_PORT, Door, Spec, THREADS_MAX, number_up_to};
use super::{file, twemproxy};
use crate::client::{KeyHash, Node};
use crate::config::{self, Address};
use crate::units::{parse_duration, parse_nonzero_duration};

const SIGNALS: &str =
    "SIGHUP reads the file again, and drops no connection. SIGTERM and SIGINT stop the proxy.";

/// Spreads the keys of memcached clients over a pool of corecache or memcached servers
#[derive(Parser, Clone)]
#[command(name = "corecache-proxy", version, after_help = SIGNALS, args_override_self = true)]
#[command(group(ArgGroup::new("nodes").required(true)))]
pub struct Flags {
    /// A node: HOST[:PORT], tls://HOST[:PORT] or a socket's path. Repeat it, or use commas
    #[arg(long, group = "nodes", value_name = "ADDRESS", value_delimiter = ',', value_parser = pool::node)]
    node: Vec<Node>,
    /// A name with one node at each of its addresses, looked up again every 2 s
    #[arg(long, group = "nodes", value_name = "NAME[:PORT]", value_delimiter = ',', value_parser = pool::node)]
    dns: Vec<Node>,
    /// A node that lists the live nodes of its fleet, asked again every 2 s
    #[arg(long, group = "nodes", value_name = "ADDRESS", value_delimiter = ',', value_parser = pool::node)]
    fleet: Vec<Node>,
    /// A TOML file, which can also describe several pools, TLS, logins and a migration
    #[arg(long, group = "nodes", value_name = "FILE", conflicts_with = "replicas")]
    #[arg(conflicts_with_all = ["timeout", "hash"])]
    config: Option<PathBuf>,
    /// twemproxy's YAML file. Every key stays on its node
    #[arg(long, group = "nodes", value_name = "FILE")]
    #[arg(conflicts_with_all = ["listen", "port", "timeout", "hash"])]
    twemproxy_config: Option<PathBuf>,
    /// Write each key to this many nodes [default: 1]
    #[arg(long, value_name = "N", value_parser = number_up_to(8))]
    replicas: Option<usize>,
    /// A node that sends nothing for this long has failed [default: 1s]
    #[arg(long, value_name = "TIME", value_parser = parse_nonzero_duration)]
    timeout: Option<Duration>,
    /// The hash by which ketama places a key, as twemproxy names it [default: md5]
    #[arg(long, value_name = "NAME", value_parser = KeyHash::named)]
    hash: Option<KeyHash>,
    /// Keep copies of the items whose keys start so in the proxy. Repeat it for more
    #[arg(long, value_name = "PREFIX")]
    near_cache: Vec<String>,
    /// Memory for each pool's copies, in MiB or with a unit [default: 64]
    #[arg(long, value_name = "SIZE", requires = "near_cache", value_parser = spec::buffer_budget)]
    near_cache_size: Option<usize>,
    /// No copy is served for longer than this after its item has changed [default: 1s]
    #[arg(long, value_name = "TIME", requires = "near_cache", value_parser = parse_nonzero_duration)]
    near_cache_staleness: Option<Duration>,
    /// For memcached, which tells of no changes: serve each copy for that whole time
    #[arg(long, requires = "near_cache")]
    near_cache_without_feed: bool,
    /// Encrypt the values whose keys start so. Repeat it for more
    #[arg(long, value_name = "PREFIX", requires = "key_file")]
    encrypt: Vec<String>,
    /// Master keys, one on each line, as `openssl rand -hex 32` prints. The first encrypts
    #[arg(long, value_name = "FILE", requires = "encrypt")]
    key_file: Option<PathBuf>,
    /// Addresses to listen on: HOST, HOST:PORT or a socket's path [default: 127.0.0.1]
    #[arg(short, long, value_name = "ADDR", value_delimiter = ',')]
    listen: Vec<String>,
    /// TCP port, for an address that names none; 0 is a free one [default: 11211]
    #[arg(short, long)]
    port: Option<u16>,
    /// Threads that serve [default: the CPUs, up to 4]
    #[arg(short, long, value_name = "N", value_parser = number_up_to(THREADS_MAX))]
    threads: Option<usize>,
    /// Most connections at once [default: 4096]
    #[arg(short, long, value_name = "N", value_parser = number_up_to(i32::MAX as usize))]
    conn_limit: Option<usize>,
    /// Largest item, as on the nodes [default: 1m]
    #[arg(short = 'I', long, value_name = "SIZE", value_parser = spec::item_size)]
    max_item_size: Option<usize>,
    /// Memory for large values on their way, in MiB or with a unit [default: 128]
    #[arg(long, value_name = "SIZE", value_parser = spec::buffer_budget)]
    buffer_budget: Option<usize>,
    /// Microseconds to poll before sleeping, 0 for never [default: up to 50, while it pays]
    #[arg(long, value_name = "MICROS", value_parser = clap::value_parser!(u64).range(..=1_000_000))]
    pub busy_poll: Option<u64>,
    /// How long a stop waits for requests that are under way
    #[arg(long, value_name = "TIME", default_value = "3s", value_parser = parse_duration)]
    pub drain_timeout: Duration,
    /// Serve /metrics and /healthz over HTTP here
    #[arg(long, value_name = "HOST:PORT", value_parser = config::socket_address)]
    metrics: Option<SocketAddr>,
    /// Check the settings, and exit
    #[arg(long)]
    pub check: bool,
    /// Log more
    #[arg(short, long, action = ArgAction::Count)]
    pub verbose: u8,
    /// text has timestamps, except in the journal; plain has none; json has one object on each line
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    pub log_format: crate::logging::Format,
    /// Print the man page, and exit
    #[arg(long, group = "nodes")]
    pub man: bool,
}

impl Flags {
    pub fn man_page() -> Vec<u8> {
        let mut page = Vec::new();
        Man::new(Self::command()).render(&mut page).expect("writing to memory cannot fail");
        page
    }

    pub fn file(&self) -> Option<&PathBuf> {
        self.config.as_ref().or(self.twemproxy_config.as_ref())
    }

    /// Reads the file, if there is one. The flags go ahead of it.
    pub fn spec(&self) -> Result<Spec, String> {
        let mut spec = match (&self.config, &self.twemproxy_config) {
            (Some(path), _) => file::read(path)?,
            (_, Some(path)) => twemproxy::read(path)?,
            _ => self.single_pool()?,
        };
        spec.pools.iter_mut().try_for_each(|pool| self.change_pool(pool))?;
        spec.threads = self.threads.unwrap_or(spec.threads);
        spec.connections_max = self.conn_limit.unwrap_or(spec.connections_max);
        spec.item_bytes_max = self.max_item_size.unwrap_or(spec.item_bytes_max);
        spec.buffer_bytes = self.buffer_budget.unwrap_or(spec.buffer_bytes);
        spec.metrics = self.metrics.or(spec.metrics);
        self.move_doors(&mut spec.doors).map_err(|cause| format!("-l: {cause}"))?;
        for (at, door) in spec.doors.iter().enumerate() {
            let is_free_port = matches!(door.address, Address::Tcp(it) if it.port() == 0);
            if !is_free_port && spec.doors[..at].iter().any(|it| it.address == door.address) {
                return Err(format!("{} is to be listened on twice", door.address));
            } else if door.is_exposed() {
                spec.notices.push(format!(
                    "{} asks for no password: whoever reaches it can read and change the cache",
                    door.address
                ));
            }
        }
        Ok(spec)
    }

    fn change_pool(&self, pool: &mut PoolSpec) -> Result<(), String> {
        pool.replicas = self.replicas.unwrap_or(pool.replicas);
        if !self.near_cache.is_empty() {
            let bounds = (self.near_cache_size, self.near_cache_staleness);
            let has_feed = !self.near_cache_without_feed;
            pool.near_cache = Some(pool::near_cache(&self.near_cache, bounds, has_feed));
        }
        if let Some(path) = &self.key_file {
            let keys = pool::master_keys(path)?;
            pool.encryption.retain(|(prefix, _)| !self.encrypt.contains(prefix));
            pool.encryption.extend(self.encrypt.iter().map(|it| (it.clone(), keys.clone())));
        }
        pool.check()
    }

    fn single_pool(&self) -> Result<Spec, String> {
        let (source, nodes) = match (&self.dns[..], &self.fleet[..]) {
            ([], []) => (Source::List, &self.node),
            (_, []) => (Source::Dns, &self.dns),
            _ => (Source::Fleet, &self.fleet),
        };
        let (nodes, hash) = (nodes.clone(), self.hash.unwrap_or_default());
        let mut pool = PoolSpec::new("main", source, Members { nodes, hash, is_modulo: false });
        pool.timeout = self.timeout.unwrap_or(pool.timeout);
        let door = Door::open_to_all(Address::Tcp(([127, 0, 0, 1], DEFAULT_PORT).into()));
        Ok(Spec { doors: vec![door], pools: vec![pool], ..Spec::default() })
    }

    fn move_doors(&self, doors: &mut Vec<Door>) -> Result<(), String> {
        if self.listen.is_empty() {
            for door in doors {
                if let (Address::Tcp(address), Some(port)) = (&mut door.address, self.port) {
                    address.set_port(port);
                }
            }
            return Ok(());
        }
        let model = std::mem::take(doors).swap_remove(0);
        for text in &self.listen {
            let addresses = spec::addresses(text, self.port.unwrap_or(DEFAULT_PORT), None)?;
            doors.extend(addresses.into_iter().map(|address| Door { address, ..model.clone() }));
        }
        Ok(())
    }
}
