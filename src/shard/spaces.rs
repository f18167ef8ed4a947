//! The spaces of one shard, which take turns.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;

use super::cache::Cache;
use super::space::{Space, Step};
use super::visit::Visit;
use super::watch::Watcher;
use crate::exchange::{Lane, Log, Parcel, SpaceId};
use crate::protocol::StatsPage;
use crate::protocol::time::Clock;
use crate::stats::{Counter, Report};
use crate::store::{self, Store};

/// For each space in one visit, since a flush may have to sweep some pages.
const FLUSHES_PER_VISIT: usize = 16;
/// Spaces with much upkeep that get a round in one visit.
const BUSY_ROUNDS_MAX: usize = 2;

pub struct Shard {
    number: usize,
    cache: Arc<Cache>,
    spaces: Vec<Space>,
    /// The spaces that have batches, but for those that are blocked.
    busy: VecDeque<SpaceId>,
    blocked: Vec<SpaceId>,
    /// Those that may need upkeep.
    stirred: VecDeque<SpaceId>,
    /// No space has upkeep due before this second.
    upkeep_at: u32,
    /// What the cache was last told.
    due_at: u32,
    tenants_version: Option<u32>,
    numa_node: usize,
}

/// What a visit has left undone.
pub struct Leftovers {
    /// Any holder could go on with them.
    pub has_batches: bool,
    /// The owner should come as soon as it can.
    pub has_upkeep: bool,
    /// The shard is due sooner than its owner may think.
    pub is_due_sooner: bool,
}

impl Shard {
    pub fn new(number: usize, cache: Arc<Cache>, clock: Clock) -> Self {
        let (busy, blocked, stirred, upkeep_at, due_at, tenants_version, numa_node) =
            Default::default();
        let spaces = vec![Space::new(&cache, Lane::new(0, number), clock)];
        let mut shard = Self {
            number,
            cache,
            spaces,
            busy,
            blocked,
            stirred,
            upkeep_at,
            due_at,
            tenants_version,
            numa_node,
        };
        shard.follow_tenants();
        shard
    }

    /// To be called on the owner's CPU, whose NUMA node the shard's memory should come from.
    pub fn move_in(&mut self, clock: Clock) {
        self.numa_node = store::current_node();
        for space in &mut self.spaces {
            space.store.join_node(self.numa_node);
            space.store.items.set_clock(clock);
        }
    }

    /// Batches come in the order to run them.
    #[inline]
    pub fn accept(&mut self, mut parcel: Parcel) {
        let id = parcel.content.space;
        if id != 0 {
            // A new tenant can be seen a moment before the version that announces it.
            self.tenants_version.take_if(|_| usize::from(id) >= self.spaces.len());
            self.follow_tenants();
        }
        let space = &mut self.spaces[usize::from(id)];
        // At once, since a starved batch ahead of this one may need the memory.
        parcel.content.pins.drain(..).for_each(|pin| space.store.items.unpin(pin));
        if !parcel.content.disk_notes.is_empty() {
            space.take_notes(&mut parcel.content);
        }
        if space.queue.is_empty() {
            self.busy.push_back(id);
        }
        space.queue.push_back(parcel);
    }

    /// Runs batches for as long as the visit allows, and then a bounded round of upkeep.
    #[inline]
    pub fn run(&mut self, visit: &mut Visit, is_owner: bool) -> Leftovers {
        if self.cache.take_notice(self.number) {
            self.heed_notice(visit);
        }
        while let Some(id) = self.blocked.pop() {
            self.busy.push_back(id);
        }
        while visit.entries_left > 0
            && let Some(id) = self.busy.pop_front()
        {
            let space = &mut self.spaces[usize::from(id)];
            if space.step(visit) == Step::Blocked {
                self.blocked.push(id);
            } else if !space.queue.is_empty() {
                self.busy.push_back(id);
            }
            self.stir(id);
        }
        self.keep_up(visit, is_owner);
        // A blocked batch must also notice that its time is up.
        let due_at = if self.blocked.is_empty() { self.upkeep_at } else { 0 };
        let before = std::mem::replace(&mut self.due_at, due_at);
        if due_at != before {
            self.cache.set_due_at(self.number, due_at);
        }
        Leftovers {
            has_batches: !self.busy.is_empty(),
            has_upkeep: !self.stirred.is_empty(),
            is_due_sooner: due_at < before,
        }
    }

    #[inline]
    fn keep_up(&mut self, visit: &mut Visit, is_owner: bool) {
        if is_owner && self.upkeep_at <= visit.clock.secs {
            self.upkeep_at = u32::MAX;
            self.stir_all();
        }
        let mut busy_rounds = 0;
        for _ in 0..self.stirred.len() {
            let Some(id) = self.stirred.pop_front() else { break };
            let space = &mut self.spaces[usize::from(id)];
            space.is_stirred = space.keep_up(is_owner, visit);
            if self.cache.flash.is_some() {
                space.is_stirred |= space.keep_up_flash(&self.cache, id, visit);
            }
            self.upkeep_at = self.upkeep_at.min(space.store.upkeep_due_at());
            if space.is_stirred {
                self.stirred.push_back(id);
                busy_rounds += usize::from(is_owner);
            }
            if busy_rounds == BUSY_ROUNDS_MAX {
                break;
            }
        }
    }

    #[inline]
    fn stir(&mut self, id: SpaceId) {
        if !std::mem::replace(&mut self.spaces[usize::from(id)].is_stirred, true) {
            self.stirred.push_back(id);
        }
    }

    fn stir_all(&mut self) {
        (0..self.spaces.len() as SpaceId).for_each(|id| self.stir(id));
    }

    #[cold]
    fn heed_notice(&mut self, visit: &mut Visit) {
        self.spaces.iter_mut().for_each(|space| space.observer.begin(visit.millis));
        if self.follow_fleet(visit.clock, FLUSHES_PER_VISIT) {
            visit.calls.push(self.number);
        }
        self.stir_all();
    }

    /// Applies up to `most` of each space's flushes from other nodes. Returns whether any are left.
    pub fn follow_fleet(&mut self, clock: Clock, most: usize) -> bool {
        self.follow_tenants();
        let inboxes = self.spaces.iter_mut().zip(&self.cache.inboxes);
        inboxes.fold(false, |has_more, (space, inboxes)| {
            space.store.items.set_clock(clock);
            inboxes.apply(&mut space.store, space.observer.feed.as_deref_mut(), most) || has_more
        })
    }

    /// Catches up with a reload.
    #[inline]
    fn follow_tenants(&mut self) {
        let version = self.cache.tenants.version.load(Acquire);
        if self.tenants_version.replace(version) == Some(version) {
            return;
        }
        for (tenant, id) in self.cache.tenants.all().zip(1..) {
            let epoch = tenant.epoch.load(Acquire);
            if self.spaces.len() == usize::from(id) {
                let clock = self.spaces[0].store.items.clock();
                let mut space = Space::new(&self.cache, Lane::new(id, self.number), clock);
                space.epoch = epoch;
                space.store.join_node(self.numa_node);
                self.spaces.push(space);
            }
            let space = &mut self.spaces[usize::from(id)];
            if std::mem::replace(&mut space.epoch, epoch) != epoch {
                space.store.items.flush(None);
                space.reset_stats();
            }
        }
        self.spaces.iter_mut().zip(0..).for_each(|(space, id)| space.size_journal(&self.cache, id));
        self.stir_all();
    }

    /// By space, once the cores have stopped.
    pub fn take_logs(&mut self) -> impl Iterator<Item = Log> {
        self.spaces.iter_mut().filter_map(|space| Some(space.journal()?.take_log()))
    }

    /// That of the clients that are no tenant comes first.
    pub fn stores(&mut self) -> impl Iterator<Item = &mut Store> {
        self.spaces.iter_mut().map(|space| &mut space.store)
    }

    /// One space, or all.
    fn reach(&mut self, only: Option<SpaceId>) -> &mut [Space] {
        self.follow_tenants();
        match only.map(usize::from) {
            Some(id) => &mut self.spaces[id..=id],
            None => &mut self.spaces,
        }
    }

    pub fn reset_stats(&mut self, only: Option<SpaceId>) {
        self.reach(only).iter_mut().for_each(Space::reset_stats);
    }

    pub fn count_prefixes(&mut self, id: SpaceId, is_on: bool) {
        self.reach(Some(id))[0].observer.counts_prefixes = is_on;
    }

    pub fn add_watcher(&mut self, id: SpaceId, watcher: Arc<Watcher>) {
        let Space { observer, store, .. } = &mut self.reach(Some(id))[0];
        observer.add_watcher(watcher, store);
    }

    pub fn report(&mut self, page: StatsPage, only: Option<SpaceId>, clock: Clock) -> Report {
        let spaces = self.reach(only);
        for space in spaces.iter_mut() {
            space.store.items.set_clock(clock);
            if page == StatsPage::Items {
                space.store.measure_ages();
            }
        }
        let mut report = Report::new(spaces[0].store.items.tally.clone(), spaces[0].store.gauges());
        for Space { store, .. } in &spaces[1..] {
            report.tally.merge(&store.items.tally);
            report.gauges.merge(store.gauges());
        }
        spaces
            .iter_mut()
            .for_each(|it| it.store.lower().report(&mut report.flash, page == StatsPage::Flash));
        let Space { store, observer, .. } = &mut spaces[0];
        match page {
            StatsPage::Detail => report.prefixes.extend(observer.prefixes.clone()),
            StatsPage::HotKeys => {
                observer.top_keys.set_time(clock.secs);
                report.top_keys = observer.top_keys.counts();
            }
            StatsPage::MissCurve => report.curve = store.curve_report(),
            StatsPage::Tenants => self.describe_tenants(&mut report),
            _ => {}
        }
        report
    }

    fn describe_tenants(&self, report: &mut Report) {
        let counters = [Counter::GetHits, Counter::GetMisses, Counter::CmdSet, Counter::Evictions];
        let tenants = self.cache.tenants.all().zip(&self.spaces[1..]);
        for (tenant, Space { store, .. }) in tenants.filter(|(it, _)| !it.is_removed()) {
            let sizes =
                [("bytes", store.items.tally.item_bytes()), ("curr_items", store.gauges().items)];
            let values =
                counters.map(|it| (it.name(), store.items.tally.get(it))).into_iter().chain(sizes);
            report.tenants.extend(values.map(|(name, it)| (tenant.pool.tenant.clone(), name, it)));
        }
    }
}
