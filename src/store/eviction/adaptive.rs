//! The default policy: LRU's order, until a sample of the traffic has shown a better one.
//!
//! Items have no links. Each carries a few bits of [`History`], and the [`Epochs`] give it an
//! age. The [`Learner`] finds out how often items of each history and age get read, the
//! [`Ranking`] turns that into an order, and the [`Candidates`] are items seen to be low in it.

use super::arrivals::Arrivals;
use super::candidates::Candidates;
use super::epochs::{AGE_MAX, EPOCHS_PER_FILL, Epochs};
use super::ghost::Ghost;
use super::history::{FRONT_BYTES, History};
use super::learner::{Learner, Miss};
use super::ranking::{Rank, Ranking};
use super::sample::Sighting;
use crate::protocol::time::Clock;
use crate::store::arena::{Arena, Slot};
use crate::store::item::{self, Item, MARKS_AT, mark};
use crate::store::memory::Page;

/// The search for the next victim is two runs long, and one more for each so many bytes freed.
const RUNS_MIN: usize = 2;
const BYTES_PER_RUN: u64 = 512;
/// So many searches look at some 800 slots.
const SEARCHES_MAX: usize = 16;
/// The ghost knows as many keys as the shard holds, and up to four times as many of large items.
const GHOST_FILLS_MAX: u64 = 4;
const BYTES_PER_GHOST: u64 = 256;
/// The clock's steps restate one page's ages each, and go round in this many epochs.
const ROUND_EPOCHS: u32 = 48;
/// The order departs from LRU's if this share of about so many victims went before their turn.
const EARLY_SHARE_MIN: f32 = 0.1;
const EARLY_EVICTIONS: f32 = 1024.0;

pub struct Adaptive {
    epochs: Epochs,
    arrivals: Arrivals,
    ghost: Ghost,
    learner: Learner,
    ranking: Ranking,
    candidates: Candidates,
    items: u64,
    bytes: u64,
    /// Among the arena's pages of items, the next whose ages are restated.
    next_restated: usize,
    /// A long search has found nothing better since the clock's last step.
    is_search_futile: bool,
    /// Of the recent victims.
    early_share: f32,
    /// For better victims, since the start.
    long_searches: usize,
}

#[inline(always)]
fn front(arena: &Arena, slot: Slot) -> &[u8; FRONT_BYTES] {
    arena.bytes(slot).first_chunk().expect("a slot is longer than a header")
}

#[inline(always)]
fn front_mut(arena: &mut Arena, slot: Slot) -> &mut [u8; FRONT_BYTES] {
    arena.bytes_mut(slot, 0..FRONT_BYTES).first_chunk_mut().expect("that many were asked for")
}

#[inline(always)]
fn footprint(arena: &Arena, item: &Item) -> u64 {
    arena.slot_bytes(item.slot) as u64 + u64::from(item.value_bytes - item.head_value_bytes)
}

#[inline(always)]
fn footprint_at(arena: &Arena, slot: Slot) -> u64 {
    match arena.bytes(slot) {
        bytes if item::is_chained(bytes) => {
            footprint(arena, &Item::decode(slot, bytes, FRONT_BYTES, 0))
        }
        bytes => bytes.len() as u64,
    }
}

/// The slot is in use, and not pinned.
#[inline(always)]
fn is_evictable(arena: &Arena, slot: Slot) -> bool {
    let front = front(arena, slot);
    front[0] != 0 && front[MARKS_AT] & mark::PINNED == 0
}

#[inline(always)]
fn rank(arena: &Arena, slot: Slot, epochs: &Epochs, ranking: &Ranking) -> Option<Rank> {
    let (front, history) = (front(arena, slot), History::read(front(arena, slot)));
    let age = match epochs.age(history.stamp) {
        AGE_MAX.. => epochs.great_age(front),
        age => age,
    };
    is_evictable(arena, slot).then(|| ranking.rank(history, age, footprint_at(arena, slot)))
}

pub fn is_unasked(arena: &Arena, item: &Item) -> bool {
    !History::read(front(arena, item.slot)).is_asked()
}

impl Adaptive {
    pub fn new(page_bytes: usize, shard_bytes: usize) -> Self {
        Self {
            epochs: Epochs::new(),
            arrivals: Arrivals::new(shard_bytes),
            ghost: Ghost::new(page_bytes),
            learner: Learner::new(shard_bytes),
            ranking: Ranking::new(),
            candidates: Candidates::new(),
            items: 0,
            bytes: 0,
            next_restated: 0,
            is_search_futile: false,
            early_share: 0.0,
            long_searches: 0,
        }
    }

    #[inline]
    pub fn wants_page(&self) -> bool {
        self.ghost.wants_page()
    }

    pub fn add_page(&mut self, page: Page) {
        self.ghost.add_page(page);
    }

    pub fn pages(&self) -> usize {
        self.ghost.pages()
    }

    #[inline]
    pub fn prefetch_history(&self, hash: u64) {
        self.ghost.prefetch(hash);
    }

    pub fn score(&self) -> (i64, bool) {
        (self.learner.gained_hits() as i64, self.early_share > EARLY_SHARE_MIN)
    }

    pub fn reset_score(&mut self) {
        self.learner.reset_score();
    }

    #[inline(always)]
    pub fn is_step_due(&self) -> bool {
        self.epochs.is_step_due()
    }

    /// Moves the clock on. `free_bytes` is what the shard can still draw from the pool.
    #[cold]
    pub fn step(&mut self, arena: &mut Arena, free_bytes: u64, clock: Clock) {
        let capacity = self.bytes + free_bytes + arena.reusable_bytes();
        let mean_bytes = self.bytes / self.items.max(1);
        self.epochs.set_time(clock.secs);
        let capacity_items = capacity / mean_bytes.max(1);
        self.learner.follow(capacity_items);
        let epoch = self.epochs.now();
        while self.epochs.is_step_due() {
            self.restate_ages(arena);
            self.epochs.step(capacity, (arena.item_pages().len() as u32).div_ceil(ROUND_EPOCHS));
        }
        self.ranking.follow(&self.epochs, capacity, mean_bytes, self.arrivals.flood());
        if self.epochs.now() != epoch {
            self.ranking.end_epoch(epoch, self.arrivals.end_epoch());
            self.learner.teach(&mut self.ranking, &self.epochs, clock);
        }
        self.is_search_futile = false;
        self.candidates.review(arena, |slot| rank(arena, slot, &self.epochs, &self.ranking));
    }

    fn restate_ages(&mut self, arena: &mut Arena) {
        let pages = arena.item_pages();
        self.next_restated =
            self.next_restated.min(pages.len()).checked_sub(1).unwrap_or(pages.len());
        let Some(&page) = pages.get(self.next_restated) else { return };
        for index in 0..arena.carved_slots(page) {
            self.restate_age(arena, Slot::new(page, index));
        }
    }

    /// Also for an item that has moved, which may so have missed its turn.
    #[inline]
    pub fn restate_age(&mut self, arena: &mut Arena, slot: Slot) {
        let history = History::read(front(arena, slot));
        if self.epochs.age(history.stamp) > AGE_MAX && is_evictable(arena, slot) {
            let restated = history.restamped(self.epochs.now().wrapping_sub(AGE_MAX));
            let bytes = footprint_at(arena, slot);
            self.epochs.subtract(history, bytes);
            self.epochs.add(restated, bytes);
            restated.write(front_mut(arena, slot));
        }
    }

    /// Sorts items into `parts` of about equal memory, by their last use. Part 0 has the latest.
    pub fn by_recency(&self, parts: u64) -> impl Fn(&Arena, Slot) -> usize {
        let newer_bytes = self.epochs.newer_bytes();
        move |arena, slot| {
            let age = self.epochs.age(History::read(front(arena, slot)).stamp);
            (newer_bytes[usize::from(age)] * parts / self.bytes.max(1)).min(parts - 1) as usize
        }
    }

    #[inline]
    pub fn inserted(&mut self, arena: &mut Arena, item: &Item, hash: u64) {
        let (is_asked, uses) = (self.arrivals.arrived(hash), u8::from(self.ghost.recall(hash)));
        let bytes = footprint(arena, item);
        (self.items, self.bytes) = (self.items + 1, self.bytes + bytes);
        self.epochs.count_write(bytes);
        if self.learner.follows(hash) {
            self.learner.returned(hash, bytes, &mut self.epochs);
        }
        self.stamp(arena, item, hash, History::written(uses, is_asked, self.epochs.now()));
        self.resize_ghost(arena);
    }

    /// Before an item is written over.
    #[inline(always)]
    pub fn replacing(&self, arena: &Arena, old: &Item) -> History {
        History::read(front(arena, old.slot))
    }

    /// `was_needed` says that the write would have failed without the old item.
    #[inline(always)]
    pub fn replaced(
        &mut self,
        arena: &mut Arena,
        (item, hash): (&Item, u64),
        (old, history): (&Item, History),
        was_needed: bool,
    ) {
        let changes_nothing =
            item.slot == old.slot && history.is_unread_since(self.epochs.now()) && !was_needed;
        if changes_nothing && !self.learner.follows(hash) {
            history.write(front_mut(arena, item.slot));
        } else {
            let old_bytes = footprint(arena, old);
            self.rewritten(arena, (item, hash), (old_bytes, history), was_needed);
        }
    }

    #[inline(never)]
    fn rewritten(
        &mut self,
        arena: &mut Arena,
        (item, hash): (&Item, u64),
        (old_bytes, mut history): (u64, History),
        was_needed: bool,
    ) {
        let now = self.epochs.now();
        let bytes = footprint(arena, item);
        self.bytes = self.bytes + bytes - old_bytes;
        self.epochs.subtract(history, old_bytes);
        self.epochs.count_read(if history.stamp == now { 0 } else { bytes });
        self.epochs.count_write(bytes.saturating_sub(old_bytes));
        // The value that fills a lease comes as an overwrite.
        let is_asked = history.is_asked() && history.stamp == now;
        if was_needed {
            self.arrivals.hit();
            self.note_hit(hash, history);
            history = history.used(now);
        }
        // A counter that is changed in place still counts as fetched.
        let history =
            History::written(history.uses(), is_asked, now).with_fetch_of(item.meta.marks);
        self.stamp(arena, item, hash, history);
    }

    /// An item from an earlier run, which is older than those before it.
    pub fn imported(&mut self, arena: &mut Arena, item: &Item, shard_bytes: u64) {
        let bytes = footprint(arena, item);
        let age = (self.bytes * EPOCHS_PER_FILL / shard_bytes.max(1)).min(AGE_MAX.into()) as u8;
        let stamp = self.epochs.now().wrapping_sub(age);
        (self.items, self.bytes) = (self.items + 1, self.bytes + bytes);
        let history = History::read(front(arena, item.slot)).restamped(stamp);
        history.write(front_mut(arena, item.slot));
        self.epochs.add(history, bytes);
        self.resize_ghost(arena);
    }

    /// Counts a hit, if it changes nothing about the item with this front. Else [`Self::used`] must.
    #[inline(always)]
    pub fn used_again(&mut self, front: &[u8; FRONT_BYTES]) -> bool {
        let is_settled = History::is_settled(front, self.epochs.now());
        if is_settled {
            self.arrivals.hit();
        }
        is_settled
    }

    #[inline(always)]
    pub fn used(&mut self, arena: &mut Arena, item: &Item, hash: u64) {
        let (front, now) = (front(arena, item.slot), self.epochs.now());
        if self.used_again(front) {
            return;
        }
        self.arrivals.hit();
        let (history, bytes) = (History::read(front), footprint(arena, item));
        self.epochs.subtract(history, bytes);
        self.epochs.count_read(if history.stamp == now { 0 } else { bytes });
        self.note_hit(hash, history);
        self.stamp(arena, item, hash, history.used(now));
    }

    #[inline(always)]
    fn stamp(&mut self, arena: &mut Arena, item: &Item, hash: u64, history: History) {
        let bytes = footprint(arena, item);
        history.write(front_mut(arena, item.slot));
        self.epochs.add(history, bytes);
        if self.learner.follows(hash) {
            let sighting = Sighting {
                stamp: history.stamp,
                class: history.class(),
                is_large: self.ranking.is_large(bytes),
                is_missed: false,
                deadline: item.meta.deadline,
            };
            self.learner.waits(hash, sighting);
        }
    }

    #[inline(always)]
    fn note_hit(&mut self, hash: u64, history: History) {
        if self.learner.follows(hash) {
            self.learner.hit(hash, self.epochs.age(history.stamp), &self.ranking);
        }
    }

    #[inline]
    pub fn missed(&mut self, hash: u64, miss: Miss, clock: Clock) {
        if miss != Miss::Write {
            self.arrivals.missed(hash);
        }
        if self.learner.follows(hash) {
            self.learner.missed((hash, miss), &self.epochs, &self.ranking, clock);
        }
    }

    /// No policy would have the key any more.
    #[inline]
    pub fn forget(&mut self, hash: u64) {
        if self.learner.follows(hash) {
            self.learner.forget(hash);
        }
    }

    pub fn forget_all(&mut self) {
        self.learner.forget_all();
    }

    #[inline]
    pub fn removed(&mut self, arena: &mut Arena, item: &Item, hash: u64) {
        self.epochs.subtract(History::read(front(arena, item.slot)), footprint(arena, item));
        self.forget(hash);
        self.release(arena, item);
    }

    /// Returns whether LRU would have kept the item.
    #[inline]
    pub fn evicted(&mut self, arena: &mut Arena, item: &Item, hash: u64) -> bool {
        self.ghost.remember(hash);
        self.release(arena, item);
        let history = History::read(front(arena, item.slot));
        self.epochs.evict(history, footprint(arena, item));
        let is_early = self.ranking.is_early(self.epochs.age(history.stamp));
        self.early_share +=
            (f32::from(is_early) - self.early_share + f32::EPSILON) / EARLY_EVICTIONS;
        is_early
    }

    #[inline]
    fn release(&mut self, arena: &mut Arena, item: &Item) {
        (self.items, self.bytes) = (self.items - 1, self.bytes - footprint(arena, item));
        self.resize_ghost(arena);
    }

    #[inline]
    fn resize_ghost(&mut self, arena: &mut Arena) {
        let keys = (self.bytes / BYTES_PER_GHOST).clamp(self.items, GHOST_FILLS_MAX * self.items);
        self.ghost.follow(keys as usize, &mut arena.spare);
    }

    #[inline]
    pub fn victim(&mut self, arena: &Arena) -> Option<Slot> {
        let rank_of = |slot| rank(arena, slot, &self.epochs, &self.ranking);
        let is_precious = |rank| !self.is_search_futile && self.ranking.is_precious(rank);
        let mut searches = 0;
        while searches < SEARCHES_MAX && self.candidates.lowest_rank().is_none_or(is_precious) {
            self.candidates.search(arena, usize::MAX, rank_of);
            searches += 1;
        }
        self.is_search_futile |= searches == SEARCHES_MAX;
        self.long_searches += searches;
        let victim = self.candidates.pop(arena, rank_of).or_else(|| any_unpinned(arena))?;
        let rank_of = |slot| if slot == victim { None } else { rank_of(slot) };
        let bytes = footprint_at(arena, victim);
        self.candidates.look_beside(arena, victim, rank_of);
        self.candidates.search(arena, RUNS_MIN + (bytes / BYTES_PER_RUN) as usize, rank_of);
        Some(victim)
    }

    /// `None` for an item that is pinned.
    pub fn rank(&self, arena: &Arena, slot: Slot) -> Option<Rank> {
        rank(arena, slot, &self.epochs, &self.ranking)
    }

    pub fn long_searches(&self) -> usize {
        self.long_searches
    }

    /// Panics unless the counts are those of these items.
    pub fn check(&self, arena: &Arena, slots: &[Slot]) {
        let bytes = |slot: &Slot| footprint_at(arena, *slot);
        let proven = slots.iter().filter(|&&slot| History::read(front(arena, slot)).is_proven());
        assert_eq!((self.items, self.bytes), (slots.len() as u64, slots.iter().map(bytes).sum()));
        assert_eq!(self.epochs.all_proven_bytes(), proven.map(bytes).sum::<u64>() as i64);
        assert!(slots.iter().all(|slot| arena.holds_item(*slot)));
    }

    #[inline]
    pub fn upcoming_victim(&self, arena: &Arena) -> Option<Slot> {
        self.candidates.lowest_slot().filter(|&slot| arena.holds_item(slot))
    }
}

#[cold]
fn any_unpinned(arena: &Arena) -> Option<Slot> {
    let slots = |&page| arena.run(Slot::new(page, 0), u16::MAX);
    let mut slots = arena.item_pages().iter().flat_map(slots);
    slots.find(|&slot| is_evictable(arena, slot))
}
