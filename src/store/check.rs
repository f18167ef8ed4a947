//! A shard's invariants, for tests. Checking them visits every item.

use super::arena::Slot;
use super::eviction::Eviction;
use super::items::Items;
use super::tier::Tier;
use crate::flash::record_bytes;

/// Panics unless arena, index, eviction order, flash log and byte count agree with each other.
pub fn check(items: &Items) {
    let (mut slots, mut bytes) = (Vec::new(), 0);
    let mut live = (0, 0);
    let item_pages = items.arena.page_ids().filter(|&page| items.arena.page_holds_items(page));
    for page in item_pages {
        for slot in (0..items.arena.carved_slots(page)).map(|index| Slot::new(page, index)) {
            if items.arena.is_in_use(slot) && !items.pins.is_orphan(slot) {
                let hash = items.hash(items.key_of(slot));
                assert_eq!(items.index.find(hash, |found| found == slot), Some(slot));
                slots.push(slot);
                let item = items.item(slot);
                bytes += item.stored_bytes();
                let is_held = |tier: &Tier| tier.log.holds(items.stub(&item).place);
                if item.is_stub() && items.tier.as_deref().is_some_and(is_held) {
                    let record_bytes =
                        record_bytes(item.key_bytes.into(), item.flash_bytes as usize);
                    live = (live.0 + 1, live.1 + record_bytes as u64);
                }
            }
        }
    }
    assert_eq!((items.index.len(), items.tally.item_bytes()), (slots.len(), bytes));
    assert_eq!(items.tier.as_ref().map_or((0, 0), |tier| tier.log.live()), live);
    if let Eviction::Adaptive(policy) = &items.eviction {
        policy.check(&items.arena, &slots);
    }
}
