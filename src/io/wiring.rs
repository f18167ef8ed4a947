//! What the cores' threads share.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crossbeam_queue::ArrayQueue;

use super::tls::Certificates;
use super::{Doorbell, Timebase};
use crate::config::Address;
use crate::worker::Shared;

/// Connections on their way to one core. Beyond these, the core that accepted keeps them.
const DEALT_MAX: usize = 64;

pub struct Wiring {
    pub shared: Arc<Shared>,
    pub certificates: Arc<Certificates>,
    pub timebase: Timebase,
    pub(super) doorbells: Vec<Doorbell>,
    /// By core: connections that another has accepted, each with its listener's index. Empty if
    /// the kernel spreads the connections of every listener.
    pub(super) dealt: Vec<ArrayQueue<(usize, OwnedFd)>>,
    stopping: AtomicBool,
}

impl Wiring {
    pub fn new(shared: Shared, certificates: Arc<Certificates>, doorbells: Vec<Doorbell>) -> Self {
        let mut listeners = shared.facts.config.listeners.iter();
        let deals = listeners.any(|listener| matches!(listener.address, Address::Unix { .. }));
        Self {
            dealt: doorbells.iter().filter(|_| deals).map(|_| ArrayQueue::new(DEALT_MAX)).collect(),
            shared: Arc::new(shared),
            certificates,
            timebase: Timebase::start(),
            doorbells,
            stopping: AtomicBool::new(false),
        }
    }

    pub fn wake_cores(&self) {
        self.doorbells.iter().for_each(Doorbell::ring);
    }

    pub fn stop_cores(&self) {
        self.stopping.store(true, Ordering::Release);
        self.wake_cores();
    }

    #[inline]
    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::Acquire)
    }
}
