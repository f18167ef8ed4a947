//! Walking a shard's items a slice at a time.
//!
//! The walk goes by rising hash, which no resize or move of an item changes. So an item that
//! lives through the whole walk is seen exactly once.

use super::state::Store;
use crate::protocol::op::Outcome;

const HOMES_PER_SLICE: usize = 24;

impl Store {
    /// Visits some live items with hashes from `start` on, and returns where to go on.
    pub fn scan(&self, mut start: u64, mut visit: impl FnMut(&[u8], &Outcome)) -> Option<u64> {
        for _ in 0..HOMES_PER_SLICE {
            let (slots, end) = self.index.home_of(start);
            slots.clone().for_each(|slot| self.arena.prefetch_key(slot));
            for slot in slots {
                let (key, item) = (self.key_of(slot), self.item(slot));
                if self.hash(key) >= start && !self.is_dead(&item) {
                    visit(key, &self.describe_fully(&item));
                }
            }
            start = end?;
        }
        Some(start)
    }
}
