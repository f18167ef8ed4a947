//! The whole server, as a worker or another thread reaches it.

use std::io;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::mpsc::{self, SyncSender};
use std::sync::{Arc, PoisonError, RwLock};
use std::time::Duration;

use crossbeam_queue::SegQueue;
use crossbeam_utils::CachePadded;

use super::budget::Budget;
use super::fleet::{FleetFlush, FleetPost};
use super::inquiry::{Asker, Errand, Inquiry};
use super::orders::Order;
use super::regions::RegionPost;
use crate::config::{Passwords, Roster};
use crate::exchange::{Batch, Hub, SpaceId};
use crate::flash::Device;
use crate::protocol::time::Clock;
use crate::protocol::{Invalidation, StatsPage, Voice};
use crate::shard::{Cache, Shard, Watchers};
use crate::stats::{ServerFacts, Snapshot};
use crate::worker::connections::ConnectionId;

/// Another thread leaves no more with a core, which then counts as stuck.
const THREAD_INQUIRIES_MAX: usize = 64;

pub struct Shared {
    pub facts: Arc<ServerFacts>,
    pub cache: Arc<Cache>,
    pub hub: Hub<Shard, Batch>,
    pub budget: CachePadded<Budget>,
    /// By core.
    pub desks: Box<[CachePadded<Desk>]>,
    /// To the control thread.
    pub orders: SyncSender<Order>,
    pub watchers: Arc<Watchers>,
    pub fleet: Option<Box<FleetPost>>,
    pub regions: Option<Box<RegionPost>>,
    /// The connections on each core, or on their way to it.
    pub residents: Box<[AtomicUsize]>,
    pub connections: CachePadded<AtomicUsize>,
    /// By space: the connections that have logged in.
    pub logins: Box<[AtomicUsize]>,
    /// Read at each login.
    passwords: RwLock<Arc<Passwords>>,
}

/// What is left for a worker outside its batches.
#[derive(Default)]
pub struct Desk {
    /// It should look at the rest, at the tenants and at the fleet's roll call.
    pub is_called: AtomicBool,
    pub inquiries: SegQueue<Arc<Inquiry>>,
    /// Those of the inquiries that no connection has asked.
    pub thread_inquiries: AtomicUsize,
    /// Its connections whose command has got its answer.
    pub answered: SegQueue<ConnectionId>,
}

impl Shared {
    pub fn new(
        facts: ServerFacts,
        flash: Option<Arc<Device>>,
        orders: SyncSender<Order>,
    ) -> io::Result<Self> {
        let facts = Arc::new(facts);
        let (cache, cores) = (Arc::new(Cache::new(facts.clone(), flash)?), 0..facts.config.threads);
        let shards = cores.clone().map(|core| Shard::new(core, cache.clone(), Clock::default()));
        Ok(Self {
            hub: Hub::new(shards),
            budget: Budget::new(&cache).into(),
            desks: cores.clone().map(|_| CachePadded::default()).collect(),
            orders,
            watchers: Arc::default(),
            fleet: FleetPost::new(&cache).map(Box::new),
            regions: RegionPost::new(&cache).map(Box::new),
            residents: cores.map(|_| 0.into()).collect(),
            connections: CachePadded::default(),
            logins: (0..cache.tenants.spaces_max()).map(|_| 0.into()).collect(),
            passwords: Arc::new(facts.config.passwords.clone()).into(),
            cache,
            facts,
        })
    }

    #[inline]
    pub fn cores(&self) -> usize {
        self.desks.len()
    }

    pub fn passwords(&self) -> Arc<Passwords> {
        self.passwords.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Connections that have logged in stay so.
    pub fn replace_passwords(&self, passwords: Passwords) {
        *self.passwords.write().unwrap_or_else(PoisonError::into_inner) = passwords.into();
    }

    pub fn tenant_names(&self) -> impl Iterator<Item = &str> {
        self.cache.tenants.all().filter(|it| !it.is_removed()).map(|it| &*it.pool.tenant)
    }

    /// The cores must then be woken, as after each method from here to [`Self::inquire`].
    pub fn replace_tenants(&self, roster: Roster) -> Result<(), String> {
        self.cache.tenants.apply(roster, Some(self.cache.pool(0)))?;
        self.call_shards();
        self.call_workers();
        Ok(())
    }

    pub fn call_shard(&self, shard: usize) {
        self.cache.leave_notice(shard);
        self.hub.call(shard);
    }

    pub fn call_shards(&self) {
        (0..self.cores()).for_each(|shard| self.call_shard(shard));
    }

    fn call_workers(&self) {
        self.desks.iter().for_each(|desk| desk.is_called.store(true, SeqCst));
    }

    pub fn note_answered(&self, core: usize, id: ConnectionId) {
        self.desks[core].answered.push(id);
        self.desks[core].is_called.store(true, SeqCst);
    }

    /// It is in the fleet's log.
    pub fn answer_for_fleet(&self, FleetFlush { answer, asker: (core, id), .. }: FleetFlush) {
        let _ = answer.set(Ok(()));
        self.fleet.iter().for_each(|post| post.note_logged());
        self.note_answered(core, id);
    }

    /// Returns whether all cores have answered the call before.
    pub fn call_roll(&self) -> bool {
        let have_answered = self.fleet.iter().all(|post| post.call_roll());
        self.call_workers();
        have_answered
    }

    pub fn invalidate_for_fleet(&self, tenant: &str, flushes: &[Invalidation]) {
        self.fleet.iter().for_each(|post| _ = post.deliver(tenant, Some(flushes)));
        self.call_shards();
    }

    /// Returns whether the tenant is known here.
    pub fn empty_for_fleet(&self, tenant: &str) -> bool {
        let is_known = self.fleet.as_ref().is_some_and(|post| post.deliver(tenant, None));
        self.call_shards();
        is_known
    }

    pub fn ask_cores(&self, inquiry: &Arc<Inquiry>) {
        let is_threads = matches!(inquiry.asker, Asker::Thread(_));
        let count = |waiting| (waiting < THREAD_INQUIRIES_MAX).then_some(waiting + 1);
        for desk in &self.desks {
            if !is_threads || desk.thread_inquiries.fetch_update(Relaxed, Relaxed, count).is_ok() {
                desk.inquiries.push(inquiry.clone());
            }
        }
        self.call_workers();
    }

    /// A page about the whole server, or nothing. An error lists the cores that did not answer in
    /// time. `wake` must wake them all.
    pub fn inquire(
        &self,
        page: Option<(StatsPage, Clock)>,
        patience: Duration,
        wake: impl FnOnce(),
    ) -> Result<Vec<u8>, Vec<usize>> {
        let errand = page.map_or(Errand::Ping, |(page, _)| Errand::Report(page));
        let (done, inbox) = mpsc::sync_channel(1);
        let inquiry = Arc::new(Inquiry::new(errand, (0, true), Asker::Thread(done), self.cores()));
        self.ask_cores(&inquiry);
        wake();
        let _ = inbox.recv_timeout(patience);
        let (silent, mut out) = (inquiry.silent_cores(), Vec::new());
        if let Some((page, clock)) = page.filter(|_| silent.is_empty()) {
            self.write_page((page, Voice::Text { noreply: false }), &inquiry, clock, &mut out);
        }
        if silent.is_empty() { Ok(out) } else { Err(silent) }
    }

    pub fn write_page(
        &self,
        (page, voice): (StatsPage, Voice),
        inquiry: &Inquiry,
        clock: Clock,
        out: &mut Vec<u8>,
    ) {
        let (tenants, only) = (&self.cache.tenants, inquiry.only_space());
        let quota_bytes = |space| match tenants.get(space) {
            Some(tenant) => tenant.quota_bytes.load(Relaxed),
            None => self.cache.pool(0).limit_bytes(),
        };
        let logins = |space: SpaceId| self.logins[usize::from(space)].load(Relaxed);
        let present = tenants.all().zip(1..).filter(|(tenant, _)| !tenant.is_removed());
        let tenant_facts = present.flat_map(|(tenant, space)| {
            let facts =
                [("limit_maxbytes", quota_bytes(space)), ("curr_connections", logins(space))];
            facts.map(|(name, value)| (tenant.pool.tenant.clone(), name, value as u64))
        });
        let all_bytes = || (0..tenants.spaces()).map(quota_bytes).sum();
        let subscribers = &self.cache.subscribers[..];
        let subscribers =
            only.map_or(subscribers, |space| &subscribers[space.into()..=space.into()]);
        let snapshot = Snapshot {
            facts: &self.facts,
            reports: inquiry.reports(),
            connections: only.filter(|&it| it != 0).map_or(self.connections.load(Relaxed), logins),
            residents: self.residents.iter().map(|count| count.load(Relaxed)).collect(),
            tenants: tenant_facts.collect(),
            buffer_bytes: self.budget.heap_bytes(),
            watchers: self.watchers.count(),
            feed_subscribers: subscribers.iter().map(|it| it.count.load(Relaxed)).sum(),
            feed_resets: subscribers.iter().map(|it| it.resets.load(Relaxed)).sum(),
            limit_bytes: only.map_or_else(all_bytes, quota_bytes) as u64,
            clock,
            fleet: (self.fleet.as_ref().filter(|_| page == StatsPage::Cluster))
                .map(|post| post.report(only)),
            regions: self
                .regions
                .as_ref()
                .filter(|_| page == StatsPage::Regions)
                .map(|it| it.report()),
            flash: self.cache.flash.as_ref().map(|device| device.report()),
        };
        snapshot.write(out, page, voice);
    }
}
