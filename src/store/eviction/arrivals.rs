//! Tells the writes that a miss asked for from the others, and a surge from the usual traffic.
//!
//! In a surge, new keys are a much larger part of the traffic than usual. A bulk load, a scan and
//! a new namespace all start so, and what was learnt of ordinary new keys says nothing of theirs.

use super::epochs::EPOCHS_PER_FILL;

/// How many misses can wait for their write: one for each so many bytes of the shard, within bounds.
const SHARD_BYTES_PER_MISS: usize = 1024;
const MISSES: std::ops::RangeInclusive<usize> = 256..=16_384;
/// What is usual is an average over this many epochs.
const USUAL_EPOCHS: f32 = 2.0 * EPOCHS_PER_FILL as f32;
/// A surge has this many times the usual new keys for each hit, by this many standard deviations.
const SURGE_FACTOR: f32 = 1.4;
const SURGE_DEVIATIONS: f32 = 2.5;
/// New keys with hardly any hits are a surge however long they go on.
const NEW_SHARE_MAX: f32 = 0.9;

pub struct Arrivals {
    /// Fingerprints, each at a place that its key's hash gives.
    misses: Box<[u16]>,
    /// In this epoch.
    hits: u64,
    new_keys: u64,
    usual_new_share: f32,
    epochs_seen: f32,
    /// The recent peak of the share of new keys.
    peak_new_share: f32,
}

impl Arrivals {
    pub fn new(shard_bytes: usize) -> Self {
        let misses = (shard_bytes / SHARD_BYTES_PER_MISS).clamp(*MISSES.start(), *MISSES.end());
        let misses = vec![0; 1 << misses.ilog2()].into();
        Self {
            misses,
            hits: 0,
            new_keys: 0,
            usual_new_share: 1.0,
            epochs_seen: 0.0,
            peak_new_share: 0.0,
        }
    }

    #[inline(always)]
    pub fn hit(&mut self) {
        self.hits += 1;
    }

    #[inline]
    fn place(&mut self, hash: u64) -> (&mut u16, u16) {
        let place = (hash >> u16::BITS) as usize & (self.misses.len() - 1);
        (&mut self.misses[place], hash as u16 | 1)
    }

    #[inline]
    pub fn missed(&mut self, hash: u64) {
        let (place, fingerprint) = self.place(hash);
        *place = fingerprint;
    }

    /// A key that was absent is written. Returns whether a miss asked for it.
    #[inline]
    pub fn arrived(&mut self, hash: u64) -> bool {
        self.new_keys += 1;
        let (place, fingerprint) = self.place(hash);
        let is_asked = *place == fingerprint;
        *place = if is_asked { 0 } else { *place };
        is_asked
    }

    /// From 0 to 1: how far new keys have lately crowded out the hits.
    pub fn flood(&self) -> f32 {
        (self.peak_new_share / NEW_SHARE_MAX).min(1.0)
    }

    /// Returns whether the epoch that ends was a surge.
    pub fn end_epoch(&mut self) -> bool {
        let (hits, new_keys) = (std::mem::take(&mut self.hits), std::mem::take(&mut self.new_keys));
        let events = (hits + new_keys).max(1) as f32;
        let (share, usual) = (new_keys as f32 / events, self.usual_new_share);
        self.epochs_seen = (self.epochs_seen + 1.0).min(USUAL_EPOCHS);
        self.usual_new_share += (share - usual) / self.epochs_seen;
        self.peak_new_share = share.max(self.peak_new_share - 1.0 / EPOCHS_PER_FILL as f32);
        let deviation = (usual * (1.0 - usual) / events).sqrt();
        share > NEW_SHARE_MAX
            || share * (1.0 - usual) > SURGE_FACTOR * usual * (1.0 - share)
                && share > usual + SURGE_DEVIATIONS * deviation
    }
}
