//! Finding memory: from the pool, from dead items, by packing a class, and last by evicting.

use super::arena::{PAGES_MAX, PageId, Slot};
use super::chain::{NEXT_AT, PREVIOUS_AT};
use super::classes::Plan;
use super::item::{self, Item, mark};
use super::state::Store;
use crate::protocol::time::Deadline;
use crate::stats::Counter;

/// Bounds the search for dead items before one write, in the units of `sweep_step`.
pub const SWEEP_COST_PER_WRITE: usize = 8192;

/// Evictions and page moves for one write before its core may do something else.
pub const STEPS_PER_TURN: usize = 512;

#[derive(PartialEq)]
pub enum Room {
    Made,
    /// The steps ran out. The pages freed so far are kept.
    Unfinished,
    Lacking,
}

/// What a write needs before it can go ahead.
#[derive(Clone, Copy)]
pub struct Need {
    pub plan: Option<Plan>,
    /// A place in the index and in the eviction order.
    pub entry: bool,
    /// The item being replaced, which the write still has to read.
    pub keep: Option<Slot>,
}

impl Need {
    pub const ENTRY: Self = Self { plan: None, entry: true, keep: None };
}

impl Store {
    #[inline]
    pub(super) fn has_room(&self, need: &Need) -> bool {
        self.missing_pages(need) == 0 && !(need.entry && self.entry_wants_page())
    }

    #[inline]
    fn entry_wants_page(&self) -> bool {
        self.index.wants_page() || self.eviction.wants_page()
    }

    #[inline]
    pub(super) fn missing_pages(&self, need: &Need) -> usize {
        let Some(plan) = &need.plan else { return 0 };
        let mut pages = usize::from(!self.arena.has_free_slot(plan.head));
        if plan.is_chained() {
            let fractions = self.pool.geometry.fraction_classes(plan);
            pages += plan.whole_pages as usize;
            pages += fractions.filter(|&class| !self.arena.has_free_slot(class)).count();
        }
        pages.saturating_sub(self.arena.spare.len())
    }

    /// Old and new version would take nearly all memory, so evicting for them is not worth it.
    pub(super) fn is_hopeless(&self, need: &Need) -> bool {
        let kept_bytes = need.keep.map_or(0, |slot| self.item(slot).value_bytes as usize);
        let new_bytes =
            need.plan.map_or(0, |plan| plan.whole_pages as usize) * self.pool.geometry.page_bytes;
        kept_bytes + new_bytes > self.pool.limit_bytes() / 8 * 7
    }

    pub(super) fn make_room(&mut self, need: &Need, mut steps_left: usize) -> Room {
        let mut sweep_budget = SWEEP_COST_PER_WRITE;
        let pin = need.keep.map(|slot| self.pin(&self.item(slot)));
        let mut room = Room::Made;
        while room == Room::Made && !self.has_room(need) {
            if steps_left == 0 {
                room = Room::Unfinished;
            } else if !(need.entry && self.give_page_to_entry() || self.draw_page()) {
                let effort_before = self.extra_effort();
                if !self.free_something(&mut sweep_budget) {
                    room = Room::Lacking;
                }
                steps_left = steps_left.saturating_sub(1 + self.extra_effort() - effort_before);
            }
        }
        pin.into_iter().for_each(|pin| self.unpin(pin));
        room
    }

    /// So far, in evictions: emptying a page is worth some dozens, and a long search for a victim two.
    #[inline]
    fn extra_effort(&mut self) -> usize {
        let searches = self.eviction.adaptive().map_or(0, |policy| policy.long_searches());
        64 * self.tally.unbanded().get(Counter::SlabsMoved) as usize + 2 * searches
    }

    pub(super) fn held_pages(&self) -> usize {
        self.arena.pages_in_use()
            + self.arena.spare.len()
            + self.index.pages()
            + self.eviction.pages()
    }

    /// Gives a spare page to the index or the eviction order, if there is one and they want it.
    #[inline]
    pub(super) fn give_page_to_entry(&mut self) -> bool {
        let Some(page) = self.entry_wants_page().then(|| self.arena.spare.pop()).flatten() else {
            return false;
        };
        if self.index.wants_page() {
            self.index.add_page(page)
        } else {
            self.eviction.add_page(page)
        }
        true
    }

    pub(super) fn draw_page(&mut self) -> bool {
        let page = (self.held_pages() < PAGES_MAX).then(|| self.pool.take(self.shard)).flatten();
        page.map(|page| self.arena.spare.push(page)).is_some()
    }

    /// Frees a page or some slots, the least painful way. Returns false if nothing can go.
    pub(super) fn free_something(&mut self, sweep_budget: &mut usize) -> bool {
        if let Some(page) = self.arena.start_emptying() {
            self.empty_page(page);
            true
        } else if *sweep_budget > 0 && self.is_sweep_due() {
            *sweep_budget = sweep_budget.saturating_sub(self.sweep_step());
            true
        } else if *sweep_budget > 0
            && (self.is_purge_due() || !self.settings.evicts && self.invalidations.len() > 0)
        {
            *sweep_budget = sweep_budget.saturating_sub(self.purge_step());
            true
        } else {
            self.settings.evicts && self.evict()
        }
    }

    fn evict(&mut self) -> bool {
        let Some(slot) = self.eviction.victim(&mut self.arena, self.pins.len()) else {
            return false;
        };
        if let Some(upcoming) = self.eviction.upcoming_victim(&self.arena) {
            let hash = self.hash(self.key_of(upcoming));
            self.index.prefetch(hash);
            self.eviction.prefetch_history(hash);
        }
        let (item, hash) = (self.item(slot), self.hash(self.key_of(slot)));
        if self.is_dead(&item) {
            self.reclaim(&item, hash);
        } else {
            self.note_eviction(&item);
            let is_early = self.eviction.evicted(&mut self.arena, &item, hash);
            self.tally.add(Counter::EvictedEarly, is_early.into());
            self.index.remove(hash, slot);
            self.discard(&item);
        }
        true
    }

    fn note_eviction(&mut self, item: &Item) {
        self.demand.has_evicted = true;
        let idle_secs = item::idle_secs(self.arena.bytes(item.slot), self.clock.secs);
        let band = self.tally.band(item.size());
        band.evicted_idle_secs = idle_secs;
        band.counters.add(Counter::Evictions, 1);
        band.counters.add(Counter::EvictedUnfetched, (item.meta.marks & mark::FETCHED == 0).into());
        band.counters.add(Counter::EvictedNonzero, (item.meta.deadline != Deadline::NEVER).into());
        if self.evicted.is_some() {
            let record = (self.key_of(item.slot).to_vec(), self.describe_fully(item));
            self.evicted.get_or_insert_default().push(record);
        }
    }

    /// Moves a page's contents into the free slots of its class, so that any class can have it.
    fn empty_page(&mut self, page: PageId) {
        let holds_chunks = !self.arena.page_holds_items(page);
        let slots = (0..self.arena.carved_slots(page)).map(|index| Slot::new(page, index));
        let mut moving = std::mem::take(&mut self.doomed);
        for slot in slots.filter(|&slot| self.arena.is_in_use(slot)) {
            let hash = if holds_chunks { 0 } else { self.hash(self.key_of(slot)) };
            self.index.prefetch(hash);
            moving.push((slot, hash));
        }
        for (slot, hash) in &mut moving {
            let (from, to, hash) = (*slot, self.arena.copy_out(*slot), *hash);
            *slot = to;
            let next_chunk = if holds_chunks {
                self.relink_chunk(to)
            } else {
                self.index.replace(hash, from, to);
                self.eviction.moved(&mut self.arena, to);
                self.sweep.inherit(page, to.page(), self.clock.secs);
                self.item(to).first_chunk
            };
            if let Some(chunk) = next_chunk.some() {
                self.arena.set_link(chunk, PREVIOUS_AT, to);
            }
        }
        self.arena.retire(page);
        // A dead item must not get behind the purge, which then drops the record of its death.
        if self.invalidations.is_purging() && !holds_chunks {
            for &(slot, hash) in &moving {
                let item = self.item(slot);
                if self.is_dead(&item) {
                    self.reclaim(&item, hash);
                }
            }
        }
        moving.clear();
        self.doomed = moving;
        self.tally.bump(Counter::SlabsMoved);
    }

    /// Points what precedes a moved chunk at it, and returns what follows it.
    fn relink_chunk(&mut self, chunk: Slot) -> Slot {
        let previous = self.arena.link(chunk, PREVIOUS_AT);
        let link_at = if !self.arena.page_holds_items(previous.page()) {
            NEXT_AT
        } else {
            self.item(previous).chain_field_at.into()
        };
        self.arena.set_link(previous, link_at, chunk);
        self.arena.link(chunk, NEXT_AT)
    }
}
