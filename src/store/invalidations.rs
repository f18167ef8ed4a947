//! `flush_prefix` and `flush_tag`: a record of each, until no item that it concerns is left.
//!
//! A record holds the shard's write counter, and an older item is checked against the records
//! when it is found. New records join the young generation. A purge makes that the old one, walks
//! the pages to free the dead items, and then drops it. Should records come faster than that, each
//! pays for some pages of the purge, so the young generation never overflows.

use std::sync::Arc;

use foldhash::HashMap;

use super::arena::PageId;
use crate::config::{Mode, Rules};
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
    pub rules: Arc<Rules>,
}

pub enum PurgeStep {
    Started,
    Sweep(PageId),
    /// With the greatest serial among the records that are left.
    Ended {
        latest_serial: u64,
    },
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

    fn covers(&self, (key, mode): (&[u8], Option<Mode>), tags: &[u8], serial: u64) -> bool {
        let has = |Invalidation { hash, .. }| {
            self.tables[self.table_of(hash)].get(&hash).is_some_and(|&at| serial < at)
        };
        let is_recorded = |it| has(it) || mode.is_some_and(|mode| has(it.within(mode)));
        let mut prefixes = (self.prefix_lengths.iter())
            .map_while(|&length| Invalidation::of_prefix(key.get(..length.into())?));
        let tag = |&hash| Invalidation { hash: u64::from_le_bytes(hash), prefix_bytes: 0 };
        serial < self.serial
            && (prefixes.any(is_recorded) || tags.as_chunks().0.iter().map(tag).any(is_recorded))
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

    /// Returns how many steps of the purge the record must pay for.
    pub fn add(
        &mut self,
        invalidation: Invalidation,
        serial: u64,
        shard_bytes: usize,
        pages_end: PageId,
    ) -> usize {
        let most = (shard_bytes / BYTES_PER_RECORD).max(RECORDS_MIN);
        self.young.add(invalidation, serial, most);
        let room = most.saturating_sub(self.young.len);
        match self.purge_at {
            None => usize::from(room <= most / 2),
            Some(page) => {
                let steps_left = pages_end.saturating_sub(page) as usize + 1;
                steps_left / (room + 1)
            }
        }
    }

    pub fn covers(&self, key: &[u8], tags: &[u8], serial: u64) -> bool {
        let mode = self.rules.mode_of(key);
        self.young.covers((key, mode), tags, serial) || self.old.covers((key, mode), tags, serial)
    }

    /// `items` is how many the shard holds, which sets the rest after a purge.
    pub fn advance_purge(&mut self, pages_end: PageId, items: usize, now: u32) -> PurgeStep {
        match self.purge_at {
            None => {
                (self.old, self.purge_at) = (std::mem::take(&mut self.young), Some(0));
                PurgeStep::Started
            }
            Some(page) if page < pages_end => {
                self.purge_at = Some(page + 1);
                PurgeStep::Sweep(page)
            }
            Some(_) => {
                (self.old, self.purge_at) = (Generation::default(), None);
                self.rests_until = now + 1 + (items / ITEMS_PER_REST_SEC) as u32;
                PurgeStep::Ended { latest_serial: self.young.serial }
            }
        }
    }
}
