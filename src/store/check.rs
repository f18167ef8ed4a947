//! A shard's invariants, for tests. Checking them visits every item.

use super::arena::Slot;
use super::eviction::Eviction;
use super::state::Store;

impl Store {
    /// Panics unless arena, index, eviction order and byte count agree with each other.
    pub fn check(&self) {
        let (mut slots, mut bytes) = (Vec::new(), 0);
        let item_pages = self.arena.page_ids().filter(|&page| self.arena.page_holds_items(page));
        for page in item_pages {
            for slot in (0..self.arena.carved_slots(page)).map(|index| Slot::new(page, index)) {
                if self.arena.is_in_use(slot) && !self.pins.is_orphan(slot) {
                    let hash = self.hash(self.key_of(slot));
                    assert_eq!(self.index.find(hash, |found| found == slot), Some(slot));
                    slots.push(slot);
                    bytes += self.item(slot).stored_bytes();
                }
            }
        }
        let gauges = self.gauges();
        assert_eq!((gauges.items, self.tally.item_bytes()), (slots.len() as u64, bytes));
        if let Eviction::Adaptive(policy) = &self.eviction {
            policy.check(&self.arena, &slots);
        }
    }

    /// Whether any item is on loan, or any page still counts as pinned.
    pub fn has_pins(&self) -> bool {
        self.pins.len() > 0 || self.arena.pinned_pages() > 0
    }

    /// Whether a purge is under way that too many records started before its time.
    pub fn has_forced_purge(&self) -> bool {
        self.invalidations.is_purging() && self.clock.secs < self.invalidations.rests_until
    }
}
