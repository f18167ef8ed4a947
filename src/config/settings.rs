//! The flags are checked against each other and become a [`Config`].

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use log::Level;

use super::access::Access;
use super::credentials::Passwords;
use super::driver::Driver;
use super::error::ConfigError;
use super::file::ConfigFile;
use super::flags::{Flags, Policy};
use super::flash::Flash;
use super::fleet::Fleet;
use super::limits::{
    GROWTH_FACTOR_MIN, REQUESTS_PER_TURN_MAX, SHARD_BYTES_MAX, SHARD_BYTES_MIN, THREADS_MAX,
};
use super::listeners::{Address, Listener, Tls};
use super::metrics::Metrics;
use super::options::Options;
use super::regions::Regions;
use super::restart::{MasterKeys, Restart};
use super::tenants::Roster;
use super::values::path_from_environment;
use super::{made_up, ports};
use crate::{logging, sys};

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
    /// The places of those whose sockets came from systemd, once they are bound.
    pub(crate) inherited_listeners: Vec<usize>,
    pub(crate) backlog: i32,
    pub(crate) tls: Option<Tls>,
    /// As at the start.
    pub(crate) passwords: Passwords,
    /// With the file that it was read from. Every connection must then authenticate.
    pub(crate) tenants: Option<(PathBuf, Roster)>,
    pub(crate) policy: Policy,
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
    /// Addresses are reserved so that `cache_memlimit` can go above `-m`.
    pub(crate) memory_can_grow: bool,
    pub(crate) idle_timeout_secs: Option<u32>,
    pub(crate) tracks_sizes: bool,
    /// `stats detail` is on from the start, with this delimiter.
    pub(crate) detail_delimiter: Option<u8>,
    pub(crate) memory_bytes: usize,
    /// For the buffers of all connections, and those of the flash tier.
    pub(crate) buffer_bytes: usize,
    pub(crate) threads: usize,
    /// The CPU of each thread, if they are pinned.
    pub(crate) cpus: Option<Vec<usize>>,
    /// `--cpus` has chosen them, so no thread ever leaves its own.
    pub(crate) has_fixed_cpus: bool,
    pub(crate) connections_max: usize,
    pub(crate) item_bytes_max: usize,
    pub(crate) verbosity: u32,
    /// `None` picks the best that works.
    pub(crate) driver: Option<Driver>,
    /// How long to poll before sleeping. `None` leaves it to each core.
    pub(crate) busy_poll: Option<Duration>,
    pub(crate) restart: Option<Restart>,
    pub(crate) flash: Option<Flash>,
    pub(crate) target_hit_ratio: Option<f64>,
    pub(crate) drain_timeout: Duration,
    pub(crate) log_format: logging::Format,
    pub(crate) metrics: Option<Metrics>,
    pub(crate) fleet: Option<Fleet>,
    pub(crate) regions: Option<Regions>,
    pub(crate) process: Process,
    /// What to log at the start about these settings.
    pub(crate) notices: Vec<(Level, String)>,
}

impl Config {
    /// Reads the flags of the `corecache` program, without the program's name, and the files of
    /// flags and passwords that they name.
    pub fn from_args(args: impl IntoIterator<Item: Into<OsString>>) -> Result<Self, ConfigError> {
        let args: Vec<_> = args.into_iter().map(Into::into).collect();
        let flags = Flags::read(&args)?;
        if flags.license {
            return Err(ConfigError::answer(include_str!("../../LICENSE").into()));
        }
        if let Some(document) = flags.generate {
            return Err(ConfigError::answer(document.render()));
        }
        let Some(path) = &flags.config else { return Ok(Self::check(flags)?) };
        let file = ConfigFile::read(path)?;
        let mut config = Self::check(Flags::read(&[file.args, args].concat())?)?;
        // Debian's file says -d, and its own start script leaves that to whoever starts the server.
        if config.process.is_daemon && !flags.daemon {
            let line = "ignoring -d in the config file: it works only on the command line";
            config.notices.push((Level::Info, line.into()));
        }
        if file.log_file.is_some() && !flags.daemon {
            let line = "ignoring logfile: without -d, the log goes to standard error";
            config.notices.push((Level::Info, line.into()));
        }
        config.process.is_daemon = flags.daemon;
        config.process.log_file = file.log_file.filter(|_| flags.daemon);
        Ok(config)
    }

    fn check(flags: Flags) -> Result<Self, String> {
        let (threads, cpus) = placement(&flags)?;
        let memory_bytes = flags.memory_limit;
        if !(SHARD_BYTES_MIN..=SHARD_BYTES_MAX).contains(&(memory_bytes / threads)) {
            return Err(format!(
                "-m (memory-limit) must give each of the {threads} threads from 64 KiB to 63 GiB"
            ));
        }
        if flags.max_item_size > memory_bytes / 2 {
            return Err("-I (max-item-size) must be at most half of -m".into());
        }
        let mut options = Options::default();
        flags.extended.iter().try_for_each(|list| options.add_list(list))?;
        let (buffer_bytes, flash_buffer_bytes) = buffer_budget(&flags, options.flash.is_on())?;
        flags.stray_words.iter().try_for_each(|word| Options::refuse_stray(word))?;
        flags.napi_ids.iter().try_for_each(|value| options.add("-N", value))?;
        let mut access = Access::check(&flags, &options)?;
        flags.shard_ports.map_or(Ok(()), |base| access.add_shard_ports(base, threads))?;
        let metrics = Metrics::check(&flags)?;
        access.warnings.extend(metrics.as_ref().and_then(Metrics::warning));
        access.warnings.extend(flags.stray_warning());
        let fleet = Fleet::check(&flags, &access.listeners)?;
        let gossip = fleet.as_ref().map(|fleet| fleet.address);
        ports::check(&access.listeners, flags.metrics, gossip)?;
        let regions = Regions::check(&flags.regions, (&access.listeners, fleet.is_some()), |it| {
            flags.skips(it)
        })?;

        if flags.memory_file_key.is_some() && flags.memory_file.is_none() {
            return Err("--memory-file-key needs -e (memory-file)".into());
        }
        if flags.rekey && flags.memory_file_key.is_none() {
            return Err("--rekey needs --memory-file-key".into());
        }
        let has_all_keys = !flags.memory_file_key.as_deref().is_some_and(|it| flags.skips(it));
        let keys = flags.memory_file_key.as_deref().filter(|_| has_all_keys);
        let keys = keys.map(MasterKeys::read).transpose()?.unwrap_or_default();

        let read = |path: &PathBuf| {
            let roster = Roster::read(path, memory_bytes, threads, &access.passwords);
            roster.map(|it| (path.clone(), it)).map_err(|error| format!("--tenants: {error}"))
        };
        let tenants = flags.tenants.as_ref().filter(|it| !flags.skips(it)).map(read).transpose()?;
        if let Some((_, roster)) = &tenants {
            access.warnings.extend(roster.warnings(&access.listeners, access.tls.as_ref()));
        }

        let files = [&flags.auth_file, &flags.tenants, &flags.memory_file, &flags.memory_file_key];
        let keys_files = [&flags.cluster_key_file, &options.chain, &options.key];
        let files = files.into_iter().chain(keys_files).chain([&options.client_authorities]);
        let files = files.flatten().chain(options.flash.paths());
        let unchecked: Vec<_> = files.filter(|it| flags.skips(it)).cloned().collect();
        let mut remarks = options.ignored;
        let budgets = (flags.flash_write_budget, flash_buffer_bytes);
        let flash = options.flash.check(budgets, threads, &mut remarks)?;
        remarks.extend(unchecked.iter().map(|path| {
            format!("{path:?} is not checked: systemd provides its place only at the start")
        }));
        if flags.max_reqs_per_event > REQUESTS_PER_TURN_MAX {
            remarks.push(format!("-R is lowered to {REQUESTS_PER_TURN_MAX}, the most there is"));
        }
        if flags.slab_growth_factor.is_some_and(|factor| factor < GROWTH_FACTOR_MIN) {
            remarks.push(format!("-f is raised to {GROWTH_FACTOR_MIN}, the finest step there is"));
        }
        let remarks = remarks.into_iter().map(|line| (Level::Info, line));
        let warnings = access.warnings.into_iter().map(|line| (Level::Warn, line));
        Ok(Self {
            listeners: access.listeners,
            inherited_listeners: Vec::new(),
            backlog: flags.listen_backlog,
            tls: access.tls,
            passwords: access.passwords,
            tenants,
            policy: flags.eviction,
            evicts: !flags.disable_evictions,
            has_cas: !flags.disable_cas,
            allows_flush: !flags.disable_flush_all,
            allows_dumps: !flags.disable_dumping,
            allows_watch: !flags.disable_watch,
            allows_shutdown: flags.enable_shutdown,
            requests_per_turn: flags.max_reqs_per_event.min(REQUESTS_PER_TURN_MAX),
            growth_factor: flags.slab_growth_factor.map(|factor| factor.max(GROWTH_FACTOR_MIN)),
            smallest_item_bytes: flags.slab_min_size,
            preallocates: flags.enable_largepages,
            memory_can_grow: true,
            idle_timeout_secs: Some(options.idle_timeout_secs).filter(|&secs| secs > 0),
            tracks_sizes: options.tracks_sizes,
            detail_delimiter: flags.delimiter,
            memory_bytes,
            buffer_bytes,
            threads,
            cpus,
            has_fixed_cpus: flags.cpus.is_some(),
            connections_max: flags.conn_limit,
            item_bytes_max: flags.max_item_size,
            verbosity: flags.verbose.into(),
            driver: flags.io.driver(),
            busy_poll: flags.busy_poll.map(Duration::from_micros),
            restart: flags.memory_file.map(|path| Restart { path, keys, has_all_keys }),
            flash,
            target_hit_ratio: flags.target_hit_ratio,
            drain_timeout: flags.drain_timeout,
            log_format: flags.log_format,
            metrics,
            fleet,
            regions,
            process: Process {
                only_checks: flags.check,
                only_rekeys: flags.rekey,
                unchecked,
                user: flags.user,
                is_daemon: flags.daemon,
                log_file: None,
                pid_file: flags.pidfile,
                port_file: path_from_environment("MEMCACHED_PORT_FILENAME"),
                locks_memory: flags.lock_memory,
                dumps_core: flags.enable_coredumps,
            },
            notices: remarks.chain(warnings).collect(),
        })
    }

    /// Whether the memory file and the records on flash are.
    pub(crate) fn is_encrypted(&self) -> bool {
        self.restart.as_ref().is_some_and(|it| it.keys.for_saving().is_some())
    }

    /// Makes the paths that are used later absolute, so that the working directory may change.
    pub(crate) fn anchor_paths(&mut self) -> std::io::Result<()> {
        let sockets =
            self.listeners.iter_mut().filter_map(|listener| match &mut listener.address {
                Address::Unix { path, .. } => Some(path),
                _ => None,
            });
        let certificates = self.tls.iter_mut().flat_map(|tls| {
            [&mut tls.chain, &mut tls.key].into_iter().chain(&mut tls.client_authorities)
        });
        let files = self.process.pid_file.iter_mut().chain(&mut self.process.port_file);
        let memory_file = self.restart.iter_mut().map(|restart| &mut restart.path);
        let files = files.chain(self.tenants.iter_mut().map(|(path, _)| path));
        let files = files.chain(self.passwords.paths_mut());
        let files =
            files.chain(self.flash.iter_mut().flat_map(|it| &mut it.paths).map(|it| &mut it.path));
        for path in sockets.chain(certificates).chain(files).chain(memory_file) {
            *path = std::path::absolute(&path)?;
        }
        Ok(())
    }
}

/// What only the `corecache` program acts on. An embedded server leaves its process alone.
#[derive(Debug, Clone)]
pub struct Process {
    pub only_checks: bool,
    pub only_rekeys: bool,
    /// `--check` leaves these files out, because they come only at the start.
    pub unchecked: Vec<PathBuf>,
    pub user: Option<String>,
    pub is_daemon: bool,
    /// A daemon's standard error.
    pub log_file: Option<PathBuf>,
    pub pid_file: Option<PathBuf>,
    pub port_file: Option<PathBuf>,
    pub locks_memory: bool,
    pub dumps_core: bool,
}

impl Process {
    /// Those that were given.
    pub fn flags(&self) -> impl Iterator<Item = &'static str> {
        let flags = [
            (self.user.is_some(), "-u"),
            (self.is_daemon, "-d"),
            (self.pid_file.is_some(), "-P"),
            (self.locks_memory, "-k"),
            (self.dumps_core, "-r"),
        ];
        flags.into_iter().filter_map(|(is_given, flag)| is_given.then_some(flag))
    }
}

/// All of it, and the flash tier's third.
fn buffer_budget(flags: &Flags, has_flash: bool) -> Result<(usize, usize), String> {
    let (item_bytes, halves) = (flags.max_item_size, 2 + usize::from(has_flash));
    let bytes =
        flags.buffer_budget.unwrap_or((32 << 20).max(item_bytes + (24 << 20)).div_ceil(2) * halves);
    let flash_bytes = if has_flash { bytes / 3 } else { 0 };
    if bytes - flash_bytes < (8 << 20).max(item_bytes.min(24 << 20) + item_bytes) {
        let more = if has_flash { ", and half as much again with ext_path" } else { "" };
        return Err(format!(
            "--buffer-budget must be at least 8m, and twice -I or 24m more than it{more}"
        ));
    }
    Ok((bytes, flash_bytes))
}

/// How many threads there are, and the CPU of each if they are pinned.
fn placement(flags: &Flags) -> Result<(usize, Option<Vec<usize>>), String> {
    let allowed =
        sys::allowed_cpus().map_err(|error| format!("cannot read the CPU mask: {error}"))?;
    let listed = flags.cpus.clone().map(|list| list.0);
    if let Some(cpu) = listed.iter().flatten().find(|cpu| !allowed.contains(cpu)) {
        return Err(format!("--cpus: this process may not run on CPU {cpu}"));
    }
    let within_quota = || std::thread::available_parallelism().map_or(1, usize::from);
    let parallelism = if made_up::is_on() { 1 } else { within_quota() };
    let threads = flags.threads.or(listed.as_ref().map(Vec::len)).unwrap_or(parallelism);
    if threads > THREADS_MAX {
        return Err(format!("-t (threads) must be from 1 to {THREADS_MAX}, not {threads}"));
    }
    // With CPUs to spare, every container on a host would otherwise pin to the same ones.
    let uses_all = threads == allowed.len() && threads == parallelism;
    let cpus = listed.or((uses_all && !flags.no_pin).then_some(allowed));
    Ok((threads, cpus.map(|cpus| cpus.into_iter().cycle().take(threads).collect())))
}
