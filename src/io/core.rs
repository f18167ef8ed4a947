//! What every driver does around its worker: time, wake-ups, admission and stopping.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use socket2::SockRef;

use super::{Doorbell, Timebase};
use crate::worker::{ConnectionId, Shared, Sleep, Worker};

/// After `accept` fails for want of descriptors or memory, retrying at once would spin.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
/// Also how long a suspended machine may take to notice that time has passed.
const SLEEP_MAX: Duration = Duration::from_secs(3600);

/// What the cores' threads share.
pub struct Wiring {
    pub shared: Arc<Shared>,
    pub doorbells: Vec<Doorbell>,
    pub stopping: AtomicBool,
    pub timebase: Timebase,
}

pub struct Core {
    pub worker: Worker,
    number: usize,
    wiring: Arc<Wiring>,
    timebase: Timebase,
    /// As of the last tick.
    now: Duration,
    accept_resumes_at: Option<Duration>,
}

impl Core {
    pub fn new(number: usize, wiring: Arc<Wiring>) -> Self {
        let mut timebase = wiring.timebase.clone();
        let now = timebase.elapsed();
        let worker = Worker::new(number, wiring.shared.clone(), timebase.clock_at(now));
        Self { worker, number, wiring, timebase, now, accept_resumes_at: None }
    }

    pub fn cores(&self) -> usize {
        self.wiring.doorbells.len()
    }

    pub fn is_stopping(&self) -> bool {
        self.wiring.stopping.load(Ordering::Acquire)
    }

    /// A connection over the limit is told so, and the caller closes it.
    pub fn admit(&mut self, socket: SockRef) -> Option<ConnectionId> {
        let peer = || socket.peer_addr().ok().and_then(|address| address.as_socket());
        let id = self.worker.open(crate::worker::Origin {
            listener: 0,
            peer: peer(),
            fd: std::os::fd::AsRawFd::as_raw_fd(&*socket),
        });
        match id {
            Some(id) => log::debug!("connection {}.{} opened from {:?}", self.number, id.0, peer()),
            None => {
                log::debug!("connection from {:?} refused: the limit of -c is reached", peer());
                let flags = libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL;
                let _ = socket.send_with_flags(b"ERROR Too many open connections\r\n", flags);
            }
        }
        id
    }

    pub fn close(&mut self, id: ConnectionId) {
        log::debug!("connection {}.{} closed", self.number, id.0);
        self.worker.close(id);
    }

    /// The driver leaves its listeners alone until [`Self::resumes_accepting`].
    pub fn pause_accepting(&mut self, error: &io::Error) {
        log::debug!("cannot accept a connection: {error}");
        self.accept_resumes_at = Some(self.timebase.elapsed() + ACCEPT_PAUSE);
    }

    /// True once, when a pause has ended.
    pub fn resumes_accepting(&mut self) -> bool {
        self.accept_resumes_at.take_if(|at| *at <= self.now).is_some()
    }

    pub fn tick(&mut self) {
        self.now = self.timebase.elapsed();
        let doorbells = &self.wiring.doorbells;
        self.worker.tick(self.timebase.clock_at(self.now), |core| doorbells[core].ring());
    }

    /// How long the driver may wait for an event.
    pub fn prepare_to_sleep(&mut self) -> Duration {
        let until = match self.worker.prepare_to_sleep() {
            Sleep::NotAtAll => return Duration::ZERO,
            Sleep::Briefly => return Duration::from_millis(1),
            Sleep::Until(second) => Duration::from_secs(second.into()),
        };
        let until = self.accept_resumes_at.map_or(until, |at| at.min(until));
        until.saturating_sub(self.now).min(SLEEP_MAX)
    }
}
