//! One core's statistics. Only that core writes them, so they are plain numbers.

use std::collections::BTreeMap;
use std::time::Duration;

use super::bands::{BANDS, Bands};
use super::{Counter, Counters};

const SIZE_BUCKET_BYTES: usize = 32;

#[derive(Debug, Clone, Default)]
pub struct Band {
    pub counters: Counters,
    pub items: u64,
    pub bytes: u64,
    /// How long the item that is next to be evicted has been idle, as last measured.
    pub age_secs: u32,
    /// How long the last evicted item had been idle.
    pub evicted_idle_secs: u32,
}

/// Sizes are memcached's, from [`crate::protocol::item_size`].
#[derive(Debug, Clone)]
pub struct Tally {
    pub limits: Bands,
    pub bands: Box<[Band; BANDS]>,
    pub longest_tick: Duration,
    /// Items by size, rounded up, if tracked.
    pub sizes: Option<BTreeMap<usize, u64>>,
}

impl Tally {
    pub fn new(limits: Bands, tracks_sizes: bool) -> Self {
        let bands = Box::new(std::array::from_fn(|_| Band::default()));
        Self {
            limits,
            bands,
            longest_tick: Duration::ZERO,
            sizes: tracks_sizes.then(BTreeMap::new),
        }
    }

    #[inline]
    pub fn bump(&mut self, counter: Counter) {
        self.add(counter, 1);
    }

    #[inline]
    pub fn add(&mut self, counter: Counter, amount: u64) {
        self.bands[0].counters.add(counter, amount);
    }

    #[inline]
    pub fn band(&mut self, size: usize) -> &mut Band {
        &mut self.bands[self.limits.of(size) % BANDS]
    }

    #[inline]
    pub fn bump_for(&mut self, size: usize, counter: Counter) {
        self.band(size).counters.add(counter, 1);
    }

    #[inline]
    pub fn item_added(&mut self, size: usize, stored_bytes: u64) {
        let band = self.band(size);
        (band.items, band.bytes) = (band.items + 1, band.bytes + stored_bytes);
        if let Some(sizes) = &mut self.sizes {
            *sizes.entry(size.next_multiple_of(SIZE_BUCKET_BYTES)).or_default() += 1;
        }
    }

    #[inline]
    pub fn item_removed(&mut self, size: usize, stored_bytes: u64) {
        let band = self.band(size);
        (band.items, band.bytes) = (band.items - 1, band.bytes - stored_bytes);
        if let Some(sizes) = &mut self.sizes {
            let bucket = size.next_multiple_of(SIZE_BUCKET_BYTES);
            if let Some(left @ 1..) = sizes.remove(&bucket).map(|count| count - 1) {
                sizes.insert(bucket, left);
            }
        }
    }

    pub fn get(&self, counter: Counter) -> u64 {
        self.bands.iter().map(|band| band.counters.get(counter)).sum()
    }

    /// The counts that concern no item, such as misses.
    pub fn unbanded(&self) -> &Counters {
        &self.bands[0].counters
    }

    pub fn item_bytes(&self) -> u64 {
        self.bands.iter().map(|band| band.bytes).sum()
    }

    pub fn reset(&mut self) {
        self.longest_tick = Duration::ZERO;
        for band in self.bands.iter_mut() {
            (band.counters, band.evicted_idle_secs) = Default::default();
        }
    }

    pub fn merge(&mut self, other: &Self) {
        self.longest_tick = self.longest_tick.max(other.longest_tick);
        for (sum, band) in self.bands.iter_mut().zip(other.bands.iter()) {
            let ages = [&*sum, band].map(|it| if it.items > 0 { it.age_secs } else { 0 });
            sum.age_secs = ages[0].max(ages[1]);
            sum.counters.merge(&band.counters);
            (sum.items, sum.bytes) = (sum.items + band.items, sum.bytes + band.bytes);
            sum.evicted_idle_secs = sum.evicted_idle_secs.max(band.evicted_idle_secs);
        }
        for (&size, count) in other.sizes.iter().flatten() {
            *self.sizes.get_or_insert_default().entry(size).or_default() += count;
        }
    }
}
