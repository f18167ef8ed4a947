//! The command line.

use std::ffi::OsString;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::{ArgAction, Parser, ValueEnum};

use super::driver::Driver;
use super::error::ConfigError;
use super::interfaces::{self, Interfaces};
use super::limits::{REQUESTS_PER_TURN_MAX, THREADS_MAX};
use super::listeners::Protocols;
use super::options::{self, Options};
use super::regions::RegionFlags;
use super::values::{self, CpuList, Port, within};
use super::{fleet_values, service};
use crate::logging;
use crate::units::{parse_duration, parse_share, unit_bytes};

/// A thread-per-core memcached replacement
#[derive(Parser)]
#[command(name = "corecache", version, after_help = options::help())]
#[command(args_override_self = true, infer_long_args = true)]
pub struct Flags {
    /// TCP port, for an address that names none; 0 is off, -1 a free one [default: 11211]
    #[arg(short, long, value_parser = values::port, allow_negative_numbers = true)]
    pub port: Option<Port>,
    /// UDP port; 0 is off, -1 a free one
    #[arg(short = 'U', long, value_name = "PORT", default_value = "0")]
    #[arg(value_parser = values::port, allow_negative_numbers = true)]
    pub udp_port: Port,
    /// Addresses to listen on, each HOST or HOST:PORT; repeat it or use commas
    #[arg(short, long, value_name = "ADDR", env = "CORECACHE_LISTEN", hide_env_values = true)]
    #[arg(default_value = "127.0.0.1", value_parser = interfaces::parse)]
    pub listen: Vec<Interfaces>,
    /// Listen on this Unix socket, and not on the network
    #[arg(short = 's', long, value_name = "FILE")]
    pub unix_socket: Option<PathBuf>,
    /// Permissions of the Unix socket, in octal
    #[arg(short = 'a', long, value_name = "MODE", default_value = "700", value_parser = values::mode)]
    pub unix_mask: u32,
    /// Protocol to speak [default: auto]
    #[arg(short = 'B', long, value_name = "NAME")]
    pub protocol: Option<Protocol>,
    /// Most connections that wait to be accepted
    #[arg(short = 'b', long, value_name = "N", default_value_t = 1024)]
    #[arg(value_parser = within(0..=i32::MAX))]
    pub listen_backlog: i32,
    /// Most connections at once
    #[arg(short, long, value_name = "N", default_value_t = 1024)]
    #[arg(value_parser = within(1..=i32::MAX as usize), allow_negative_numbers = true)]
    pub conn_limit: usize,
    /// Memory for items and index, in MiB or with a unit, such as 512MB or 1.5g
    #[arg(short, long, value_name = "SIZE", default_value = "64", value_parser = values::mebibytes)]
    pub memory_limit: usize,
    /// Largest item, in bytes or with a unit
    #[arg(short = 'I', long, value_name = "SIZE", default_value = "1m")]
    #[arg(value_parser = values::item_bytes)]
    pub max_item_size: usize,
    /// Fail a write when memory is full, instead of evicting
    #[arg(short = 'M', long)]
    pub disable_evictions: bool,
    /// Step between size classes; less than 1.03 is raised to that
    #[arg(short = 'f', long, value_name = "FACTOR", value_parser = values::factor)]
    pub slab_growth_factor: Option<f64>,
    /// Room for key and value in the smallest size class
    #[arg(short = 'n', long, value_name = "BYTES", value_parser = values::slab_bytes)]
    pub slab_min_size: Option<usize>,
    /// Touch all of -m at the start, on huge pages where the kernel has them
    #[arg(short = 'L', long)]
    pub enable_largepages: bool,
    /// Lock memory as it is used, so that it is never swapped out
    #[arg(short = 'k', long)]
    pub lock_memory: bool,
    /// Threads, each with its own shard [default: one per usable CPU]
    #[arg(short, long, value_name = "N", value_parser = within(1..=THREADS_MAX))]
    pub threads: Option<usize>,
    /// Requests of one connection before others get a turn; more than 256 is lowered to that
    #[arg(short = 'R', long, value_name = "N", default_value_t = REQUESTS_PER_TURN_MAX)]
    #[arg(value_parser = within(1..=u32::MAX))]
    pub max_reqs_per_event: u32,
    /// Turn CAS off
    #[arg(short = 'C', long)]
    pub disable_cas: bool,
    /// Refuse flush_all
    #[arg(short = 'F', long)]
    pub disable_flush_all: bool,
    /// Refuse the commands that list keys
    #[arg(short = 'X', long)]
    pub disable_dumping: bool,
    /// Refuse watch and the change feed
    #[arg(short = 'W', long)]
    pub disable_watch: bool,
    /// Allow the shutdown command
    #[arg(short = 'A', long)]
    pub enable_shutdown: bool,
    /// Turn on `stats detail`, with this character ending a key's prefix
    #[arg(short = 'D', value_name = "CHAR", value_parser = values::delimiter)]
    #[arg(allow_hyphen_values = true)]
    pub delimiter: Option<u8>,
    /// Require text clients to log in as a user:password line of this file
    #[arg(short = 'Y', long, value_name = "FILE")]
    pub auth_file: Option<PathBuf>,
    /// Require binary clients to log in by SASL PLAIN, from $MEMCACHED_SASL_PWDB or else -Y
    #[arg(short = 'S', long)]
    pub enable_sasl: bool,
    /// Give each tenant in this TOML file its own keys and memory; all clients must log in
    #[arg(long, value_name = "FILE")]
    pub tenants: Option<PathBuf>,
    /// Use TLS on TCP; needs -o ssl_chain_cert
    #[arg(short = 'Z', long)]
    pub enable_ssl: bool,
    /// Further options, as NAME or NAME=VALUE; repeat it or use commas
    #[arg(short = 'o', long, value_name = "OPTIONS", value_parser = option_list)]
    pub extended: Vec<String>,
    /// Go to the background once the server listens
    #[arg(short, long)]
    pub daemon: bool,
    /// Keep the process ID in this file while serving
    #[arg(short = 'P', long, value_name = "FILE")]
    pub pidfile: Option<PathBuf>,
    /// User to run as, when started as root
    #[arg(short, long)]
    pub user: Option<String>,
    /// Raise the limit on the size of core dumps
    #[arg(short = 'r', long)]
    pub enable_coredumps: bool,
    /// Log connections; twice, log commands too
    #[arg(short, long, action = ArgAction::Count)]
    pub verbose: u8,
    /// text has timestamps, except in the journal; plain has none; json has one object on each line
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    pub log_format: logging::Format,
    /// Print the licence
    #[arg(short = 'i', long)]
    pub license: bool,
    /// Save the cache here at SIGTERM, SIGUSR1 or `shutdown graceful`, and load it at the start
    #[arg(short = 'e', long, value_name = "FILE")]
    pub memory_file: Option<PathBuf>,
    /// Encrypt the file of -e under the first key in this file; any key in it can open one
    #[arg(long, value_name = "FILE")]
    pub memory_file_key: Option<PathBuf>,
    /// Put the saved file of -e under the first key of --memory-file-key, then exit
    #[arg(long, conflicts_with = "check")]
    pub rekey: bool,
    #[arg(short = 'N', long, hide = true, value_name = "N", alias = "napi_ids")]
    pub napi_ids: Option<String>,
    /// Read flags from this file first, as from /etc/memcached.conf
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Check the flags and the files that they name, then exit
    #[arg(long)]
    pub check: bool,
    /// Pin the threads to these CPUs, such as 0-3,8
    #[arg(long, value_name = "LIST", value_parser = values::cpu_list)]
    pub cpus: Option<CpuList>,
    /// Never pin threads
    #[arg(long, conflicts_with = "cpus")]
    pub no_pin: bool,
    /// I/O driver; auto takes uring where the kernel allows it, else epoll
    #[arg(long, value_name = "DRIVER", default_value = "auto")]
    pub io: Io,
    /// Microseconds to poll before sleeping, 0 for never [default: up to 50, while it pays]
    #[arg(long, value_name = "MICROS", value_parser = within(0..=1_000_000u64))]
    pub busy_poll: Option<u64>,
    /// Also give core i its own port, BASE + i; 0 picks free ports
    #[arg(long, value_name = "BASE")]
    pub shard_ports: Option<u16>,
    /// Memory for the buffers of all connections, in MiB or with a unit [default: 32, or -I + 24; half as much again with flash]
    #[arg(long, value_name = "SIZE", value_parser = values::mebibytes)]
    pub buffer_budget: Option<usize>,
    /// The most to write to flash in a day, such as 500g; the items most likely to be read go first
    #[arg(long, value_name = "SIZE", value_parser = values::write_budget)]
    pub flash_write_budget: Option<u64>,
    /// Which items to evict; adaptive learns what gets read, and takes less memory
    #[arg(long, value_name = "POLICY", default_value = "adaptive")]
    pub eviction: Policy,
    /// Serve Prometheus metrics, a health check and a status page over HTTP at HOST:PORT
    #[arg(long, value_name = "ADDR", value_parser = interfaces::socket_address)]
    pub metrics: Option<SocketAddr>,
    /// Show the hottest keys on the status page, which has no login
    #[arg(long)]
    pub metrics_keys: bool,
    /// Size `needed_bytes` of `stats mrc` for this hit ratio, such as 95% [default: within 2 points of the best]
    #[arg(long, value_name = "SHARE", value_parser = parse_share)]
    pub target_hit_ratio: Option<f64>,
    /// How long a stop waits for requests that are under way
    #[arg(long, value_name = "TIME", default_value = "3s", value_parser = parse_duration)]
    pub drain_timeout: Duration,
    /// Join a fleet, and gossip on this UDP address, which the other nodes must reach
    #[arg(long, value_name = "ADDR", value_parser = fleet_values::address)]
    pub cluster_listen: Option<SocketAddr>,
    /// The --cluster-listen of another node, as HOST:PORT; repeat it for more
    #[arg(long, value_name = "ADDR", value_parser = fleet_values::seed)]
    pub cluster_seed: Vec<String>,
    /// Sign gossip with the first key in this file, and accept any key in it
    #[arg(long, value_name = "FILE")]
    pub cluster_key_file: Option<PathBuf>,
    /// The zone of this node, which `stats cluster` tells clients
    #[arg(long, value_name = "NAME", value_parser = fleet_values::zone)]
    pub zone: Option<String>,
    #[command(flatten)]
    pub regions: RegionFlags,
    /// Print the man page, or completions for a shell
    #[arg(long, value_name = "WHAT")]
    pub generate: Option<Document>,
    /// memcached skips them, so its users' settings hold such words as `>> log 2>&1`.
    #[arg(hide = true, value_parser = OsStringValueParser::new().try_map(stray_word))]
    pub stray_words: Vec<OsString>,
}

impl Flags {
    pub fn read(args: &[OsString]) -> Result<Self, ConfigError> {
        let args = join_units(args.iter().flat_map(separate));
        Self::try_parse_from([&"corecache".into()].into_iter().chain(&args)).map_err(|error| {
            if !error.use_stderr() {
                return ConfigError::answer(error.to_string());
            }
            // clap would drop the character from its message, or break the line at it.
            match args.iter().find(|arg| arg.to_string_lossy().contains(char::is_control)) {
                Some(arg) => format!("{arg:?} has a control character").into(),
                None => one_line(&error.to_string()).into(),
            }
        })
    }

    /// Whether `--check` has to do without this file.
    pub fn skips(&self, path: &Path) -> bool {
        self.check && service::comes_at_the_start(path)
    }

    pub fn stray_warning(&self) -> Option<String> {
        let words = self.stray_words.iter().filter(|word| !word.is_empty());
        let words = words.map(|word| format!("{word:?}")).collect::<Vec<_>>().join(" ");
        (!words.is_empty()).then(|| format!("ignoring {words}: neither a flag nor a flag's value"))
    }

    /// False if any asks for something other than a running server, or for another file.
    pub fn are_settings(&self) -> bool {
        self.config.is_none()
            && self.generate.is_none()
            && !self.check
            && !self.license
            && !self.rekey
    }
}

/// Helm charts pass a flag and its value as one argument, such as `-m 256`.
fn separate(arg: &OsString) -> Vec<OsString> {
    let is_flag = |word: &str| {
        word.starts_with('-') && word.chars().all(|c| c == '-' || c.is_ascii_alphabetic())
    };
    let text = arg.to_str().unwrap_or_default().trim();
    match text.split_once(char::is_whitespace) {
        Some((flag, value)) if is_flag(flag) => vec![flag.into(), value.trim_start().into()],
        // memcached allows a value here, and does not look at it.
        _ if text.starts_with("--verbose=") => vec!["--verbose".into()],
        _ if text.starts_with('-') => vec![text.into()],
        _ => vec![arg.clone()],
    }
}

/// Skipping the second word of `-m 2 GB` would leave 2 MiB.
fn join_units(args: impl Iterator<Item = OsString>) -> Vec<OsString> {
    let mut joined = Vec::<OsString>::new();
    for arg in args {
        let is_unit = arg.to_str().and_then(unit_bytes).is_some();
        let is_number =
            |it: &OsString| it.as_encoded_bytes().last().is_some_and(u8::is_ascii_digit);
        match joined.last_mut().filter(|last| is_unit && is_number(last)) {
            Some(number) => number.push(arg),
            None => joined.push(arg),
        }
    }
    joined
}

/// A flag that was copied from a web page may have a typographic dash.
fn stray_word(word: OsString) -> Result<OsString, &'static str> {
    match word.to_string_lossy().chars().next() {
        Some('\u{2010}'..='\u{2015}' | '\u{2212}') => Err("a flag starts with the ASCII dash, -"),
        _ => Ok(word),
    }
}

/// clap's message and its suggestion, without its usage hints.
fn one_line(message: &str) -> String {
    let fault = message.trim_start_matches("error: ").lines().take_while(|line| !line.is_empty());
    let fault = fault.map(str::trim).collect::<Vec<_>>().join(" ");
    let tips = message.lines().filter_map(|line| line.trim().strip_prefix("tip: "));
    tips.filter(|tip| tip.contains("similar")).fold(fault, |line, tip| format!("{line}; {tip}"))
}

fn option_list(list: &str) -> Result<String, String> {
    Options::default().add_list(list).map(|()| list.into())
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Protocol {
    Auto,
    Ascii,
    Binary,
}

impl From<Protocol> for Protocols {
    fn from(protocol: Protocol) -> Self {
        match protocol {
            Protocol::Auto => Self::Both,
            Protocol::Ascii => Self::Text,
            Protocol::Binary => Self::Binary,
        }
    }
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Io {
    Auto,
    Uring,
    Glommio,
    Epoll,
}

impl Io {
    pub fn driver(self) -> Option<Driver> {
        match self {
            Self::Auto => None,
            Self::Uring => Some(Driver::Uring),
            Self::Glommio => Some(Driver::Glommio),
            Self::Epoll => Some(Driver::Epoll),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, ValueEnum)]
pub enum Policy {
    Adaptive,
    Lru,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Document {
    Man,
    Bash,
    Zsh,
    Fish,
}
