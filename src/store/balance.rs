//! Pages between shards: to one that is starved, to one that turns over faster than another,
//! and back to the pool after the limit was lowered.

use super::arena::PAGES_MAX;
use super::pool::Plea;
use super::room::{Need, SWEEP_COST_PER_WRITE};
use super::state::Store;

const REMOVALS_PER_ROUND: usize = 256;
/// A shard compares itself with the others each time it has written this part of its pages.
const DEMAND_STEP_DIVISOR: usize = 64;
const DEMAND_STEP_PAGES_MAX: usize = 64;

/// Empty pages that a shard keeps from the pool.
pub const SPARE_PAGES_MAX: usize = 2;

/// How far a write that lacks room may wait, rather than fail.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Patience {
    None,
    /// For its own evictions over several calls, and for another shard's.
    ForPages,
    /// Also for items on loan to come back.
    ForLoans,
}

/// The shard has no room yet. The operation changed nothing and can be repeated.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Starved {
    /// The shard that was asked for pages, and must be woken. If it is the shard itself, the
    /// operation can go on at once.
    pub donor: usize,
    /// No shard has anything to give until items on loan come back.
    pub awaits_loans: bool,
}

impl Store {
    /// Asks another shard for what [`Self::make_room`] could not find.
    pub(super) fn plead(&mut self, need: &Need, patience: Patience) -> Option<Starved> {
        let pages = self.missing_pages(need).max(1) as u32;
        let can_address = self.held_pages() + (pages as usize) < PAGES_MAX;
        let plea = Some(Plea { from: self.shard, pages }).filter(|_| can_address)?;
        let donor = self.pool.plead_with_richest(plea);
        self.publish_lendable();
        let awaits_loans = donor.is_none()
            && patience == Patience::ForLoans
            && self.pool.pinned_bytes() + self.pool.borrowed_bytes() > self.pool.limit_bytes() / 2;
        (donor.is_some() || awaits_loans)
            .then(|| Starved { donor: donor.unwrap_or(self.shard), awaits_loans })
    }

    /// Asks for as many pages as were just written, so memory moves at the pace of the traffic.
    /// Returns the shard to wake.
    #[inline]
    pub(super) fn rebalance(&mut self) -> Option<usize> {
        let pages = self.demand.inserted_bytes >> self.pool.geometry.page_bytes.ilog2();
        if pages == 0
            || pages < (self.held_pages() / DEMAND_STEP_DIVISOR).min(DEMAND_STEP_PAGES_MAX)
        {
            return None;
        }
        let has_evicted = std::mem::take(&mut self.demand).has_evicted;
        self.pool.note_demand(self.shard, pages);
        let plea = Plea { from: self.shard, pages: pages as u32 };
        has_evicted.then(|| self.pool.plead_with_calmest(plea)).flatten()
    }

    /// Returns how many pages are still to give.
    pub(super) fn donate(&mut self, plea: Plea) -> u32 {
        let mut left = plea.pages;
        let mut sweep_budget = SWEEP_COST_PER_WRITE;
        for _ in 0..REMOVALS_PER_ROUND {
            if left == 0 {
                break;
            } else if let Some(page) = self.arena.spare.pop() {
                self.pool.grant(plea.from, page);
                left -= 1;
            } else if !self.free_something(&mut sweep_budget) {
                return 0;
            }
        }
        left
    }

    /// After the limit was lowered or buffers have borrowed, gives up pages down to a fair share. True if more remain.
    /// It keeps its spare pages, without which the index could not shrink.
    pub(super) fn repay(&mut self) -> bool {
        let mut sweep_budget = SWEEP_COST_PER_WRITE;
        for _ in 0..REMOVALS_PER_ROUND {
            if !self.pool.is_owed_by(self.held_pages() - self.arena.pinned_pages()) {
                return self.pool.release_surplus();
            } else if self.arena.spare.len() > SPARE_PAGES_MAX
                && let Some(page) = self.arena.spare.pop()
            {
                self.pool.give_back(self.shard, page);
            } else if !self.free_something(&mut sweep_budget) {
                return self.pool.release_surplus();
            }
        }
        self.pool.release_surplus();
        true
    }

    pub(super) fn publish_lendable(&mut self) {
        let unpinned = self.arena.pages_in_use() - self.arena.pinned_pages();
        let lendable = self.arena.spare.len() + if self.settings.evicts { unpinned } else { 0 };
        let pages = [lendable as u32, self.arena.pinned_pages() as u32];
        if std::mem::replace(&mut self.published_pages, pages) != pages {
            self.pool.publish(self.shard, pages);
        }
    }

    pub fn has_plea(&self) -> bool {
        self.pool.plea_to(self.shard).is_some()
    }
}
