//! `flush_prefix` and `flush_tag`: a record of each, until no item that it concerns is left.
//!
//! A record holds the shard's write counter, and an older item is checked against the records
//! when it is found. New records join the young generation. A purge makes that the old one, walks
//! the pages to free the dead items, and then drops it. Should records come faster than that, each
//! pays for some pages of the purge, so the young generation never overflows.

use foldhash::HashMap;

use super::Store;
use super::arena::{PageId, Slot};
use crate::protocol::Invalidation;

/// A generation has room for one record per this much of the shard, so records take about 1% of
/// it at most, and a purge that they force costs each about as much as a hundred items.
const BYTES_PER_RECORD: usize = 8 << 10;
const RECORDS_MIN: usize = 64;
/// A generation is several tables, since growing a large one would hold up the core.
const RECORDS_PER_TABLE: usize = 8192;
/// Between two purges a shard rests for a second, and another for each this many items.
const ITEMS_PER_REST_SEC: usize = 500_000;

#[derive(Default)]
struct Generation {
    tables: Vec<HashMap<u64, u64>>,
    len: usize,
    /// The lengths of its prefixes, rising.
    prefix_lengths: Vec<u8>,
    /// The greatest serial among its records.
    serial: u64,
}

#[derive(Default)]
pub struct Invalidations {
    young: Generation,
    old: Generation,
    /// The page that the purge comes to next.
    purge_at: Option<PageId>,
    pub rests_until: u32,
}

impl Generation {
    fn add(&mut self, Invalidation { hash, prefix_bytes }: Invalidation, serial: u64, most: usize) {
        if self.tables.is_empty() {
            self.tables.resize_with(most.div_ceil(RECORDS_PER_TABLE), HashMap::default);
        }
        let table = self.table_of(hash);
        self.len += usize::from(self.tables[table].insert(hash, serial).is_none());
        self.serial = serial;
        if let Err(at) = self.prefix_lengths.binary_search(&prefix_bytes)
            && prefix_bytes > 0
        {
            self.prefix_lengths.insert(at, prefix_bytes);
        }
    }

    #[inline]
    fn table_of(&self, hash: u64) -> usize {
        (((hash >> 32) * self.tables.len() as u64) >> 32) as usize
    }

    fn covers(&self, key: &[u8], tags: &[u8], serial: u64) -> bool {
        let is_recorded =
            |hash| self.tables[self.table_of(hash)].get(&hash).is_some_and(|&at| serial < at);
        let mut prefixes = (self.prefix_lengths.iter())
            .map_while(|&length| Invalidation::of_prefix(key.get(..length.into())?));
        serial < self.serial
            && (prefixes.any(|prefix| is_recorded(prefix.hash))
                || tags.as_chunks().0.iter().any(|&tag| is_recorded(u64::from_le_bytes(tag))))
    }
}

impl Invalidations {
    #[inline]
    pub fn is_purging(&self) -> bool {
        self.purge_at.is_some()
    }

    /// The server second at which a purge next has work.
    #[inline]
    pub fn due_at(&self) -> u32 {
        match self.purge_at {
            Some(_) => 0,
            None if self.young.len > 0 => self.rests_until,
            None => u32::MAX,
        }
    }

    /// Of checking one item, in the units of a sweep.
    pub fn check_cost(&self) -> usize {
        self.young.prefix_lengths.len() + self.old.prefix_lengths.len()
    }

    pub fn len(&self) -> usize {
        self.young.len + self.old.len
    }
}

impl Store {
    pub fn invalidate(&mut self, invalidation: Invalidation) {
        let shard_bytes = self.pool.limit_bytes() / self.pool.shards();
        let most = (shard_bytes / BYTES_PER_RECORD).max(RECORDS_MIN);
        self.invalidations.young.add(invalidation, self.next_serial, most);
        self.first_sure_serial = self.next_serial;
        let room = most.saturating_sub(self.invalidations.young.len);
        match self.invalidations.purge_at {
            None if room <= most / 2 => _ = self.purge_step(),
            None => {}
            Some(page) => {
                let steps_left = self.arena.page_ids().end.saturating_sub(page) as usize + 1;
                (0..steps_left / (room + 1)).for_each(|_| _ = self.purge_step());
            }
        }
    }

    /// For an item from before `first_sure_serial`.
    #[inline(never)]
    pub(super) fn is_flushed(&self, slot: Slot) -> bool {
        let item = &self.item(slot);
        let Invalidations { young, old, .. } = &self.invalidations;
        let (key, tags, serial) = (self.key_of(item.slot), self.tags_of(item), item.meta.serial);
        serial < self.first_live_serial
            || young.covers(key, tags, serial)
            || old.covers(key, tags, serial)
    }

    /// Starts a purge, sweeps one page of it, or ends it. Returns the cost, as a sweep does.
    pub(super) fn purge_step(&mut self) -> usize {
        let records = &mut self.invalidations;
        match records.purge_at {
            None => (records.old, records.purge_at) = (std::mem::take(&mut records.young), Some(0)),
            Some(page) if page < self.arena.page_ids().end => {
                records.purge_at = Some(page + 1);
                return self.sweep_page(page);
            }
            Some(_) => {
                (records.old, records.purge_at) = (Generation::default(), None);
                records.rests_until =
                    self.clock.secs + 1 + (self.index.len() / ITEMS_PER_REST_SEC) as u32;
                self.first_sure_serial = self.first_live_serial.max(records.young.serial);
            }
        }
        1
    }
}
