//! A [`Store`] joins the parts of one shard. It repeats an operation until it has room, runs the
//! upkeep between batches a bounded round at a time, and reports on the whole.

use std::sync::Arc;

use super::balance::{Balance, Patience, Starved, donate, repay};
use super::chain::Cursor;
use super::curve::Held;
use super::items::Items;
use super::key::Key;
use super::lower::Lower;
use super::ops::{Done, Operation};
use super::pool::{Plea, Pool};
use super::reclaim::{Reclaimer, Room, STEPS_PER_TURN, is_sweep_due};
use super::reservation::Reservation;
use super::room::{Need, resize_index};
use super::tier::Tier;
use super::transfer::{Export, Import};
use super::write::{Value, set_aside, try_overwrite};
use super::{ages, check};
use crate::config::Rules;
use crate::flash::Device;
use crate::protocol::op::{Op, Outcome, Put, PutMode};
use crate::protocol::time::Clock;
use crate::protocol::{Invalidation, item_size};
use crate::stats::{Counter, CurveReport, ShardGauges};

/// In the units of `sweep_step`.
const SWEEP_COST_PER_ROUND: usize = 4096;
const PURGE_COST_PER_ROUND: usize = 1024;
const RESIZE_STEPS_PER_ROUND: usize = 32;

/// What a round leaves for the caller.
#[derive(Debug, Default)]
pub struct Upkeep {
    /// Another round should follow soon.
    pub unfinished: bool,
    /// A shard that was given pages, and one that was asked for them.
    pub wake: [Option<usize>; 2],
}

/// What a put, or a get that creates an item, gives it.
#[derive(Clone, Copy, Default)]
pub struct Content<'a> {
    pub value: &'a [u8],
    pub tags: &'a [u8],
    /// It is full, and holds the rest of the value.
    pub reservation: Option<&'a Reservation>,
}

pub struct Store {
    pub items: Items,
    pub reclaimer: Reclaimer,
    balance: Balance,
}

impl Store {
    pub fn new(shard: usize, pool: Arc<Pool>, clock: Clock) -> Self {
        let items = Items::new(shard, pool, clock);
        Self { items, reclaimer: Reclaimer::default(), balance: Balance::default() }
    }

    /// Before it holds any item.
    pub fn add_tier(&mut self, device: Arc<Device>) {
        self.items.tier = Some(Tier::new(device, self.items.shard_bytes()).into());
    }

    pub fn lower(&mut self) -> Lower<'_> {
        Lower { items: &mut self.items, reclaimer: &mut self.reclaimer }
    }

    /// Its fresh pages will come from the address range of this NUMA node.
    pub fn join_node(&self, node: usize) {
        self.items.pool.join(self.items.shard, node);
    }

    /// Runs one operation. With `can_wait`, a shard that is out of memory asks another for pages,
    /// and one that has much to evict does so over several calls.
    #[inline]
    pub fn execute(
        &mut self,
        key: Key,
        op: &Op,
        value: &[u8],
        can_wait: bool,
    ) -> Result<Done, Starved> {
        let patience = if can_wait { Patience::ForPages } else { Patience::None };
        self.execute_with(key, op, Content { value, ..Content::default() }, patience)
    }

    #[inline]
    pub fn execute_with(
        &mut self,
        key: Key,
        op: &Op,
        Content { value, tags, reservation }: Content,
        patience: Patience,
    ) -> Result<Done, Starved> {
        let (mut value, mut value_bytes) = (Value { tags, ..Value::of(value) }, value.len());
        if let Some(reservation) = reservation {
            assert!(reservation.unfilled.is_empty() && reservation.front_bytes == value_bytes);
            let item = self.items.item(reservation.pin.0);
            Cursor::over(&item).write(&mut self.items.arena, std::mem::take(&mut value.front));
            (value.reserved, value_bytes) = (Some(item.slot), item.value_bytes as usize);
        }
        loop {
            let mut need = match Operation::on(&mut self.items, key).run(op, value, value_bytes) {
                Ok(done) => return Ok(done),
                Err(need) => need,
            };
            if matches!(op, Op::Put(put) if put.mode == PutMode::Set) {
                need.keep = None;
            }
            if !self.find_room(&need, patience)? {
                return Ok(Operation::on(&mut self.items, key).give_up(op, value_bytes));
            }
        }
    }

    /// A place for the value of a put, which has yet to come. A refusal is the put's outcome.
    pub fn reserve(
        &mut self,
        (key, put): (Key, &Put),
        (value_bytes, tags): (usize, &[u8]),
        patience: Patience,
    ) -> Result<Result<Reservation, Outcome>, Starved> {
        loop {
            let meta = self.items.validity.meta_for(put);
            let need = match set_aside(&mut self.items, key, meta, (value_bytes, tags)) {
                Ok(reservation) => return Ok(Ok(reservation)),
                Err(need) => need,
            };
            let needed = (put.mode != PutMode::Set).then(|| self.items.find_live(key)).flatten();
            if !self.find_room(&Need { keep: needed.map(|old| old.slot), ..need }, patience)? {
                let operation = Operation::on(&mut self.items, key);
                return Ok(Err(operation.give_up(&Op::Put(*put), value_bytes).0));
            }
        }
    }

    /// Returns whether there is room now.
    fn find_room(&mut self, need: &Need, patience: Patience) -> Result<bool, Starved> {
        if need.is_hopeless(&self.items) {
            return Ok(false);
        }
        let can_wait = patience != Patience::None;
        let steps = if can_wait { STEPS_PER_TURN } else { usize::MAX };
        match self.reclaimer.make_room(&mut self.items, need, steps) {
            Room::Made => Ok(true),
            Room::Unfinished => Err(Starved { donor: self.items.shard, awaits_loans: false }),
            Room::Lacking if can_wait => {
                self.balance.plead(&self.items, need, patience).map_or(Ok(false), Err)
            }
            Room::Lacking => Ok(false),
        }
    }

    /// A plain set, if there is room or the shard can make it. Otherwise [`Self::execute`] must
    /// take over.
    #[inline(always)]
    pub fn try_set(&mut self, key: Key, put: &Put, bytes: &[u8]) -> bool {
        let meta = self.items.validity.meta_for(put);
        if !try_overwrite(&mut self.items, key, meta, bytes) && !self.try_write(key, put, bytes) {
            return false;
        }
        let tally = &mut self.items.tally;
        tally.bump(Counter::TotalItems);
        tally.bump_for(item_size(key.bytes.len(), bytes.len(), put.flags), Counter::CmdSet);
        true
    }

    #[inline(never)]
    fn try_write(&mut self, key: Key, put: &Put, bytes: &[u8]) -> bool {
        let Self { items, reclaimer, .. } = self;
        let meta = items.validity.meta_for(put);
        loop {
            let old = items.find_live(key);
            let Err(need) = Value::of(bytes).write_inline(items, key, old.as_ref(), meta) else {
                return true;
            };
            if reclaimer.make_room(items, &Need { keep: None, ..need }, STEPS_PER_TURN)
                != Room::Made
            {
                return false;
            }
        }
    }

    /// Lets an invalidation be [within](Invalidation::within) the keys of some of these rules.
    pub fn scope_invalidations(&mut self, rules: Arc<Rules>) {
        self.items.validity.scope_invalidations(rules);
    }

    pub fn invalidate(&mut self, invalidation: Invalidation) {
        let (shard_bytes, pages_end) = (self.items.shard_bytes(), self.items.arena.page_ids().end);
        let steps = self.items.validity.invalidate(invalidation, shard_bytes, pages_end);
        (0..steps).for_each(|_| _ = self.reclaimer.purge_step(&mut self.items));
    }

    /// `starved` says that an operation waits for pages.
    pub fn upkeep(&mut self, starved: bool) -> Upkeep {
        let Self { items, reclaimer, balance } = self;
        let mut upkeep = Upkeep::default();
        let mut cost = 0;
        while cost < SWEEP_COST_PER_ROUND && is_sweep_due(items) {
            cost += reclaimer.sweep_step(items);
        }
        while cost < PURGE_COST_PER_ROUND && items.validity.is_purge_due() {
            cost += reclaimer.purge_step(items);
        }
        if let Some(plea) = items.pool.plea_to(items.shard) {
            // Of two starved shards the lower goes first, or they would rob each other for ever.
            let is_outranked = starved && plea.from > items.shard;
            let pages = if is_outranked { 0 } else { donate(items, reclaimer, plea) };
            items.pool.update_plea(items.shard, Plea { pages, ..plea });
            upkeep.unfinished = pages > 0;
            upkeep.wake[0] = (!is_outranked).then_some(plea.from);
        }
        if !starved {
            upkeep.unfinished |= items.pool.is_shrinking() && repay(items, reclaimer);
            items.index.start_shrinking_if_sparse();
            if items.index.is_resizing()
                && reclaimer.make_room(items, &Need::ENTRY, usize::MAX) == Room::Made
            {
                resize_index(items, RESIZE_STEPS_PER_ROUND);
                upkeep.unfinished = true;
            }
        }
        upkeep.wake[1] = balance.tell_pool(items, starved);
        upkeep.unfinished |= is_sweep_due(items) || items.validity.is_purge_due();
        upkeep
    }

    /// The part of the upkeep that cannot wait for the shard's owner, and that takes no time.
    #[inline]
    pub fn upkeep_as_guest(&mut self, starved: bool) -> Upkeep {
        let Self { items, balance, .. } = self;
        items.index.start_shrinking_if_sparse();
        let wake = [None, balance.tell_pool(items, starved)];
        let has_debt = items.pool.is_shrinking()
            && (items.pool.is_owed_by(items.held_pages() - items.arena.pinned_pages())
                || items.pool.has_surplus());
        Upkeep { unfinished: has_debt || self.has_plea() || self.items.index.is_resizing(), wake }
    }

    /// The server second at which upkeep next has work.
    pub fn upkeep_due_at(&self) -> u32 {
        let Items { sweep, validity, tier, .. } = &self.items;
        let due_at =
            sweep.due_at().min(validity.delayed_flush().0).min(validity.invalidations().due_at());
        tier.as_ref().map_or(due_at, |tier| due_at.min(tier.due_at(validity.now())))
    }

    pub fn has_plea(&self) -> bool {
        self.items.pool.plea_to(self.items.shard).is_some()
    }

    pub fn export(&self) -> Export<'_> {
        Export { items: &self.items }
    }

    #[inline]
    pub fn import(&mut self) -> Import<'_> {
        Import {
            items: &mut self.items,
            balance: &mut self.balance,
            reclaimer: &mut self.reclaimer,
        }
    }

    /// Whether an operation on the key should be followed by [`Self::note_for_curve`].
    #[inline(always)]
    pub fn is_sampled(&self, hash: u64) -> bool {
        self.items.curve.is_sampled(hash)
    }

    /// Plays an operation on a sampled key, which has just run.
    pub fn note_for_curve(&mut self, key: Key, op: &Op, outcome: &Outcome) {
        let items = &mut self.items;
        let size = (items.pool.limit_bytes(), items.pool.shards());
        let slot = items.index.find(key.hash, |slot| items.key_of(slot) == key.bytes);
        let held = slot.map(|slot| items.item(slot)).map(|item| Held {
            bytes: key.bytes.len() + item.whole_bytes() as usize,
            deadline: item.meta.deadline,
            is_trusted: items.eviction.is_unasked(&items.arena, &item),
        });
        items.curve.play(key.hash, (op, outcome), held, size, items.validity.clock());
    }

    pub fn curve_report(&mut self) -> CurveReport {
        self.items.curve.report(&self.items.tally)
    }

    /// For a benchmark too short to bring it about.
    pub fn halve_sample_rate(&mut self) {
        self.items.curve.lower_rate(4);
    }

    pub fn reset_stats(&mut self) {
        self.items.tally.reset();
        self.items.eviction.adaptive().into_iter().for_each(|policy| policy.reset_score());
        self.items.curve.reset_report();
        self.items.tier.iter_mut().for_each(|tier| tier.log.counts = Default::default());
    }

    /// Whether any item is in one of the bands of this mask.
    pub fn holds_bands(&self, mask: u64) -> bool {
        let mut bands = self.items.tally.bands.iter().enumerate();
        bands.any(|(id, band)| band.items > 0 && mask >> id & 1 != 0)
    }

    /// Brings the ages in the tally up to date.
    pub fn measure_ages(&mut self) {
        let items = &mut self.items;
        let slots = ages::sample(&items.arena, items.index.len());
        let held = slots.filter(|&slot| items.arena.is_in_use(slot) && !items.pins.is_orphan(slot));
        let live: Vec<_> = held.map(|it| items.item(it)).filter(|it| !items.is_dead(it)).collect();
        let (order, now) = ((&items.arena, &items.eviction), items.validity.now());
        ages::note(&mut items.tally, order, live.into_iter(), now);
    }

    pub fn gauges(&self) -> ShardGauges {
        let items = &self.items;
        let page_bytes = items.pool.geometry.page_bytes as u64;
        let (hits_over_lru, departs_from_lru) = items.eviction.score();
        ShardGauges {
            hits_over_lru,
            learning_shards: departs_from_lru.into(),
            items: items.index.len() as u64,
            invalidations: items.validity.invalidations().len() as u64,
            index_bytes: (items.index.pages() + items.eviction.pages()) as u64 * page_bytes,
            index_capacity: items.index.capacity() as u64,
            indexes_resizing: items.index.is_resizing().into(),
            slab_bytes: (items.arena.pages_in_use() + items.arena.spare.len()) as u64 * page_bytes,
        }
    }

    /// Panics if an invariant is broken.
    pub fn check(&self) {
        check::check(&self.items);
    }

    /// Whether any item is on loan, or any page still counts as pinned.
    pub fn has_pins(&self) -> bool {
        self.items.pins.len() > 0 || self.items.arena.pinned_pages() > 0
    }

    /// Whether a purge is under way that too many records started before its time.
    pub fn has_forced_purge(&self) -> bool {
        let invalidations = self.items.validity.invalidations();
        invalidations.is_purging() && self.items.validity.now() < invalidations.rests_until
    }
}
