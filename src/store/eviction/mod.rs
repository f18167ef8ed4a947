//! Which item goes next. The order spans all size classes, so memory follows demand.

mod adaptive;
mod ghost;
mod hand;
mod lru;
mod queue;
#[cfg(test)]
mod tests;

use super::arena::{Arena, Slot};
use super::item::Item;
use super::memory::Page;
use crate::config::Policy;
use adaptive::Adaptive;
use lru::Lru;

#[allow(clippy::large_enum_variant, reason = "there is one for each shard")]
pub enum Eviction {
    Adaptive(Adaptive),
    Lru(Lru),
}

/// What a policy may know of its shard.
#[derive(Clone, Copy)]
pub struct View {
    pub next_serial: u64,
    pub pinned_items: usize,
}

impl Eviction {
    pub fn new(policy: Policy, page_bytes: usize) -> Self {
        match policy {
            Policy::Adaptive => Self::Adaptive(Adaptive::new(page_bytes)),
            Policy::Lru => Self::Lru(Lru::new()),
        }
    }

    /// The bytes after each item's header that belong to the policy.
    pub fn link_bytes(&self) -> usize {
        match self {
            Self::Adaptive(_) => 0,
            Self::Lru(_) => lru::LINK_BYTES,
        }
    }

    /// Whether a page must come before the next new key.
    #[inline]
    pub fn wants_page(&self) -> bool {
        matches!(self, Self::Adaptive(adaptive) if adaptive.wants_page())
    }

    pub fn add_page(&mut self, page: Page) {
        match self {
            Self::Adaptive(adaptive) => adaptive.add_page(page),
            Self::Lru(_) => unreachable!("the list lives in the items"),
        }
    }

    pub fn pages(&self) -> usize {
        match self {
            Self::Adaptive(adaptive) => adaptive.pages(),
            Self::Lru(_) => 0,
        }
    }

    /// `new_key` is the key's hash, unless the item carries the marks of the one that it replaces.
    #[inline]
    pub fn inserted(&mut self, arena: &mut Arena, item: &Item, new_key: Option<u64>) {
        match self {
            Self::Adaptive(adaptive) => adaptive.inserted(arena, item, new_key),
            Self::Lru(lru) => lru.push_newest(arena, item.slot),
        }
    }

    /// An item from an earlier run, which is worth no more than those before it.
    #[inline]
    pub fn imported(&mut self, arena: &mut Arena, item: &Item, is_proven: bool) {
        match self {
            Self::Adaptive(adaptive) => adaptive.imported(arena, item, is_proven),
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

    /// Returns the item's marks after the use, for the caller to write.
    #[inline]
    pub fn used(&mut self, arena: &mut Arena, item: &Item, marks: u8, next_serial: u64) -> u8 {
        match self {
            Self::Adaptive(adaptive) => {
                adaptive.marks_after_use(marks, next_serial - item.meta.serial)
            }
            Self::Lru(lru) => {
                lru.refresh(arena, item.slot);
                marks
            }
        }
    }

    /// A read found nothing.
    #[inline]
    pub fn missed(&mut self, hash: u64) {
        if let Self::Adaptive(adaptive) = self {
            adaptive.missed(hash);
        }
    }

    /// The hash of an item that is about to be removed to make room.
    #[inline]
    pub fn evicting(&mut self, item: &Item, hash: u64) {
        if let Self::Adaptive(adaptive) = self {
            adaptive.remember(item, hash);
        }
    }

    #[inline]
    pub fn removed(&mut self, arena: &mut Arena, item: &Item) {
        match self {
            Self::Adaptive(adaptive) => adaptive.removed(arena, item),
            Self::Lru(lru) => lru.unlink(arena, item.slot),
        }
    }

    /// An item was copied, links and all, to `slot`.
    pub fn moved(&mut self, arena: &mut Arena, slot: Slot) {
        match self {
            Self::Adaptive(adaptive) => adaptive.moved(arena, slot),
            Self::Lru(lru) => lru.relink(arena, slot),
        }
    }

    /// An item that is not pinned, which the caller must remove.
    #[inline]
    pub fn victim(&mut self, arena: &mut Arena, view: View) -> Option<Slot> {
        match self {
            Self::Adaptive(adaptive) => adaptive.victim(arena, view),
            Self::Lru(lru) => lru.victim(arena, view.pinned_items),
        }
    }

    /// A likely victim of a few evictions from now, whose header has been prefetched.
    #[inline]
    pub fn upcoming_victim(&self, arena: &Arena) -> Option<Slot> {
        match self {
            Self::Adaptive(adaptive) => adaptive.upcoming_victim(arena),
            Self::Lru(_) => None,
        }
    }
}
