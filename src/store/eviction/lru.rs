//! Least recently used: a doubly linked list through the items.

use crate::store::arena::{Arena, Slot};
use crate::store::item::{HEADER_BYTES, MARKS_AT, mark};

pub const LINK_BYTES: usize = 8;
const NEWER_AT: usize = HEADER_BYTES;
const OLDER_AT: usize = HEADER_BYTES + 4;

pub struct Lru {
    newest: Slot,
    oldest: Slot,
}

impl Lru {
    pub fn new() -> Self {
        Self { newest: Slot::NONE, oldest: Slot::NONE }
    }

    pub fn victim(&mut self, arena: &mut Arena, pinned_items: usize) -> Option<Slot> {
        for _ in 0..=pinned_items {
            let slot = self.oldest.some()?;
            if arena.bytes(slot)[MARKS_AT] & mark::PINNED == 0 {
                return Some(slot);
            }
            self.refresh(arena, slot);
        }
        None
    }

    #[inline]
    pub fn push_newest(&mut self, arena: &mut Arena, slot: Slot) {
        self.join(arena, slot, self.newest);
        self.join(arena, Slot::NONE, slot);
    }

    #[inline]
    pub fn push_oldest(&mut self, arena: &mut Arena, slot: Slot) {
        self.join(arena, self.oldest, slot);
        self.join(arena, slot, Slot::NONE);
    }

    pub fn newest_first(&self, arena: &Arena) -> impl Iterator<Item = Slot> {
        std::iter::successors(self.newest.some(), |&slot| arena.link(slot, OLDER_AT).some())
    }

    #[inline]
    pub fn refresh(&mut self, arena: &mut Arena, slot: Slot) {
        if slot != self.newest {
            self.unlink(arena, slot);
            self.push_newest(arena, slot);
        }
    }

    #[inline]
    pub fn unlink(&mut self, arena: &mut Arena, slot: Slot) {
        self.join(arena, arena.link(slot, NEWER_AT), arena.link(slot, OLDER_AT));
    }

    pub fn relink(&mut self, arena: &mut Arena, slot: Slot) {
        self.join(arena, arena.link(slot, NEWER_AT), slot);
        self.join(arena, slot, arena.link(slot, OLDER_AT));
    }

    /// Makes two items neighbours. No item stands for the list's end.
    #[inline]
    fn join(&mut self, arena: &mut Arena, newer: Slot, older: Slot) {
        match newer {
            Slot::NONE => self.newest = older,
            _ => arena.set_link(newer, OLDER_AT, older),
        }
        match older {
            Slot::NONE => self.oldest = newer,
            _ => arena.set_link(older, NEWER_AT, newer),
        }
    }
}

#[inline]
pub fn prefetch_neighbours(arena: &Arena, slot: Slot) {
    for at in [NEWER_AT, OLDER_AT] {
        if let Some(neighbour) = arena.link(slot, at).some() {
            arena.prefetch_at(neighbour, NEWER_AT + OLDER_AT - at);
        }
    }
}
