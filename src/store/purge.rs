//! The store records invalidations, checks items against them and purges those that they cover.

use super::arena::Slot;
use super::invalidations::PurgeStep;
use super::state::Store;
use crate::protocol::Invalidation;

impl Store {
    pub fn invalidate(&mut self, invalidation: Invalidation) {
        let shard_bytes = self.pool.limit_bytes() / self.pool.shards();
        let pages_end = self.arena.page_ids().end;
        let steps = self.invalidations.add(invalidation, self.next_serial, shard_bytes, pages_end);
        self.first_sure_serial = self.next_serial;
        (0..steps).for_each(|_| _ = self.purge_step());
    }

    /// For an item from before `first_sure_serial`.
    #[inline(never)]
    pub(super) fn is_flushed(&self, slot: Slot) -> bool {
        let item = &self.item(slot);
        let (key, tags, serial) = (self.key_of(item.slot), self.tags_of(item), item.meta.serial);
        serial < self.first_live_serial || self.invalidations.covers(key, tags, serial)
    }

    /// Starts a purge, sweeps one page of it, or ends it. Returns the cost, as a sweep does.
    pub(super) fn purge_step(&mut self) -> usize {
        let pages_end = self.arena.page_ids().end;
        match self.invalidations.advance_purge(pages_end, self.index.len(), self.clock.secs) {
            PurgeStep::Started => {}
            PurgeStep::Sweep(page) => return self.sweep_page(page),
            PurgeStep::Ended { latest_serial } => {
                self.first_sure_serial = self.first_live_serial.max(latest_serial);
            }
        }
        1
    }
}
