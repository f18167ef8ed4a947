//! The background work between batches, a bounded round at a time.

use super::balance::SPARE_PAGES_MAX;
use super::item;
use super::pool::Plea;
use super::room::{Need, Room};
use super::state::Store;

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

impl Store {
    /// `starved` says that an operation waits for pages.
    pub fn upkeep(&mut self, starved: bool) -> Upkeep {
        let mut upkeep = Upkeep::default();
        let mut cost = 0;
        while cost < SWEEP_COST_PER_ROUND && self.is_sweep_due() {
            cost += self.sweep_step();
        }
        while cost < PURGE_COST_PER_ROUND && self.is_purge_due() {
            cost += self.purge_step();
        }
        if let Some(plea) = self.pool.plea_to(self.shard) {
            // Of two starved shards the lower goes first, or they would rob each other for ever.
            let is_outranked = starved && plea.from > self.shard;
            let pages = if is_outranked { 0 } else { self.donate(plea) };
            self.pool.update_plea(self.shard, Plea { pages, ..plea });
            upkeep.unfinished = pages > 0;
            upkeep.wake[0] = (!is_outranked).then_some(plea.from);
        }
        if !starved {
            upkeep.unfinished |= self.pool.is_shrinking() && self.repay();
            self.index.start_shrinking_if_sparse();
            if self.index.is_resizing() && self.make_room(&Need::ENTRY, usize::MAX) == Room::Made {
                self.resize_index(RESIZE_STEPS_PER_ROUND);
                upkeep.unfinished = true;
            }
        }
        upkeep.wake[1] = self.tell_pool(starved);
        upkeep.unfinished |= self.is_sweep_due() || self.is_purge_due();
        upkeep
    }

    /// The part of the upkeep that cannot wait for the shard's owner, and that takes no time.
    #[inline]
    pub fn upkeep_as_guest(&mut self, starved: bool) -> Upkeep {
        self.index.start_shrinking_if_sparse();
        let wake = [None, self.tell_pool(starved)];
        let has_debt = self.pool.is_shrinking()
            && (self.pool.is_owed_by(self.held_pages() - self.arena.pinned_pages())
                || self.pool.has_surplus());
        Upkeep { unfinished: has_debt || self.has_plea() || self.index.is_resizing(), wake }
    }

    /// Returns a shard that was asked for pages.
    #[inline]
    fn tell_pool(&mut self, starved: bool) -> Option<usize> {
        while !starved && self.arena.spare.len() > SPARE_PAGES_MAX {
            self.arena.spare.pop().into_iter().for_each(|it| self.pool.give_back(self.shard, it));
        }
        self.publish_lendable();
        self.rebalance()
    }

    /// The server second at which upkeep next has work.
    pub fn upkeep_due_at(&self) -> u32 {
        self.sweep.due_at().min(self.delayed_flush.0).min(self.invalidations.due_at())
    }

    #[inline]
    pub(super) fn is_purge_due(&self) -> bool {
        self.invalidations.due_at() <= self.clock.secs
    }

    /// Two homes for each insert end a resize before the old table is overfull.
    #[inline]
    pub(super) fn resize_index_after_insert(&mut self) {
        if self.index.is_crowded() {
            let held = self.held_pages();
            self.index.start_growing(self.index.len() * (held + self.pool.unused_share()) / held);
        }
        if self.index.is_resizing() {
            self.resize_index(2);
        }
    }

    /// Stops early if the index wants a page, which the next insert or round of upkeep finds.
    fn resize_index(&mut self, steps: usize) {
        let mut spare = std::mem::take(&mut self.arena.spare);
        for _ in 0..steps {
            if !self.index.is_resizing() || self.index.wants_page() {
                break;
            }
            self.index.upcoming_slots().for_each(|slot| self.arena.prefetch_key(slot));
            let hash_of = |slot| self.hasher.hash(item::key(self.arena.bytes(slot), self.key_at));
            self.index.step(hash_of, |page| spare.push(page));
        }
        self.arena.spare = spare;
    }
}
