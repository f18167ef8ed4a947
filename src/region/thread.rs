//! The thread that a [`Node`] runs on.

use std::io;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{SystemTime, UNIX_EPOCH};

use tokio::sync::oneshot;
use xxhash_rust::xxh3::xxh3_64;

use super::bus::{Bus, Micros};
use super::cores::Host;
use super::node::{Node, Start};
use crate::config::{self, Regions};
use crate::io::Wiring;
use crate::restart::random;
use crate::worker::Shared;

/// Of names, at once.
const LOOKUPS_MAX: usize = 4;

/// The runtime's own, the resolver's, and for each connection a socket and one that is closing.
pub fn files(settings: &Regions) -> usize {
    8 + 2 * LOOKUPS_MAX + 2 * (settings.buses.len() + 1)
}

/// First [`Self::pause`] it, then stop the cores, then [`Self::leave`].
pub struct Region {
    pause: Option<oneshot::Sender<()>>,
    /// Gets a message when the node has started, and is closed when it has paused.
    progress: mpsc::Receiver<()>,
    stopped: oneshot::Sender<()>,
    thread: JoinHandle<Option<Vec<u8>>>,
}

impl Region {
    /// `None` outside any region. It waits for no bus. `saved` is from [`Self::leave`], or empty.
    pub fn join(wiring: &Arc<Wiring>, saved: Vec<u8>, has_items: bool) -> io::Result<Option<Self>> {
        #[cfg(feature = "regions")]
        if wiring.shared.regions.is_some() {
            return Self::start(wiring.clone(), (saved, has_items), super::nats::Nats::new)
                .map(Some);
        }
        let _ = (wiring, saved, has_items);
        Ok(None)
    }

    fn start<B: Bus + 'static>(
        wiring: Arc<Wiring>,
        (saved, has_items): (Vec<u8>, bool),
        connect: fn(&config::Bus) -> B,
    ) -> io::Result<Self> {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let runtime = runtime.enable_all().max_blocking_threads(LOOKUPS_MAX).build()?;
        let ids = (u64::from_le_bytes(random()?), node_id(&wiring.shared));
        let ((pause, paused), (stopped, have_stopped)) = (oneshot::channel(), oneshot::channel());
        let (report, progress) = mpsc::channel();
        let run = move || {
            let _guard = StopCores(&wiring);
            let node = Node::new(&*wiring, Start { ids, saved: &saved, has_items }, connect);
            let _ = report.send(());
            let saved = runtime.block_on(node.run(paused, async move {
                drop(report);
                have_stopped.await
            }));
            drop(node);
            // A name may be resolving.
            runtime.shutdown_background();
            saved
        };
        let thread = thread::Builder::new().name("regions".into()).spawn(run)?;
        progress.recv().map_err(io::Error::other)?;
        Ok(Self { pause: Some(pause), progress, stopped, thread })
    }

    pub fn pause(&mut self) {
        self.pause = None;
        let _ = self.progress.recv();
    }

    /// Sends the last changes. Returns what to save, if the cache is in step with that.
    pub fn leave(self) -> Option<Vec<u8>> {
        drop((self.pause, self.stopped));
        self.thread.join().ok().flatten()
    }
}

fn node_id(shared: &Shared) -> u64 {
    let address = shared.facts.config.listeners[0].address.to_string();
    xxh3_64(&[rustix::system::uname().nodename().to_bytes(), b" ", address.as_bytes()].concat())
}

/// However the thread ends, a node that no longer hears of changes must not serve on.
struct StopCores<'a>(&'a Wiring);

impl Drop for StopCores<'_> {
    fn drop(&mut self) {
        self.0.stop_cores();
    }
}

impl Host for Wiring {
    fn shared(&self) -> &Shared {
        &self.shared
    }

    fn wake(&self, core: usize) {
        self.wake_core(core);
    }

    fn now(&self) -> Micros {
        self.timebase.elapsed().as_micros() as Micros
    }

    fn unix_millis(&self) -> u64 {
        SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64
    }
}
