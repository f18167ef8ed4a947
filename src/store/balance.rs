//! Pages between shards: to one that is starved, to one that turns over faster than another,
//! and back to the pool after the limit was lowered.

use super::arena::PAGES_MAX;
use super::items::Items;
use super::pool::Plea;
use super::reclaim::{Reclaimer, SWEEP_COST_PER_WRITE};
use super::room::Need;

const REMOVALS_PER_ROUND: usize = 256;
/// A shard compares itself with the others each time it has written this part of its pages.
const DEMAND_STEP_DIVISOR: usize = 64;
const DEMAND_STEP_PAGES_MAX: usize = 64;

/// Empty pages that a shard keeps from the pool.
const SPARE_PAGES_MAX: usize = 2;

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

#[derive(Default)]
pub struct Balance {
    /// What the pool was last told: pages that could be lent, and pinned ones.
    published_pages: [u32; 2],
}

impl Balance {
    /// Asks another shard for what [`Reclaimer::make_room`] could not find.
    pub fn plead(&mut self, items: &Items, need: &Need, patience: Patience) -> Option<Starved> {
        let pages = need.missing_pages(items).max(1) as u32;
        let can_address = items.held_pages() + (pages as usize) < PAGES_MAX;
        let plea = Some(Plea { from: items.shard, pages }).filter(|_| can_address)?;
        let donor = items.pool.plead_with_richest(plea);
        self.publish_lendable(items);
        let awaits_loans = donor.is_none()
            && patience == Patience::ForLoans
            && items.pool.pinned_bytes() + items.pool.borrowed_bytes()
                > items.pool.limit_bytes() / 2;
        (donor.is_some() || awaits_loans)
            .then(|| Starved { donor: donor.unwrap_or(items.shard), awaits_loans })
    }

    /// Returns a shard that was asked for pages.
    #[inline]
    pub fn tell_pool(&mut self, items: &mut Items, starved: bool) -> Option<usize> {
        while !starved && items.arena.spare.len() > SPARE_PAGES_MAX {
            items
                .arena
                .spare
                .pop()
                .into_iter()
                .for_each(|it| items.pool.give_back(items.shard, it));
        }
        self.publish_lendable(items);
        rebalance(items)
    }

    pub fn publish_lendable(&mut self, items: &Items) {
        let unpinned = items.arena.pages_in_use() - items.arena.pinned_pages();
        let lendable = items.arena.spare.len() + if items.settings.evicts { unpinned } else { 0 };
        let pages = [lendable as u32, items.arena.pinned_pages() as u32];
        if std::mem::replace(&mut self.published_pages, pages) != pages {
            items.pool.publish(items.shard, pages);
        }
    }
}

/// Asks for as many pages as were just written, so memory moves at the pace of the traffic.
/// Returns the shard to wake.
#[inline]
fn rebalance(items: &mut Items) -> Option<usize> {
    let pages = items.demand.inserted_bytes >> items.pool.geometry.page_bytes.ilog2();
    if pages == 0 || pages < (items.held_pages() / DEMAND_STEP_DIVISOR).min(DEMAND_STEP_PAGES_MAX) {
        return None;
    }
    let has_evicted = std::mem::take(&mut items.demand).has_evicted;
    items.pool.note_demand(items.shard, pages);
    let plea = Plea { from: items.shard, pages: pages as u32 };
    has_evicted.then(|| items.pool.plead_with_calmest(plea)).flatten()
}

/// Returns how many pages are still to give.
pub fn donate(items: &mut Items, reclaimer: &mut Reclaimer, plea: Plea) -> u32 {
    let mut left = plea.pages;
    let mut sweep_budget = SWEEP_COST_PER_WRITE;
    for _ in 0..REMOVALS_PER_ROUND {
        if left == 0 {
            break;
        } else if let Some(page) = items.arena.spare.pop() {
            items.pool.grant(plea.from, page);
            left -= 1;
        } else if !reclaimer.free_something(items, &mut sweep_budget) {
            return 0;
        }
    }
    left
}

/// After the limit was lowered or buffers have borrowed, gives up pages down to a fair share. True if more remain.
/// It keeps its spare pages, without which the index could not shrink.
pub fn repay(items: &mut Items, reclaimer: &mut Reclaimer) -> bool {
    let mut sweep_budget = SWEEP_COST_PER_WRITE;
    for _ in 0..REMOVALS_PER_ROUND {
        if !items.pool.is_owed_by(items.held_pages() - items.arena.pinned_pages()) {
            return items.pool.release_surplus();
        } else if items.arena.spare.len() > SPARE_PAGES_MAX
            && let Some(page) = items.arena.spare.pop()
        {
            items.pool.give_back(items.shard, page);
        } else if !reclaimer.free_something(items, &mut sweep_budget) {
            return items.pool.release_surplus();
        }
    }
    items.pool.release_surplus();
    true
}
