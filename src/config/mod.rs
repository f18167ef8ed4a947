//! Flags, turned into one checked value.

mod credentials;
mod flags;
mod listeners;
mod values;

use std::ffi::OsString;
use std::fmt;

use clap::Parser;

pub use credentials::Credentials;
pub use listeners::{Address, ClientCertificate, Listener, Protocols, Tls};

use crate::sys;
use flags::Flags;

const MIB: usize = 1 << 20;
const THREADS_MAX: usize = 1024;
const SHARD_BYTES_MIN: usize = 64 << 10;
/// What a shard's 32-bit slot references can address, rounded down.
pub(crate) const SHARD_BYTES_MAX: usize = 63 << 30;

/// A server's settings.
///
/// ```
/// let config = corecache::Config::from_args(["-l", "127.0.0.1:0", "-m", "128"])?;
/// # Ok::<(), corecache::ConfigError>(())
/// ```
#[derive(Debug, Clone)]
pub struct Config {
    /// Never empty.
    pub(crate) listeners: Vec<Listener>,
    pub(crate) backlog: i32,
    pub(crate) tls: Option<Tls>,
    /// If either is set, every connection must authenticate.
    pub(crate) text_credentials: Option<Credentials>,
    pub(crate) sasl_credentials: Option<Credentials>,
    pub(crate) evicts: bool,
    pub(crate) has_cas: bool,
    pub(crate) allows_flush: bool,
    pub(crate) allows_dumps: bool,
    pub(crate) allows_watch: bool,
    pub(crate) allows_shutdown: bool,
    /// How many requests of one connection may start in a tick.
    pub(crate) requests_per_turn: u32,
    /// The step between size classes, and the room for key and value in the smallest.
    pub(crate) growth_factor: Option<f64>,
    pub(crate) smallest_item_bytes: Option<usize>,
    /// All of `-m` is touched at the start.
    pub(crate) preallocates: bool,
    pub(crate) idle_timeout_secs: Option<u32>,
    pub(crate) tracks_sizes: bool,
    /// `stats detail` is on from the start, with this delimiter.
    pub(crate) detail_delimiter: Option<u8>,
    pub(crate) memory_bytes: usize,
    pub(crate) threads: usize,
    /// The CPU of each thread, if they are pinned.
    pub(crate) cpus: Option<Vec<usize>>,
    pub(crate) connections_max: usize,
    pub(crate) item_bytes_max: usize,
    pub(crate) user: Option<String>,
    pub(crate) verbosity: u32,
    /// `None` picks the best that works.
    pub(crate) driver: Option<Driver>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Driver {
    Uring,
    Glommio,
    Epoll,
}

impl fmt::Display for Driver {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Uring => "uring",
            Self::Glommio => "glommio",
            Self::Epoll => "epoll",
        })
    }
}

/// Why some flags make no [`Config`]. It displays as one line, or as the text of `--help`.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct ConfigError {
    message: String,
    /// `--help` or `--version`: the message is the answer.
    pub(crate) is_answer: bool,
}

impl From<String> for ConfigError {
    fn from(message: String) -> Self {
        Self { message, is_answer: false }
    }
}

impl Config {
    /// Reads the flags of the `corecache` program, without the program's name.
    pub fn from_args(args: impl IntoIterator<Item: Into<OsString>>) -> Result<Self, ConfigError> {
        let args = std::iter::once("corecache".into()).chain(args.into_iter().map(Into::into));
        let flags = Flags::try_parse_from(args).map_err(|error| {
            let (text, is_answer) = (error.to_string(), !error.use_stderr());
            let line = text.lines().next().unwrap_or_default().trim_start_matches("error: ");
            ConfigError { message: if is_answer { text.clone() } else { line.into() }, is_answer }
        })?;
        Ok(Self::check(flags)?)
    }

    fn check(flags: Flags) -> Result<Self, String> {
        let allowed =
            sys::allowed_cpus().map_err(|error| format!("cannot read the CPU mask: {error}"))?;
        if let Some(cpu) =
            flags.cpus.iter().flat_map(|list| &list.0).find(|cpu| !allowed.contains(cpu))
        {
            return Err(format!("--cpus: this process may not run on CPU {cpu}"));
        }
        let parallelism = std::thread::available_parallelism().map_or(1, usize::from);
        let listed = flags.cpus.map(|list| list.0);
        let threads = flags.threads.or(listed.as_ref().map(Vec::len)).unwrap_or(parallelism);
        if !(1..=THREADS_MAX).contains(&threads) {
            return Err(format!("-t (threads) must be from 1 to {THREADS_MAX}, not {threads}"));
        }
        // With CPUs to spare, every container on a host would otherwise pin to the same ones.
        let uses_all = threads == allowed.len() && threads == parallelism;
        let cpus = listed.or((uses_all && !flags.no_pin).then_some(allowed));
        let memory_bytes = flags.memory_limit;
        if !(SHARD_BYTES_MIN..=SHARD_BYTES_MAX).contains(&(memory_bytes / threads)) {
            return Err(format!(
                "-m (memory-limit) must give each of the {threads} threads from 64 KiB to 63 GiB"
            ));
        }
        let item_bytes_max = flags.max_item_size;
        if !(1024..=1024 * MIB).contains(&item_bytes_max) || item_bytes_max > memory_bytes / 2 {
            return Err(
                "-I (max-item-size) must be from 1k to 1024m, and at most half of -m".into()
            );
        }
        if flags.conn_limit == 0 {
            return Err("-c (conn-limit) must be at least 1".into());
        }
        Ok(Self {
            listeners: vec![Listener {
                address: Address::Tcp(values::address(&flags.listen, flags.port)?),
                protocols: Protocols::Both,
                tls: None,
            }],
            backlog: 1024,
            tls: None,
            text_credentials: None,
            sasl_credentials: None,
            evicts: true,
            has_cas: true,
            allows_flush: true,
            allows_dumps: true,
            allows_watch: true,
            allows_shutdown: false,
            requests_per_turn: 256,
            growth_factor: None,
            smallest_item_bytes: None,
            preallocates: false,
            idle_timeout_secs: None,
            tracks_sizes: false,
            detail_delimiter: None,
            memory_bytes,
            threads,
            cpus: cpus.map(|cpus| cpus.into_iter().cycle().take(threads).collect()),
            connections_max: flags.conn_limit,
            item_bytes_max,
            user: flags.user,
            verbosity: flags.verbose.into(),
            driver: flags.io.driver(),
        })
    }
}
