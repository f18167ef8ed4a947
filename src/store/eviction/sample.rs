//! The last use of some keys, chosen by hash, whether or not the shard still holds them.
//!
//! Evicted keys stay in the sample, so it also shows the reads that a better choice would have hit.

use super::history::Class;
use crate::protocol::time::Deadline;

/// The sample takes 1.6% of a small shard, and at most 192 KiB.
const SHARD_BYTES_PER_ENTRY: usize = 768;
const ENTRIES: std::ops::RangeInclusive<usize> = 128..=16_384;
const WAYS: usize = 8;
/// The sample has room for this many keys for each that the shard holds.
const HISTORY_FILLS: u64 = 3;
const ALL_KEYS: u64 = 1 << 32;

#[derive(Clone, Copy)]
pub struct Sighting {
    pub stamp: u8,
    pub class: Class,
    pub is_large: bool,
    /// A read has missed the key since.
    pub is_missed: bool,
    pub deadline: Deadline,
}

#[derive(Clone, Copy)]
struct Entry {
    number: u32,
    sighting: Sighting,
}

pub struct Sample {
    /// Empty until the first key comes.
    buckets: Vec<[Option<Entry>; WAYS]>,
    bucket_count: usize,
    /// Keys whose number is below this are sampled.
    threshold: u64,
}

#[inline(always)]
fn number(hash: u64) -> u32 {
    (hash >> 32) as u32
}

impl Sample {
    pub fn new(shard_bytes: usize) -> Self {
        let entries = (shard_bytes / SHARD_BYTES_PER_ENTRY).clamp(*ENTRIES.start(), *ENTRIES.end());
        Self { buckets: Vec::new(), bucket_count: entries / WAYS, threshold: 0 }
    }

    #[inline(always)]
    pub fn includes(&self, hash: u64) -> bool {
        u64::from(number(hash)) < self.threshold
    }

    /// How many keys each sampled one stands for.
    pub fn weight(&self) -> f32 {
        ALL_KEYS as f32 / self.threshold.max(1) as f32
    }

    /// Sets the rate, unless it is nearly right: each change costs the sample some keys.
    pub fn follow(&mut self, capacity_items: u64) {
        let entries = (self.bucket_count * WAYS) as u64;
        let wanted = (ALL_KEYS * entries / (HISTORY_FILLS * capacity_items.max(1))).min(ALL_KEYS);
        if wanted.abs_diff(self.threshold) > self.threshold / 4 {
            self.threshold = wanted;
        }
    }

    fn bucket(&mut self, hash: u64) -> &mut [Option<Entry>; WAYS] {
        self.buckets.resize(self.bucket_count, [None; WAYS]);
        &mut self.buckets[((hash as u32 as u64 * self.bucket_count as u64) >> u32::BITS) as usize]
    }

    pub fn take(&mut self, hash: u64) -> Option<Sighting> {
        let mut places = self.bucket(hash).iter_mut();
        let entry = places.find_map(|it| it.take_if(|entry| entry.number == number(hash)));
        entry.map(|entry| entry.sighting)
    }

    /// The key must be absent. In a full bucket it replaces the one that was used longest ago.
    pub fn put(&mut self, hash: u64, sighting: Sighting, now: u8) {
        let age = |place: &&mut Option<Entry>| {
            place.map_or(u16::MAX, |entry| now.wrapping_sub(entry.sighting.stamp).into())
        };
        if let Some(place) = self.bucket(hash).iter_mut().max_by_key(age) {
            *place = Some(Entry { number: number(hash), sighting });
        }
    }

    pub fn clear(&mut self) {
        self.buckets.clear();
    }

    pub fn retain(&mut self, mut keeps: impl FnMut(Sighting) -> bool) {
        for place in self.buckets.as_flattened_mut() {
            place.take_if(|it| u64::from(it.number) >= self.threshold || !keeps(it.sighting));
        }
    }
}
