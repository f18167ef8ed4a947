//! Finds items of a low rank with no list to follow: it looks at short runs of slots on random
//! pages, and keeps the lowest that it has seen.
//!
//! Neighbours were often written together. So a victim's neighbour is always looked at, which
//! takes a page of old items in one go and makes the order nearly exact where it matters most.

use super::ranking::Rank;
use crate::store::arena::{Arena, PageId, Slot};
use crate::store::chain;

const CANDIDATES: usize = 16;
const RUN_SLOTS: u16 = 4;
const RUNS_MAX: usize = 12;
const RUNS_PER_CHUNK: usize = 3;

pub struct Candidates {
    /// A rank above a slot, the lowest last.
    lowest: [u64; CANDIDATES],
    len: usize,
    /// The first slots of the next runs, which are being fetched from memory.
    runs: [Slot; RUNS_MAX],
    run_count: usize,
    random: u64,
}

#[inline(always)]
fn pack(rank: Rank, slot: Slot) -> u64 {
    u64::from(rank) << u32::BITS | u64::from(slot.0)
}

#[inline(always)]
fn unpack(candidate: u64) -> (Rank, Slot) {
    ((candidate >> u32::BITS) as Rank, Slot(candidate as u32))
}

impl Candidates {
    pub fn new() -> Self {
        Self { lowest: [0; _], len: 0, runs: [Slot::NONE; _], run_count: 0, random: 0 }
    }

    /// `None` while there are too few to choose from.
    #[inline]
    pub fn lowest_rank(&self) -> Option<Rank> {
        (self.len >= CANDIDATES / 2).then(|| unpack(self.lowest[self.len - 1]).0)
    }

    #[inline]
    pub fn lowest_slot(&self) -> Option<Slot> {
        self.lowest[..self.len].last().map(|&candidate| unpack(candidate).1)
    }

    /// The lowest whose rank has not risen since it was seen. `rank_of` refuses slots that are free
    /// or pinned.
    #[inline]
    pub fn pop(&mut self, arena: &Arena, rank_of: impl Fn(Slot) -> Option<Rank>) -> Option<Slot> {
        while self.len > 0 {
            self.len -= 1;
            let (seen_rank, slot) = unpack(self.lowest[self.len]);
            match arena.holds_item(slot).then(|| rank_of(slot)).flatten() {
                Some(rank) if rank > seen_rank => self.offer(rank, slot),
                Some(_) => return Some(slot),
                None => {}
            }
        }
        None
    }

    /// After ranks have changed.
    pub fn review(&mut self, arena: &Arena, rank_of: impl Fn(Slot) -> Option<Rank>) {
        let (before, len) = (self.lowest, std::mem::take(&mut self.len));
        for slot in before[..len].iter().map(|&candidate| unpack(candidate).1) {
            self.look_at(arena, slot, 1, &rank_of);
        }
    }

    /// Looks at the runs that are ready, and chooses `runs` more.
    #[inline]
    pub fn search(&mut self, arena: &Arena, runs: usize, rank_of: impl Fn(Slot) -> Option<Rank>) {
        for run in 0..self.run_count {
            self.look_at(arena, self.runs[run], RUN_SLOTS, &rank_of);
        }
        let pages = arena.item_pages();
        self.run_count = if pages.is_empty() { 0 } else { runs.min(RUNS_MAX) };
        for run in 0..self.run_count {
            let page = pages[self.draw(pages.len())];
            self.runs[run] = Slot::new(page, self.draw(arena.carved_slots(page).into()) as u16);
            arena.prefetch_run(self.runs[run], RUN_SLOTS);
        }
        // Large items have few heads, so they are also found through their chunks.
        for _ in 0..self.run_count.div_ceil(RUNS_PER_CHUNK) {
            let page = self.draw(arena.page_ids().len()) as PageId;
            if let Some(head) = chain::head_near(arena, page) {
                self.look_at(arena, head, 1, &rank_of);
            }
        }
    }

    #[inline(always)]
    fn draw(&mut self, bound: usize) -> usize {
        self.random = self.random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (((self.random >> 32) * bound as u64) >> 32) as usize
    }

    #[inline]
    pub fn look_beside(
        &mut self,
        arena: &Arena,
        slot: Slot,
        rank_of: impl Fn(Slot) -> Option<Rank>,
    ) {
        self.look_at(
            arena,
            Slot::new(slot.page(), (slot.index() + 1) % arena.carved_slots(slot.page())),
            1,
            rank_of,
        );
    }

    /// A run goes on at the start of its page.
    #[inline(always)]
    fn look_at(
        &mut self,
        arena: &Arena,
        first: Slot,
        length: u16,
        rank_of: impl Fn(Slot) -> Option<Rank>,
    ) {
        if !arena.page_holds_items(first.page()) {
            return;
        }
        for slot in arena.run(first, length) {
            if let Some(rank) = rank_of(slot) {
                self.offer(rank, slot);
            }
        }
    }

    #[inline(always)]
    fn offer(&mut self, rank: Rank, slot: Slot) {
        let candidate = pack(rank, slot);
        if self.len < CANDIDATES || candidate < self.lowest[0] {
            self.insert(candidate);
        }
    }

    fn insert(&mut self, candidate: u64) {
        let higher = self.lowest[..self.len].iter().filter(|&&other| other > candidate).count();
        if higher < self.len && self.lowest[higher] == candidate {
            return;
        }
        if self.len == CANDIDATES {
            self.lowest.copy_within(1..higher, 0);
            self.lowest[higher - 1] = candidate;
        } else {
            self.lowest.copy_within(higher..self.len, higher + 1);
            self.lowest[higher] = candidate;
            self.len += 1;
        }
    }
}
