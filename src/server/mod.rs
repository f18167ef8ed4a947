//! Starting and stopping a server.

mod activation;
mod announce;
mod control;
mod daemon;
mod endpoints;
pub mod exit;
mod flash;
mod limits;
mod program;
mod restart;
mod toucher;

use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

pub use announce::notify_systemd;
pub use program::main;

use crate::admin::Admin;
use crate::config::{Address, Config, Driver};
use crate::fleet::Fleet;
use crate::io::listen::SocketFile;
use crate::io::tls::Certificates;
use crate::io::{self, Core, Doorbell, Phase, Pinning, Sockets, Wiring};
use crate::region::Region;
use crate::restart::MemoryFile;
use crate::stats::ServerFacts;
use crate::worker::{Shared, Worker};
use crate::{store, sys};
use activation::Inherited;
use control::Control;
use endpoints::{Endpoints, Share};
use flash::FlashRun;
use restart::Release;
use toucher::Toucher;

const _: () = assert!(crate::config::SHARD_BYTES_MAX <= store::SHARD_BYTES_MAX);

/// A running server. Dropping it stops the server, and with `-e` saves the cache.
///
/// ```
/// use std::io::{Read, Write};
///
/// let config = corecache::Config::from_args(["-l", "127.0.0.1:0"])?;
/// let server = corecache::Server::start(config)?;
/// let mut client = std::net::TcpStream::connect(server.local_addr().unwrap())?;
/// client.write_all(b"get k\r\nquit\r\n")?;
/// let mut reply = String::new();
/// client.read_to_string(&mut reply)?;
/// assert_eq!(reply, "END\r\n");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Server {
    wiring: Arc<Wiring>,
    /// Each returns its worker, if there is a memory file to save it to.
    threads: Vec<JoinHandle<Option<Worker>>>,
    control: Control,
    _toucher: Toucher,
    admin: Option<Admin>,
    fleet: Option<Fleet>,
    region: Option<Region>,
    socket_files: Vec<SocketFile>,
    /// Set once the load is complete.
    memory_file: Option<MemoryFile>,
    flash: Option<FlashRun>,
}

/// Why a server did not start. It displays as one line.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct StartError(String);

fn cannot(action: impl Into<String>) -> impl FnOnce(std::io::Error) -> StartError {
    |cause| StartError(format!("cannot {}: {cause}", action.into()))
}

impl Server {
    /// Returns once every core is serving. It leaves the process alone, so it ignores the flags
    /// that concern it, such as `-u` and `-d`, and only warns of a low limit on open files.
    pub fn start(config: Config) -> Result<Self, StartError> {
        for flag in config.process.flags() {
            log::warn!("ignoring {flag}: an embedded server leaves its process alone");
        }
        Self::start_as(config, Inherited::default(), None)
    }

    /// The process becomes `user` once nothing needs root any more.
    fn start_as(
        mut config: Config,
        inherited: Inherited,
        user: Option<&str>,
    ) -> Result<Self, StartError> {
        // Low ports and keys may need root, but a socket file should belong to the user.
        let mut endpoints = Endpoints::bind_ports(&mut config, inherited)?;
        let http_listener = endpoints::bind_metrics(&mut config)?;
        let gossip_socket = endpoints::bind_gossip(&mut config)?;
        let certificates = Arc::new(Certificates::read(&config).map_err(StartError)?);
        if let Some(user) = user.filter(|_| sys::is_root()) {
            sys::become_user(user).map_err(cannot(format!("run as user {user:?}")))?;
        }
        // First, so that a refusal leaves no file behind.
        config.flash.iter().try_for_each(|it| FlashRun::check(&config, it)).map_err(StartError)?;
        let memory_file = config.restart.as_ref().map(MemoryFile::claim);
        let mut memory_file = memory_file.transpose().map_err(StartError)?;
        let saved_flash = memory_file.as_mut().and_then(|file| file.flash.take());
        let flash = config.flash.as_ref().map(|it| FlashRun::prepare(&config, it, saved_flash));
        let flash = flash.transpose().map_err(StartError)?;
        let socket_files = endpoints.bind_paths(&config)?;
        if let Some(line) =
            config.restart.as_ref().and_then(|it| MemoryFile::lack_of_room(it, config.memory_bytes))
        {
            log::warn!("{line}");
        }
        let token_base = memory_file.as_ref().and_then(MemoryFile::token_base);
        let token_base = token_base.unwrap_or_else(store::Settings::random_token_base);
        let cpus = thread::available_parallelism().map_or(config.threads, usize::from);
        let launch = |driver| {
            let facts = ServerFacts::new(config.clone(), driver, store::Settings::random_seed());
            let facts = facts.with_token_base(token_base).on_cpus(cpus);
            Self::launch(facts, &endpoints, &certificates, flash.clone())
        };
        let (mut server, cores) = match config.driver {
            Some(driver) => launch(driver)?,
            None => launch(Driver::Uring).or_else(|error| {
                launch(Driver::Epoll).inspect(|_| log::info!("{error}; using epoll"))
            })?,
        };
        server.socket_files = socket_files;
        drop(endpoints);
        if let Some((listener, metrics)) = http_listener.zip(config.metrics) {
            let admin = Admin::start(listener, &server.wiring, metrics.shows_keys);
            server.admin = Some(admin.map_err(cannot("serve --metrics"))?);
            log::info!("metrics and status at http://{}/", metrics.address);
        }
        // No core serves until all can, or a client's request could wait for one that never comes.
        let loaded =
            restart::load_cores(&server.wiring, cores, memory_file.as_mut(), flash.as_ref());
        let loaded = loaded.map_err(StartError)?;
        let begun = flash.as_ref().map_or(Ok(()), FlashRun::begin);
        begun.inspect_err(|_| server.wiring.stop_cores()).map_err(StartError)?;
        if let Some(socket) = gossip_socket {
            let saved = memory_file.as_mut().map(|file| std::mem::take(&mut file.fleet));
            let saved = saved.unwrap_or_default();
            let joined = Fleet::join(socket, &server.wiring, &saved, loaded.has_items);
            let joined = joined.inspect_err(|_| server.wiring.stop_cores());
            server.fleet = Some(joined.map_err(cannot("join the cluster"))?);
        }
        let saved = memory_file.as_mut().map(|file| std::mem::take(&mut file.regions));
        let region = Region::join(&server.wiring, saved.unwrap_or_default(), loaded.has_items);
        server.region = region
            .inspect_err(|_| server.wiring.stop_cores())
            .map_err(cannot("join the region"))?;
        server.wiring.shared.facts.certificate_expires_at.store(certificates.expires_at(), Relaxed);
        server.wiring.enter(Phase::Serving);
        drop(loaded);
        server.memory_file = memory_file;
        if let Some(limit) = limits::too_few_files(&config) {
            log::warn!(
                "the limit of {limit} open files is too low for -c {}",
                config.connections_max
            );
        }
        let (version, threads) = (env!("CARGO_PKG_VERSION"), config.threads);
        let (mebibytes, driver) = (config.memory_bytes >> 20, server.wiring.shared.facts.driver);
        let plural = if threads == 1 { "" } else { "s" };
        let shared_listeners = server.listeners().iter().filter(|listener| listener.core.is_none());
        let addresses = shared_listeners.map(|listener| listener.address.to_string());
        let addresses = addresses.collect::<Vec<_>>().join(", ");
        log::info!(
            "corecache {version} listening on {addresses} with {threads} thread{plural}, {mebibytes} MiB, io {driver}"
        );
        Ok(server)
    }

    /// The first TCP address in use, with the port that the system chose if the flags said 0.
    pub fn local_addr(&self) -> Option<SocketAddr> {
        self.listeners().iter().find_map(|listener| match listener.address {
            Address::Tcp(address) => Some(address),
            _ => None,
        })
    }

    pub(crate) fn listeners(&self) -> &[crate::config::Listener] {
        &self.wiring.shared.facts.config.listeners
    }

    /// Sets what a client's `shutdown` does, in place of stopping the cores. The callback runs on
    /// the control thread, so it must not drop the server.
    pub(crate) fn on_shutdown(&self, callback: impl FnOnce() + Send + 'static) {
        self.control.on_shutdown(callback);
    }

    /// Reads the certificates, the passwords and the tenants again, and logs the result.
    pub(crate) fn reload(&self) {
        let _ = control::refresh_certificates(&self.wiring);
        control::reload_passwords(&self.wiring);
        control::reload_tenants(&self.wiring);
    }

    /// Leaves the fleet, stops accepting, and waits until each connection has closed between two requests.
    pub(crate) fn drain(&mut self, is_hurried: impl Fn() -> bool) {
        const PAUSE: Duration = Duration::from_millis(2);
        let (shared, started) = (&self.wiring.shared, Instant::now());
        if self.control.was_shut_down_abruptly() {
            return;
        }
        self.socket_files.clear();
        self.wiring.enter(Phase::Draining);
        shared.fleet.iter().for_each(|post| post.bell.notify_one());
        let open = || shared.residents.iter().map(|it| it.load(Relaxed)).sum::<usize>();
        while self.wiring.accepting_cores.load(Relaxed) + open() > 0 {
            if self.wiring.is_stopping() || is_hurried() {
                return;
            } else if started.elapsed() >= shared.facts.config.drain_timeout {
                return log::warn!(
                    "closing the connections that are still busy after --drain-timeout: {}",
                    open()
                );
            }
            thread::sleep(PAUSE);
        }
    }

    /// The stop will save nothing.
    pub(crate) fn forget_cache(&mut self) {
        self.memory_file = None;
    }

    /// Stops the cores, and saves the cache unless a client's plain `shutdown` came first.
    pub(crate) fn stop(&mut self) -> Result<(), String> {
        // While their sockets are open, no new server can have replaced the files.
        self.socket_files.clear();
        // Before the cores, which it would otherwise wait for and report as stuck.
        self.admin = None;
        // While the cores can still finish what it has begun.
        self.region.iter_mut().for_each(Region::pause);
        self.wiring.stop_cores();
        let workers: Vec<_> = self.threads.drain(..).map(|it| it.join().ok().flatten()).collect();
        let file = self.memory_file.take().filter(|_| !self.control.was_shut_down_abruptly());
        let (fleet, region) = (self.fleet.take(), self.region.take());
        let Some(file) = file else {
            region.map(Region::leave);
            return Ok(());
        };
        let workers = workers.into_iter().collect::<Option<_>>();
        let workers = workers.ok_or("the cache is not saved: a core failed")?;
        restart::save(&self.wiring, workers, (fleet, region, self.flash.as_ref()), file)
    }

    /// The cores wait for their release.
    fn launch(
        facts: ServerFacts,
        endpoints: &Endpoints,
        certificates: &Arc<Certificates>,
        flash: Option<FlashRun>,
    ) -> Result<(Self, Vec<mpsc::Sender<Release>>), StartError> {
        let (threads, driver) = (facts.config.threads, facts.driver);
        let (orders, inbox) = control::channel();
        let (device, disks) =
            flash.as_ref().map(|it| (it.device.clone(), it.disks.clone())).unzip();
        let shared = Shared::new(facts, device, orders.clone())
            .map_err(cannot("reserve the memory of -m"))?;
        let (doorbells, bells): (_, Vec<_>) = (0..threads)
            .map(|_| Doorbell::new(driver))
            .collect::<Result<_, _>>()
            .map_err(cannot("make a descriptor"))?;
        let wiring = Wiring::new(shared, certificates.clone(), doorbells, disks);
        let wiring = Arc::new(wiring.map_err(cannot("start a thread"))?);
        let control = Control::start(&wiring, orders, inbox).map_err(cannot("start a thread"))?;
        let mut server = Self {
            _toucher: Toucher::start(&wiring.shared.cache).map_err(cannot("start a thread"))?,
            wiring,
            threads: Vec::new(),
            control,
            admin: None,
            fleet: None,
            region: None,
            socket_files: Vec::new(),
            memory_file: None,
            flash,
        };
        let mut releases = Vec::new();
        for (number, bell) in bells.into_iter().enumerate() {
            let share = endpoints.share(number).map_err(cannot("make a descriptor"))?;
            releases.push(server.spawn_core(number, share, bell)?);
        }
        Ok((server, releases))
    }

    /// The core serves once it is sent to, and stops if the sender is dropped instead.
    fn spawn_core(
        &mut self,
        number: usize,
        share: Share,
        bell: OwnedFd,
    ) -> Result<mpsc::Sender<Release>, StartError> {
        let wiring = self.wiring.clone();
        let (report, outcome) = mpsc::channel();
        let (release, released) = mpsc::channel::<Release>();
        let serve = move || {
            let ServerFacts { config, driver, .. } = &*wiring.shared.facts;
            let pin = |cpu| {
                let pinning = Pinning::start(cpu, !config.has_fixed_cpus);
                pinning.map_err(cannot(format!("pin a thread to CPU {cpu}")))
            };
            let pinning = config.cpus.as_ref().map_or(Ok(None), |cpus| pin(cpus[number]))?;
            let _guard = StopOnPanic(&wiring);
            let mut has_started = false;
            let core = Core::new(number, wiring.clone(), share.datagrams, pinning);
            let served =
                io::serve(*driver, core, Sockets { listeners: share.streams, bell }, || {
                    has_started = true;
                    let _ = report.send(());
                    match released.recv() {
                        Ok(release) => release.fill(number, &wiring),
                        Err(_) => wiring.stop_cores(),
                    }
                });
            match served {
                Err(error) if has_started => panic!("the {driver} driver failed: {error}"),
                Err(error) => Err(cannot(format!("start the {driver} driver"))(error)),
                Ok(core) => Ok(config.restart.is_some().then(|| core.into_worker())),
            }
        };
        let (fail, failure) = mpsc::channel();
        let thread = thread::Builder::new().name(format!("core-{number}"));
        let thread = thread.spawn(move || serve().map_err(|error| fail.send(error)).ok().flatten());
        self.threads.push(thread.map_err(cannot("start a thread"))?);
        outcome.recv().map(|()| release).map_err(|_| {
            let panicked = || cannot("start a core")(std::io::Error::other("its thread panicked"));
            failure.recv().unwrap_or_else(|_| panicked())
        })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if let Err(error) = self.stop() {
            log::error!("{error}");
        }
    }
}

/// The program exits on a panic. In an application, the other cores must not serve on with a
/// shard missing.
struct StopOnPanic<'a>(&'a Wiring);

impl Drop for StopOnPanic<'_> {
    fn drop(&mut self) {
        if thread::panicking() {
            self.0.stop_cores();
        }
    }
}
