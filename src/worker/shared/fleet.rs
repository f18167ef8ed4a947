//! What passes between the cores and the fleet's thread.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, PoisonError, RwLock};

use crossbeam_queue::SegQueue;
use tokio::sync::Notify;

use super::orders::Answer;
use crate::exchange::SpaceId;
use crate::protocol::Invalidation;
use crate::shard::Cache;
use crate::stats::fleet::{FleetReport, FleetView};
use crate::worker::connections::ConnectionId;

/// While fewer wait for the log, a client that has closed need not wait with its flushes.
const UNLOGGED_MAX: usize = 16_384;

/// A client's flush for the other nodes. Its connection waits for the answer.
pub struct FleetFlush {
    /// Empty outside the tenants.
    pub tenant: String,
    pub invalidation: Invalidation,
    pub answer: Answer,
    /// The connection, and its core.
    pub asker: (usize, ConnectionId),
}

pub struct FleetPost {
    cache: Arc<Cache>,
    /// At most one for each connection, beyond [`UNLOGGED_MAX`].
    pub outbox: SegQueue<FleetFlush>,
    unlogged: AtomicUsize,
    /// By core: it has yet to answer the roll call.
    absent: Box<[AtomicBool]>,
    /// Wakes the fleet's thread.
    pub bell: Arc<Notify>,
    view: RwLock<Arc<FleetView>>,
    /// By space.
    counts: Box<[Counts]>,
}

#[derive(Default)]
struct Counts {
    sent: AtomicU64,
    received: AtomicU64,
    self_flushes: AtomicU64,
}

impl FleetPost {
    pub(super) fn new(cache: &Arc<Cache>) -> Option<Self> {
        let config = &cache.facts.config;
        config.fleet.as_ref()?;
        Some(Self {
            cache: cache.clone(),
            outbox: SegQueue::new(),
            unlogged: 0.into(),
            absent: (0..config.threads).map(|_| false.into()).collect(),
            bell: Arc::default(),
            view: RwLock::default(),
            counts: cache.inboxes.iter().map(|_| Counts::default()).collect(),
        })
    }

    pub fn publish(&self, view: FleetView) {
        let view = Arc::new(view);
        *self.view.write().unwrap_or_else(PoisonError::into_inner) = view;
    }

    pub fn view(&self) -> Arc<FleetView> {
        self.view.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub(super) fn report(&self, only: Option<SpaceId>) -> FleetReport {
        let spaces = only.map_or(0..self.counts.len(), |it| it.into()..usize::from(it) + 1);
        let counts = &self.counts[spaces.clone()];
        let sum =
            |count: fn(&Counts) -> &AtomicU64| counts.iter().map(|it| count(it).load(SeqCst)).sum();
        FleetReport {
            view: self.view(),
            flushes_sent: sum(|it| &it.sent),
            flushes_received: sum(|it| &it.received),
            self_flushes: sum(|it| &it.self_flushes),
            flushes_pending: self.cache.inboxes[spaces].iter().map(|it| it.pending()).sum(),
        }
    }

    pub fn send(
        &self,
        asker: (usize, ConnectionId),
        space: SpaceId,
        flush: Invalidation,
    ) -> Answer {
        let (tenant, answer) = (self.cache.pool(space).tenant.to_string(), Answer::default());
        self.unlogged.fetch_add(1, Relaxed);
        self.outbox.push(FleetFlush { tenant, invalidation: flush, answer: answer.clone(), asker });
        self.counts[usize::from(space)].sent.fetch_add(1, Relaxed);
        self.bell.notify_one();
        answer
    }

    pub(super) fn note_logged(&self) {
        self.unlogged.fetch_sub(1, Relaxed);
    }

    pub fn has_room(&self) -> bool {
        self.unlogged.load(Relaxed) < UNLOGGED_MAX
    }

    /// Returns whether all cores have answered the call before.
    pub(super) fn call_roll(&self) -> bool {
        self.absent.iter().filter(|is_absent| is_absent.swap(true, SeqCst)).count() == 0
    }

    pub fn answer_roll(&self, core: usize) {
        self.absent[core].store(false, SeqCst);
    }

    /// `None` empties the tenant's space. Returns whether the tenant is known here: one that is
    /// added later starts empty, so it has missed nothing.
    pub(super) fn deliver(&self, tenant: &str, flushes: Option<&[Invalidation]>) -> bool {
        let known = self.cache.tenants.space_of(tenant.as_bytes());
        let Some(space) = (if tenant.is_empty() { Some(0) } else { known }) else { return false };
        let (inboxes, counts) =
            (&self.cache.inboxes[usize::from(space)], &self.counts[usize::from(space)]);
        let is_emptied = flushes.is_none_or(|flushes| inboxes.deliver(flushes));
        if flushes.is_none() {
            inboxes.empty_all();
        }
        counts.self_flushes.fetch_add(is_emptied.into(), SeqCst);
        counts.received.fetch_add(flushes.map_or(0, |it| it.len() as u64), SeqCst);
        true
    }
}
