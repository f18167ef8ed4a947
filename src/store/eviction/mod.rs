//! Which item goes next. The order spans all size classes, so memory follows demand.

mod lru;

use super::arena::{Arena, Slot};
use lru::Lru;

pub enum Eviction {
    Lru(Lru),
}

impl Eviction {
    pub fn new() -> Self {
        Self::Lru(Lru::new())
    }

    /// The bytes after each item's header that belong to the policy.
    pub fn link_bytes(&self) -> usize {
        match self {
            Self::Lru(_) => lru::LINK_BYTES,
        }
    }

    #[inline]
    pub fn inserted(&mut self, arena: &mut Arena, slot: Slot) {
        match self {
            Self::Lru(lru) => lru.push_newest(arena, slot),
        }
    }

    #[inline]
    pub fn prefetch_neighbours(&self, arena: &Arena, slot: Slot) {
        match self {
            Self::Lru(_) => lru::prefetch_neighbours(arena, slot),
        }
    }

    #[inline]
    pub fn used(&mut self, arena: &mut Arena, slot: Slot) {
        match self {
            Self::Lru(lru) => lru.refresh(arena, slot),
        }
    }

    #[inline]
    pub fn removed(&mut self, arena: &mut Arena, slot: Slot) {
        match self {
            Self::Lru(lru) => lru.unlink(arena, slot),
        }
    }

    /// An item was copied, links and all, to `slot`.
    pub fn moved(&mut self, arena: &mut Arena, slot: Slot) {
        match self {
            Self::Lru(lru) => lru.relink(arena, slot),
        }
    }

    /// The item to evict. The caller then reports it as removed, or as used to pass it over.
    pub fn victim(&mut self) -> Option<Slot> {
        match self {
            Self::Lru(lru) => lru.oldest(),
        }
    }
}
