//! The store frees the expired and flushed items of each page that the sweep comes to.

use super::arena::{PageId, Slot};
use super::item::{self, HEADER_BYTES, mark};
use super::state::Store;
use super::sweep::STRIDE_PAGES;
use crate::stats::Counter;

impl Store {
    #[inline]
    pub(super) fn is_sweep_due(&self) -> bool {
        self.sweep.due_at() <= self.clock.secs
    }

    /// Sweeps at most one page. Returns its cost, in items looked at and ten times those removed.
    pub(super) fn sweep_step(&mut self) -> usize {
        self.sweep.next_page(self.clock.secs).map_or(STRIDE_PAGES / 8, |page| self.sweep_page(page))
    }

    pub(super) fn sweep_page(&mut self, page: PageId) -> usize {
        const STEP_COST: usize = 16;
        let now = self.clock.secs;
        if !self.arena.page_holds_items(page) {
            return 1;
        }
        let mut cost = STEP_COST;
        let mut dead = std::mem::take(&mut self.doomed);
        let mut first_deadline = None;
        for slot in (0..self.arena.carved_slots(page)).map(|index| Slot::new(page, index)) {
            if !self.arena.is_in_use(slot) {
                continue;
            }
            cost += 1;
            let item = self.item(slot);
            let meta = item.meta;
            if meta.marks & mark::PINNED != 0 && self.pins.is_orphan(slot) {
                continue;
            } else if self.is_dead(&item) {
                let hash = self.hash(self.key_of(slot));
                self.index.prefetch(hash);
                dead.push((slot, hash));
            } else {
                first_deadline = Some(meta.deadline.min(first_deadline.unwrap_or_default()));
                item::age_access(self.arena.bytes_mut(slot, 0..HEADER_BYTES), now);
            }
        }
        self.tally.add(Counter::CrawlerItemsChecked, (cost - STEP_COST) as u64);
        cost += (cost - STEP_COST) * self.invalidations.check_cost() / 2;
        if let Some(deadline) = first_deadline {
            self.sweep.schedule(page, deadline, now);
        }
        for (slot, hash) in dead.drain(..) {
            let item = self.item(slot);
            cost += 10 + item.value_bytes as usize / self.pool.geometry.page_bytes;
            self.tally.bump_for(item.size(), Counter::CrawlerReclaimed);
            self.reclaim(&item, hash);
        }
        self.doomed = dead;
        cost
    }

    pub(super) fn reclaim(&mut self, item: &item::Item, hash: u64) {
        self.tally.bump_for(item.size(), Counter::Reclaimed);
        if item.meta.marks & mark::FETCHED == 0 {
            self.tally.bump_for(item.size(), Counter::ExpiredUnfetched);
        }
        self.curve.forget(hash);
        self.remove(item, hash);
    }
}
