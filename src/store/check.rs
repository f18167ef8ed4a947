//! A shard's invariants, for tests. Checking them visits every item.

use super::arena::Slot;
use super::eviction::Eviction;
use super::items::Items;

/// Panics unless arena, index, eviction order and byte count agree with each other.
pub fn check(items: &Items) {
    let (mut slots, mut bytes) = (Vec::new(), 0);
    let item_pages = items.arena.page_ids().filter(|&page| items.arena.page_holds_items(page));
    for page in item_pages {
        for slot in (0..items.arena.carved_slots(page)).map(|index| Slot::new(page, index)) {
            if items.arena.is_in_use(slot) && !items.pins.is_orphan(slot) {
                let hash = items.hash(items.key_of(slot));
                assert_eq!(items.index.find(hash, |found| found == slot), Some(slot));
                slots.push(slot);
                bytes += items.item(slot).stored_bytes();
            }
        }
    }
    assert_eq!((items.index.len(), items.tally.item_bytes()), (slots.len(), bytes));
    if let Eviction::Adaptive(policy) = &items.eviction {
        policy.check(&items.arena, &slots);
    }
}
