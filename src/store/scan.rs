//! Walking a shard's items a slice at a time.
//!
//! The walk goes by rising hash, which no resize or move of an item changes. So an item that
//! lives through the whole walk is seen exactly once.

use super::items::Items;
use crate::protocol::op::Outcome;

const HOMES_PER_SLICE: usize = 24;

/// Visits some live items with hashes from `start` on, and returns where to go on.
pub fn scan(items: &Items, mut start: u64, mut visit: impl FnMut(&[u8], &Outcome)) -> Option<u64> {
    for _ in 0..HOMES_PER_SLICE {
        let (slots, end) = items.index.home_of(start);
        slots.clone().for_each(|slot| items.arena.prefetch_key(slot));
        for slot in slots {
            let (key, item) = (items.key_of(slot), items.item(slot));
            if items.hash(key) >= start && !items.is_dead(&item) {
                visit(key, &items.describe_fully(&item));
            }
        }
        start = end?;
    }
    Some(start)
}
