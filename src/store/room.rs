//! Finding memory: from the pool, from dead items, by packing a class, by evicting, and last
//! from another shard. Also the upkeep that runs between batches.

use super::Store;
use super::arena::{PAGES_MAX, PageId, Slot};
use super::chain::{NEXT_AT, PREVIOUS_AT};
use super::classes::Plan;
use super::item::{self, Item, mark};
use super::pool::Plea;
use crate::protocol::time::Deadline;
use crate::stats::Counter;

/// Empty pages that a shard keeps from the pool.
const SPARE_PAGES_MAX: usize = 2;
/// Bounds the search for dead items before one write, in the units of `sweep_step`.
const SWEEP_COST_PER_WRITE: usize = 8192;
/// These bound one round of upkeep.
const SWEEP_COST_PER_ROUND: usize = 4096;
const RESIZE_STEPS_PER_ROUND: usize = 64;
const REMOVALS_PER_ROUND: usize = 512;

/// What a write needs before it can go ahead.
#[derive(Clone, Copy)]
pub struct Need {
    pub plan: Option<Plan>,
    /// A place in the index.
    pub entry: bool,
    /// The item being replaced, which the write still has to read.
    pub keep: Option<Slot>,
}

/// The shard has nothing left to evict. The operation changed nothing and can be repeated.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Starved {
    /// The shard that was asked for pages, and must be woken.
    pub donor: usize,
}

/// What a round of upkeep leaves for the caller.
#[derive(Debug, Default)]
pub struct Upkeep {
    /// Another round should follow soon.
    pub unfinished: bool,
    /// A shard that was given pages, or asked for them.
    pub wake: Option<usize>,
}

impl Store {
    #[inline]
    pub(super) fn has_room(&self, need: &Need) -> bool {
        self.missing_pages(need) == 0 && !(need.entry && self.index.wants_page())
    }

    #[inline]
    fn missing_pages(&self, need: &Need) -> usize {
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

    /// Returns whether the need is met.
    pub(super) fn make_room(&mut self, need: &Need) -> bool {
        let mut sweep_budget = SWEEP_COST_PER_WRITE;
        let pin = need.keep.map(|slot| self.pin(&self.item(slot)));
        let mut is_met = true;
        while is_met && !self.has_room(need) {
            if let Some(page) = self.arena.spare.pop_if(|_| need.entry && self.index.wants_page()) {
                self.index.add_page(page);
            } else {
                is_met = self.draw_page() || self.free_something(&mut sweep_budget);
            }
        }
        pin.into_iter().for_each(|pin| self.unpin(pin));
        is_met
    }

    /// Asks another shard for what [`Self::make_room`] could not find.
    pub(super) fn plead(&mut self, need: &Need) -> Option<Starved> {
        let pages = self.missing_pages(need).max(1) as u32;
        let can_address = self.held_pages() + (pages as usize) < PAGES_MAX;
        let plea = Some(Plea { from: self.shard, pages }).filter(|_| can_address)?;
        self.pool.plead_with_richest(plea).map(|donor| Starved { donor })
    }

    fn held_pages(&self) -> usize {
        self.arena.pages_in_use() + self.arena.spare.len() + self.index.pages()
    }

    fn draw_page(&mut self) -> bool {
        let page = (self.held_pages() < PAGES_MAX).then(|| self.pool.take(self.shard)).flatten();
        page.map(|page| self.arena.spare.push(page)).is_some()
    }

    /// Frees a page or some slots, the least painful way. Returns false if nothing can go.
    fn free_something(&mut self, sweep_budget: &mut usize) -> bool {
        if let Some(page) = self.arena.start_emptying() {
            self.empty_page(page);
            true
        } else if *sweep_budget > 0 && self.is_sweep_due() {
            *sweep_budget = sweep_budget.saturating_sub(self.sweep_step());
            true
        } else {
            self.settings.evicts && self.evict()
        }
    }

    fn evict(&mut self) -> bool {
        for _ in 0..=self.pins.len() {
            let Some(slot) = self.eviction.victim() else { break };
            let item = self.item(slot);
            if item.meta.marks & mark::PINNED != 0 {
                self.eviction.used(&mut self.arena, slot);
                continue;
            }
            let hash = self.hash(self.key_of(slot));
            if self.is_dead(&item.meta) {
                self.reclaim(&item, hash);
                return true;
            }
            self.note_eviction(&item);
            self.remove(&item, hash);
            return true;
        }
        false
    }

    fn note_eviction(&mut self, item: &Item) {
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
        let holds_chunks = self.pool.geometry.holds_chunks(self.arena.class(page));
        let slots = (0..self.arena.carved_slots(page)).map(|index| Slot::new(page, index));
        let mut moving = std::mem::take(&mut self.doomed);
        for slot in slots.filter(|&slot| self.arena.is_in_use(slot)) {
            let hash = if holds_chunks { 0 } else { self.hash(self.key_of(slot)) };
            self.index.prefetch(hash);
            moving.push((slot, hash));
        }
        for (from, hash) in moving.drain(..) {
            let to = self.arena.copy_out(from);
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
        self.doomed = moving;
        self.arena.retire(page);
        self.tally.bump(Counter::SlabsMoved);
    }

    /// Points what precedes a moved chunk at it, and returns what follows it.
    fn relink_chunk(&mut self, chunk: Slot) -> Slot {
        let previous = self.arena.link(chunk, PREVIOUS_AT);
        let link_at = if self.pool.geometry.holds_chunks(self.arena.class(previous.page())) {
            NEXT_AT
        } else {
            self.item(previous).chain_field_at.into()
        };
        self.arena.set_link(previous, link_at, chunk);
        self.arena.link(chunk, NEXT_AT)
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

    /// One bounded round of background work. `starved` says that an operation waits for pages.
    pub fn upkeep(&mut self, starved: bool) -> Upkeep {
        let mut upkeep = Upkeep::default();
        let mut cost = 0;
        while cost < SWEEP_COST_PER_ROUND && self.is_sweep_due() {
            cost += self.sweep_step();
        }
        if let Some(plea) = self.pool.plea_to(self.shard) {
            // Of two starved shards the lower goes first, or they would rob each other for ever.
            let is_outranked = starved && plea.from > self.shard;
            let pages = if is_outranked { 0 } else { self.donate(plea) };
            self.pool.update_plea(self.shard, Plea { pages, ..plea });
            upkeep = Upkeep { unfinished: pages > 0, wake: (!is_outranked).then_some(plea.from) };
        }
        if !starved {
            upkeep.unfinished |= self.pool.is_shrinking() && self.repay();
            self.index.start_shrinking_if_sparse();
            let need = Need { plan: None, entry: true, keep: None };
            if self.index.is_resizing() && self.make_room(&need) {
                self.resize_index(RESIZE_STEPS_PER_ROUND);
                upkeep.unfinished = true;
            }
            while self.arena.spare.len() > SPARE_PAGES_MAX {
                self.arena.spare.pop().into_iter().for_each(|page| self.pool.give_back(page));
            }
        }
        let evictable = if self.settings.evicts {
            self.arena.pages_in_use() - self.arena.pinned_pages()
        } else {
            0
        };
        let lendable = evictable + self.arena.spare.len();
        if self.lendable_pages != lendable as u32 {
            self.lendable_pages = lendable as u32;
            self.pool.set_lendable(self.shard, self.lendable_pages);
        }
        upkeep.unfinished |= self.is_sweep_due();
        upkeep
    }

    /// After the limit was lowered, gives up pages down to a fair share. True if more remain.
    fn repay(&mut self) -> bool {
        let mut sweep_budget = SWEEP_COST_PER_WRITE;
        for _ in 0..REMOVALS_PER_ROUND {
            if !self.pool.is_owed_by(self.held_pages()) {
                return self.pool.release_surplus();
            } else if let Some(page) = self.arena.spare.pop() {
                self.pool.give_back(page);
            } else if !self.free_something(&mut sweep_budget) {
                return self.pool.release_surplus();
            }
        }
        self.pool.release_surplus();
        true
    }

    pub fn has_plea(&self) -> bool {
        self.pool.plea_to(self.shard).is_some()
    }

    /// The server second at which upkeep next has work.
    pub fn upkeep_due_at(&self) -> u32 {
        self.sweep.due_at().min(self.delayed_flush.0)
    }

    /// Returns how many pages are still to give.
    fn donate(&mut self, plea: Plea) -> u32 {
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
}
