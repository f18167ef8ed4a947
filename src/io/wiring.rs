//! What the cores' threads share.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicUsize, Ordering};
use std::time::Duration;

use crossbeam_queue::SegQueue;

use super::admission::Dealt;
use super::disk::{DiskPool, Disks};
use super::polling::Mode;
use super::tls::Certificates;
use super::{Doorbell, Timebase};
use crate::config::Driver;
use crate::protocol::StatsPage;
use crate::worker::{Job, Shared};

pub struct Wiring {
    pub shared: Arc<Shared>,
    pub certificates: Arc<Certificates>,
    pub timebase: Timebase,
    pub(super) doorbells: Arc<[Doorbell]>,
    pub(super) disks: Option<Arc<Disks>>,
    /// With disks, unless the driver has a ring.
    pub(super) disk_pool: Option<DiskPool<Job>>,
    pub(super) polling: Mode,
    /// By core: the connections on their way to it.
    pub(super) dealt: Vec<SegQueue<Dealt>>,
    /// Those that have yet to close their listeners for a drain.
    pub accepting_cores: AtomicUsize,
    phase: AtomicU8,
}

/// In their order.
#[derive(Clone, Copy)]
pub enum Phase {
    Loading,
    Serving,
    Draining,
    Stopping,
}

impl Wiring {
    pub fn new(
        shared: Shared,
        certificates: Arc<Certificates>,
        doorbells: Vec<Doorbell>,
        disks: Option<Arc<Disks>>,
    ) -> std::io::Result<Self> {
        let doorbells: Arc<[_]> = doorbells.into();
        let start_pool = |disks: &Arc<Disks>| {
            let doorbells = doorbells.clone();
            let (counts, disks) = ((disks.files(), doorbells.len()), disks.clone());
            let carry_out = move |job: &mut Job| disks.carry_out(&mut job.transfer);
            DiskPool::start(counts, carry_out, move |core| doorbells[core].ring())
        };
        let has_ring = shared.facts.driver == Driver::Uring;
        Ok(Self {
            accepting_cores: doorbells.len().into(),
            disk_pool: disks.as_ref().filter(|_| !has_ring).map(start_pool).transpose()?,
            disks,
            polling: Mode::choose(&shared.facts.config),
            dealt: doorbells.iter().map(|_| SegQueue::new()).collect(),
            shared: Arc::new(shared),
            certificates,
            timebase: Timebase::start(),
            doorbells,
            phase: (Phase::Loading as u8).into(),
        })
    }

    pub fn wake_cores(&self) {
        self.doorbells.iter().for_each(Doorbell::ring);
    }

    pub fn wake_core(&self, core: usize) {
        self.doorbells[core].ring();
    }

    /// A page about the whole server, or the cores that did not answer in time.
    pub fn stats(&self, page: StatsPage, patience: Duration) -> Result<Vec<u8>, Vec<usize>> {
        let clock = self.timebase.clone().clock_at(self.timebase.elapsed());
        self.shared.inquire(Some((page, clock)), patience, || self.wake_cores())
    }

    pub fn stuck_cores(&self, patience: Duration) -> Vec<usize> {
        self.shared.inquire(None, patience, || self.wake_cores()).err().unwrap_or_default()
    }

    pub fn stop_cores(&self) {
        self.enter(Phase::Stopping);
    }

    /// It never goes back.
    pub fn enter(&self, phase: Phase) {
        self.phase.fetch_max(phase as u8, Ordering::Release);
        self.wake_cores();
    }

    #[inline]
    pub fn has_entered(&self, phase: Phase) -> bool {
        self.phase.load(Ordering::Acquire) >= phase as u8
    }

    #[inline]
    pub fn is_stopping(&self) -> bool {
        self.has_entered(Phase::Stopping)
    }
}
