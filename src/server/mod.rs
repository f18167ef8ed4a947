//! Starting and stopping a server.

mod program;

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

pub use program::main;

use crate::config::{Address, Config, Driver};
use crate::io::{self, Core, Doorbell, Sockets, Timebase, Wiring, listen};
use crate::stats::ServerFacts;
use crate::worker::Shared;
use crate::{store, sys};

const _: () = assert!(crate::config::SHARD_BYTES_MAX <= store::SHARD_BYTES_MAX);

/// Listeners, rings and doorbells.
const FILES_PER_CORE: usize = 12;
const FILES_OTHER: usize = 32;

/// A running server. Dropping it stops the server.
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
    threads: Vec<JoinHandle<()>>,
}

/// Why a server did not start. It displays as one line.
#[derive(Debug, thiserror::Error)]
#[error("cannot {action}: {cause}")]
pub struct StartError {
    action: String,
    cause: std::io::Error,
}

fn cannot(action: impl Into<String>) -> impl FnOnce(std::io::Error) -> StartError {
    |cause| StartError { action: action.into(), cause }
}

impl Server {
    /// Returns once every core is serving.
    pub fn start(mut config: Config) -> Result<Self, StartError> {
        let files = (config.connections_max + config.threads * FILES_PER_CORE + FILES_OTHER) as u64;
        let limit = sys::raise_file_limit(files).map_err(cannot("read the open-file limit"))?;
        let Address::Tcp(address) = config.listeners[0].address else { unreachable!() };
        let (listeners, address) =
            listen::tcp(address, config.threads).map_err(cannot(format!("listen on {address}")))?;
        config.listeners[0].address = Address::Tcp(address);
        if let Some(user) = config.user.as_ref().filter(|_| sys::is_root()) {
            sys::become_user(user).map_err(cannot(format!("run as user {user:?}")))?;
        }
        let server = match config.driver {
            Some(driver) => Self::launch(&config, driver, &listeners)?,
            None => Self::launch(&config, Driver::Uring, &listeners).or_else(|error| {
                let server = Self::launch(&config, Driver::Epoll, &listeners)?;
                log::info!("{error}; using epoll");
                Ok(server)
            })?,
        };
        if limit < files {
            log::warn!(
                "the limit of {limit} open files is too low for -c {}",
                config.connections_max
            );
        }
        let (version, threads) = (env!("CARGO_PKG_VERSION"), config.threads);
        let (mebibytes, driver) = (config.memory_bytes >> 20, server.wiring.shared.facts.driver);
        let plural = if threads == 1 { "" } else { "s" };
        log::info!(
            "corecache {version} listening on {address} with {threads} thread{plural}, {mebibytes} MiB, io {driver}"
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

    fn launch(
        config: &Config,
        driver: Driver,
        listeners: &[socket2::Socket],
    ) -> Result<Self, StartError> {
        let facts = ServerFacts::new(config.clone(), driver, store::Settings::random_seed());
        let shared = Arc::new(
            Shared::new(facts, mpsc::sync_channel(16).0)
                .map_err(cannot("reserve the memory of -m"))?,
        );
        let (doorbells, bells): (_, Vec<_>) = (0..config.threads)
            .map(|_| Doorbell::new(driver))
            .collect::<Result<_, _>>()
            .map_err(cannot("make a descriptor"))?;
        let stopping = AtomicBool::new(false);
        let wiring = Arc::new(Wiring { shared, doorbells, stopping, timebase: Timebase::start() });
        let mut server = Self { wiring, threads: Vec::new() };
        // No core serves until all can, or a client's request could wait for one that never comes.
        let mut releases = Vec::new();
        for (number, (bell, listener)) in bells.into_iter().zip(listeners).enumerate() {
            let listener = listener.try_clone().map_err(cannot("make a descriptor"))?;
            releases.push(server.spawn_core(number, Sockets { listeners: vec![listener], bell })?);
        }
        for release in releases {
            let _ = release.send(());
        }
        Ok(server)
    }

    /// The core serves once it is sent to, and stops if the sender is dropped instead.
    fn spawn_core(
        &mut self,
        number: usize,
        sockets: Sockets,
    ) -> Result<mpsc::Sender<()>, StartError> {
        let wiring = self.wiring.clone();
        let (report, outcome) = mpsc::channel();
        let (release, released) = mpsc::channel();
        let serve = move || {
            let ServerFacts { config, driver, .. } = &wiring.shared.facts;
            if let Some(cpu) = config.cpus.as_ref().map(|cpus| cpus[number]) {
                sys::pin_thread(cpu).map_err(cannot(format!("pin a thread to CPU {cpu}")))?;
            }
            let mut has_started = false;
            let served = io::serve(*driver, Core::new(number, wiring.clone()), sockets, || {
                has_started = true;
                let _ = report.send(());
                if released.recv().is_err() {
                    wiring.stopping.store(true, Ordering::Release);
                }
            });
            match served {
                Err(error) if has_started => panic!("the {driver} driver failed: {error}"),
                served => served.map_err(cannot(format!("start the {driver} driver"))),
            }
        };
        let (fail, failure) = mpsc::channel();
        let thread = thread::Builder::new().name(format!("core-{number}"));
        let thread = thread.spawn(move || serve().unwrap_or_else(|error| drop(fail.send(error))));
        self.threads.push(thread.map_err(cannot("start a thread"))?);
        outcome.recv().map(|()| release).map_err(|_| {
            let panicked = || cannot("start a core")(std::io::Error::other("its thread panicked"));
            failure.recv().unwrap_or_else(|_| panicked())
        })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.wiring.stopping.store(true, Ordering::Release);
        self.wiring.doorbells.iter().for_each(Doorbell::ring);
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
    }
}
