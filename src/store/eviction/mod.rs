//! Which item goes next. The order spans all size classes, so memory follows demand.

mod adaptive;
mod arrivals;
mod candidates;
mod epochs;
mod evidence;
mod ghost;
mod history;
mod learner;
mod lru;
mod ranking;
mod sample;
#[cfg(test)]
mod tests;

use super::arena::{Arena, Slot};
use super::item::Item;
use super::memory::Page;
use crate::config::Policy;
pub use adaptive::Adaptive;
pub use history::FRONT_BYTES as ADAPTIVE_KEY_AT;
pub use history::History;
pub use learner::Miss;
use lru::Lru;

#[allow(clippy::large_enum_variant, reason = "there is one for each shard")]
pub enum Eviction {
    Adaptive(Adaptive),
    Lru(Lru),
}

/// The bytes after each item's header that belong to the policy.
pub fn link_bytes(policy: Policy) -> usize {
    match policy {
        Policy::Adaptive => history::STAMP_BYTES,
        Policy::Lru => lru::LINK_BYTES,
    }
}

impl Eviction {
    pub fn new(policy: Policy, page_bytes: usize, shard_bytes: usize) -> Self {
        match policy {
            Policy::Adaptive => Self::Adaptive(Adaptive::new(page_bytes, shard_bytes)),
            Policy::Lru => Self::Lru(Lru::new()),
        }
    }

    /// For the events that LRU has no use for.
    #[inline(always)]
    pub fn adaptive(&mut self) -> Option<&mut Adaptive> {
        match self {
            Self::Adaptive(adaptive) => Some(adaptive),
            Self::Lru(_) => None,
        }
    }

    /// Whether a page must come before the next new key.
    #[inline]
    pub fn wants_page(&self) -> bool {
        matches!(self, Self::Adaptive(adaptive) if adaptive.wants_page())
    }

    pub fn add_page(&mut self, page: Page) {
        self.adaptive().expect("LRU's list lives in the items").add_page(page);
    }

    pub fn pages(&self) -> usize {
        match self {
            Self::Adaptive(adaptive) => adaptive.pages(),
            Self::Lru(_) => 0,
        }
    }

    /// The hits gained over LRU, and whether the order now departs from LRU's.
    pub fn score(&self) -> (i64, bool) {
        match self {
            Self::Adaptive(adaptive) => adaptive.score(),
            Self::Lru(_) => (0, false),
        }
    }

    /// Whether the item is known to have been written with no miss before it.
    pub fn is_unasked(&self, arena: &Arena, item: &Item) -> bool {
        matches!(self, Self::Adaptive(_)) && adaptive::is_unasked(arena, item)
    }

    /// The lowest go first, and of equal ones those that have been idle longest.
    pub fn rank(&self, arena: &Arena, slot: Slot) -> u32 {
        match self {
            Self::Adaptive(adaptive) => adaptive.rank(arena, slot).unwrap_or(u32::MAX),
            Self::Lru(_) => 0,
        }
    }

    /// A key that was absent.
    #[inline]
    pub fn inserted(&mut self, arena: &mut Arena, item: &Item, hash: u64) {
        match self {
            Self::Adaptive(adaptive) => adaptive.inserted(arena, item, hash),
            Self::Lru(lru) => lru.push_newest(arena, item.slot),
        }
    }

    /// Takes an item out of the order, before it is written over or its successor is written.
    #[inline(always)]
    pub fn replacing(&mut self, arena: &mut Arena, old: &Item) -> History {
        match self {
            Self::Adaptive(adaptive) => adaptive.replacing(arena, old),
            Self::Lru(lru) => {
                lru.unlink(arena, old.slot);
                History::default()
            }
        }
    }

    /// `was_needed` says that the write depended on the old item, which makes it a hit.
    #[inline(always)]
    pub fn replaced(
        &mut self,
        arena: &mut Arena,
        (item, hash): (&Item, u64),
        old: (&Item, History),
        was_needed: bool,
    ) {
        match self {
            Self::Adaptive(it) => it.replaced(arena, (item, hash), old, was_needed),
            Self::Lru(lru) => lru.push_newest(arena, item.slot),
        }
    }

    /// An item from an earlier run, which is worth no more than those before it.
    #[inline]
    pub fn imported(&mut self, arena: &mut Arena, item: &Item, shard_bytes: usize) {
        match self {
            Self::Adaptive(adaptive) => adaptive.imported(arena, item, shard_bytes as u64),
            Self::Lru(lru) => lru.push_oldest(arena, item.slot),
        }
    }

    /// Before a write of a key that may be new.
    #[inline]
    pub fn prefetch_history(&self, hash: u64) {
        if let Self::Adaptive(adaptive) = self {
            adaptive.prefetch_history(hash);
        }
    }

    #[inline]
    pub fn prefetch_neighbours(&self, arena: &Arena, slot: Slot) {
        if let Self::Lru(_) = self {
            lru::prefetch_neighbours(arena, slot);
        }
    }

    /// A hit, before the item is marked as fetched.
    #[inline(always)]
    pub fn used(&mut self, arena: &mut Arena, item: &Item, hash: u64) {
        match self {
            Self::Adaptive(adaptive) => adaptive.used(arena, item, hash),
            Self::Lru(lru) => lru.refresh(arena, item.slot),
        }
    }

    /// An item was deleted or is dead.
    #[inline]
    pub fn removed(&mut self, arena: &mut Arena, item: &Item, hash: u64) {
        match self {
            Self::Adaptive(adaptive) => adaptive.removed(arena, item, hash),
            Self::Lru(lru) => lru.unlink(arena, item.slot),
        }
    }

    /// Returns whether LRU would have kept the item.
    #[inline]
    pub fn evicted(&mut self, arena: &mut Arena, item: &Item, hash: u64) -> bool {
        match self {
            Self::Adaptive(adaptive) => adaptive.evicted(arena, item, hash),
            Self::Lru(lru) => {
                lru.unlink(arena, item.slot);
                false
            }
        }
    }

    /// An item was copied, links and all, to `slot`.
    pub fn moved(&mut self, arena: &mut Arena, slot: Slot) {
        match self {
            Self::Adaptive(adaptive) => adaptive.restate_age(arena, slot),
            Self::Lru(lru) => lru.relink(arena, slot),
        }
    }

    /// An item that is not pinned, which the caller must remove.
    #[inline]
    pub fn victim(&mut self, arena: &mut Arena, pinned_items: usize) -> Option<Slot> {
        match self {
            Self::Adaptive(adaptive) => adaptive.victim(arena),
            Self::Lru(lru) => lru.victim(arena, pinned_items),
        }
    }

    /// The likely next victim, whose header has been read lately.
    #[inline]
    pub fn upcoming_victim(&self, arena: &Arena) -> Option<Slot> {
        match self {
            Self::Adaptive(adaptive) => adaptive.upcoming_victim(arena),
            Self::Lru(_) => None,
        }
    }
}
