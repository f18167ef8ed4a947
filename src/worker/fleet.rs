//! What passes between the cores and the fleet's thread.
//!
//! A flush from another node needs no place in the order of commands: to a client it is the cache
//! forgetting some items. So each core applies it by itself, and none waits for a stuck one.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, PoisonError, RwLock};

use crossbeam_queue::SegQueue;
use tokio::sync::Notify;

use super::hot::FLUSH;
use super::tenants::SpaceId;
use super::waiting::Waiting;
use super::{Answer, ConnectionId, Shared, Worker};
use crate::config::{Config, TENANTS_MAX};
use crate::protocol::Invalidation;
use crate::stats::fleet::{FleetReport, FleetView};

/// For one space on one core. Beyond it, that shard is emptied instead.
const INBOX_FLUSHES_MAX: usize = 65_536;
/// For each space, since a flush may have to sweep some pages.
const FLUSHES_PER_TICK: usize = 16;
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
    /// At most one for each connection, beyond [`UNLOGGED_MAX`].
    pub outbox: SegQueue<FleetFlush>,
    unlogged: AtomicUsize,
    /// By core: it has yet to answer the roll call.
    absent: Box<[AtomicBool]>,
    /// Wakes the fleet's thread.
    pub bell: Arc<Notify>,
    /// By core. There may be too many waiting connections to poll them.
    answered: Box<[SegQueue<ConnectionId>]>,
    view: RwLock<Arc<FleetView>>,
    spaces: Box<[SpacePost]>,
}

#[derive(Default)]
struct SpacePost {
    /// By core.
    inboxes: Box<[Inbox]>,
    sent: AtomicU64,
    received: AtomicU64,
    self_flushes: AtomicU64,
}

#[derive(Default)]
struct Inbox {
    flushes: SegQueue<Invalidation>,
    must_empty: AtomicBool,
}

impl FleetPost {
    pub(super) fn new(config: &Config) -> Option<Self> {
        config.fleet.as_ref()?;
        let space = |_| SpacePost {
            inboxes: (0..config.threads).map(|_| Inbox::default()).collect(),
            ..SpacePost::default()
        };
        Some(Self {
            outbox: SegQueue::new(),
            unlogged: 0.into(),
            absent: (0..config.threads).map(|_| false.into()).collect(),
            bell: Arc::default(),
            answered: (0..config.threads).map(|_| SegQueue::new()).collect(),
            view: RwLock::default(),
            spaces: (0..=config.tenants.as_ref().map_or(0, |_| TENANTS_MAX)).map(space).collect(),
        })
    }

    pub fn publish(&self, view: FleetView) {
        let view = Arc::new(view);
        *self.view.write().unwrap_or_else(PoisonError::into_inner) = view;
    }

    pub(super) fn view(&self) -> Arc<FleetView> {
        self.view.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub(super) fn report(&self, only: Option<SpaceId>) -> FleetReport {
        let spaces = only.map_or(&*self.spaces, |it| &self.spaces[it.into()..=it.into()]);
        let sum = |count: fn(&SpacePost) -> u64| spaces.iter().map(count).sum();
        FleetReport {
            view: self.view(),
            flushes_sent: sum(|it| it.sent.load(Relaxed)),
            flushes_received: sum(|it| it.received.load(SeqCst)),
            self_flushes: sum(|it| it.self_flushes.load(SeqCst)),
            flushes_pending: sum(|it| it.inboxes.iter().map(Inbox::len).max().unwrap_or(0)),
        }
    }
}

impl Inbox {
    fn len(&self) -> u64 {
        self.flushes.len() as u64 + u64::from(self.must_empty.load(SeqCst))
    }
}

impl Shared {
    /// `None` without a fleet.
    pub(super) fn send_to_fleet(
        &self,
        asker: (usize, ConnectionId),
        id: SpaceId,
        invalidation: Invalidation,
    ) -> Option<Answer> {
        let (post, answer) = (self.fleet.as_ref()?, Answer::default());
        let tenant = self.tenants.get(id).map_or("", |it| &it.pool.tenant).into();
        post.unlogged.fetch_add(1, Relaxed);
        post.outbox.push(FleetFlush { tenant, invalidation, answer: answer.clone(), asker });
        post.spaces[usize::from(id)].sent.fetch_add(1, Relaxed);
        post.bell.notify_one();
        Some(answer)
    }

    /// It is in the log. The cores must then be woken.
    pub fn answer_for_fleet(&self, FleetFlush { answer, asker: (core, id), .. }: FleetFlush) {
        let _ = answer.set(Ok(()));
        if let Some(post) = &self.fleet {
            post.unlogged.fetch_sub(1, Relaxed);
            post.answered[core].push(id);
        }
        self.calls[core].store(true, SeqCst);
    }

    fn unlogged_flushes(&self) -> usize {
        self.fleet.as_ref().map_or(0, |post| post.unlogged.load(Relaxed))
    }

    pub(super) fn has_room_for_flushes(&self) -> bool {
        self.unlogged_flushes() < UNLOGGED_MAX
    }

    /// Returns whether all cores have answered the call before. They must then be woken.
    pub fn call_roll(&self) -> bool {
        let cores = self.fleet.iter().flat_map(|post| &post.absent);
        let absent = cores.filter(|is_absent| is_absent.swap(true, SeqCst)).count();
        self.call_cores();
        absent == 0
    }

    /// The cores must then be woken.
    pub fn invalidate_for_fleet(&self, tenant: &str, flushes: &[Invalidation]) {
        let Some(space) = self.space_post(tenant) else { return };
        let mut has_overflowed = false;
        for inbox in &space.inboxes {
            if inbox.flushes.len() + flushes.len() <= INBOX_FLUSHES_MAX {
                flushes.iter().for_each(|&flush| inbox.flushes.push(flush));
            } else {
                has_overflowed |= !inbox.must_empty.swap(true, SeqCst);
            }
        }
        space.self_flushes.fetch_add(has_overflowed.into(), SeqCst);
        space.received.fetch_add(flushes.len() as u64, SeqCst);
        self.call_cores();
    }

    /// Returns whether the tenant is known here. The cores must then be woken.
    pub fn empty_for_fleet(&self, tenant: &str) -> bool {
        let Some(space) = self.space_post(tenant) else { return false };
        space.inboxes.iter().for_each(|inbox| inbox.must_empty.store(true, SeqCst));
        space.self_flushes.fetch_add(1, SeqCst);
        self.call_cores();
        true
    }

    /// A tenant that is added later starts empty, so it has missed nothing.
    fn space_post(&self, tenant: &str) -> Option<&SpacePost> {
        let space = if tenant.is_empty() { 0 } else { self.tenants.space_of(tenant.as_bytes())? };
        self.fleet.as_ref()?.spaces.get(usize::from(space))
    }
}

impl Worker {
    /// Passes on the fleet's answers, and applies one tick's share of its flushes.
    pub(super) fn follow_fleet(&mut self) {
        self.shared.fleet.iter().for_each(|post| post.absent[self.core].store(false, SeqCst));
        while let Some(id) = self.shared.fleet.as_ref().and_then(|it| it.answered[self.core].pop())
        {
            // It may have seen its answer already, and closed.
            if self.connections[id.index()].waiting.is_some() {
                self.settle(id);
            }
        }
        if self.apply_fleet_flushes(FLUSHES_PER_TICK) {
            self.shared.calls[self.core].store(true, SeqCst);
        }
    }

    /// A connection whose flush waits for the log neither reads nor writes, so only `has_hung_up`
    /// can tell that the client behind its descriptor has closed. To be called once a second.
    pub fn notice_hang_ups(&mut self, has_hung_up: impl Fn(i32) -> bool) {
        if self.shared.unlogged_flushes() == 0 {
            return;
        }
        for id in (0..self.connections.len() as u32).map(ConnectionId) {
            let connection = &mut self.connections[id.index()];
            if matches!(connection.waiting.as_deref(), Some(Waiting::Fleet { .. })) {
                connection.has_hung_up |= !connection.wants_input(self.holdings.is_tight)
                    && has_hung_up(connection.origin.fd);
                self.settle(id);
            }
        }
    }

    /// All that have come, for a core that is not serving.
    pub fn catch_up_with_fleet(&mut self) {
        if self.shared.fleet.is_some() {
            self.follow_tenants();
            self.apply_fleet_flushes(INBOX_FLUSHES_MAX);
        }
    }

    /// Returns whether any are left.
    fn apply_fleet_flushes(&mut self, most: usize) -> bool {
        let Some(post) = &self.shared.fleet else { return false };
        let clock = self.store.clock();
        let tenants = self.spaces.list.iter_mut().map(|space| &mut space.store);
        let stores = [&mut self.store].into_iter().chain(tenants);
        let mut is_unfinished = false;
        for (store, space) in stores.zip(&post.spaces) {
            let inbox = &space.inboxes[self.core];
            if inbox.len() == 0 {
                continue;
            }
            // The copies of hot keys must die before their items do.
            let board = store.tenant().is_empty().then_some(&self.shared.board);
            board.inspect(|board| board.start_write(FLUSH));
            store.set_clock(clock);
            if inbox.must_empty.swap(false, SeqCst) {
                store.flush_now();
            }
            let flushes = std::iter::from_fn(|| inbox.flushes.pop());
            flushes.take(most).for_each(|flush| store.invalidate(flush));
            board.inspect(|board| board.finish_write(FLUSH));
            is_unfinished |= !inbox.flushes.is_empty();
        }
        is_unfinished
    }
}
