//! A core's top keys over the last minute, from a sample of its requests.
//!
//! Each second starts by taking every request, and the rate halves after each 256 samples. So a
//! quiet server counts exactly, and a busy one pays for a few thousand samples a second.

const SLICES: usize = 6;
const SLICE_SECS: u32 = 10;
pub const WINDOW_SECS: u32 = SLICES as u32 * SLICE_SECS;
const SAMPLES_PER_RATE: u32 = 256;
/// A key with over one part in this many of a core's traffic is sure to be among them.
const COUNTERS: usize = 48;

pub type KeyCounts = Vec<(Box<[u8]>, u64)>;

#[derive(Default)]
struct Counter {
    key: Vec<u8>,
    slices: [u64; SLICES],
}

/// Space-Saving. A new key inherits the rank of the one that it displaces, but not its count.
#[derive(Default)]
struct Top {
    hashes: Vec<u64>,
    ranks: Vec<u64>,
    counters: Vec<Counter>,
}

impl Top {
    fn add(&mut self, key: &[u8], hash: u64, slice: usize, amount: u64) {
        let at = self.hashes.iter().position(|&known| known == hash).unwrap_or_else(|| {
            if self.hashes.len() < COUNTERS {
                self.hashes.push(0);
                self.ranks.push(0);
                self.counters.push(Counter::default());
            }
            let at = (0..self.ranks.len()).min_by_key(|&at| self.ranks[at]).unwrap_or(0);
            let counter = &mut self.counters[at];
            (self.hashes[at], counter.slices) = (hash, [0; SLICES]);
            key.clone_into(&mut counter.key);
            at
        });
        self.ranks[at] += amount;
        self.counters[at].slices[slice] += amount;
    }

    fn clear_slice(&mut self, slice: usize) {
        for (counter, rank) in self.counters.iter_mut().zip(&mut self.ranks) {
            counter.slices[slice] = 0;
            *rank = counter.slices.iter().sum();
        }
    }

    fn counts(&self) -> KeyCounts {
        let count = |it: &Counter| (it.key.as_slice().into(), it.slices.iter().sum());
        self.counters.iter().map(count).filter(|&(_, count)| count > 0).collect()
    }
}

#[derive(Default)]
pub struct TopKeys {
    by_requests: Top,
    by_bytes: Top,
    second: u32,
    /// In this second.
    samples: u32,
    /// Requests before the next sample.
    gap: u32,
    noise: u32,
}

impl TopKeys {
    #[inline]
    pub fn set_time(&mut self, now: u32) {
        if now > self.second {
            for slice in (self.second / SLICE_SECS + 1..=now / SLICE_SECS).take(SLICES) {
                self.by_requests.clear_slice(slice as usize % SLICES);
                self.by_bytes.clear_slice(slice as usize % SLICES);
            }
            (self.second, self.samples, self.gap) = (now, 0, 0);
        }
    }

    /// Once true, it stays so until [`Self::count`].
    #[inline(always)]
    pub fn is_due(&mut self) -> bool {
        let is_due = self.gap == 0;
        self.gap -= u32::from(!is_due);
        is_due
    }

    fn weight(&self) -> u32 {
        1 << (self.samples / SAMPLES_PER_RATE).min(20)
    }

    pub fn count(&mut self, key: &[u8], hash: u64, value_bytes: usize) {
        let (weight, slice) =
            (u64::from(self.weight()), (self.second / SLICE_SECS) as usize % SLICES);
        self.by_requests.add(key, hash, slice, weight);
        if value_bytes > 0 {
            self.by_bytes.add(key, hash, slice, weight * value_bytes as u64);
        }
        self.samples += 1;
        // Uneven gaps, so that no pattern of requests hides from the sample.
        self.noise = self.noise.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
        self.gap = (self.noise >> 8) % (2 * self.weight() - 1);
    }

    /// By requests, and by bytes.
    pub fn counts(&self) -> [KeyCounts; 2] {
        [self.by_requests.counts(), self.by_bytes.counts()]
    }
}

#[test]
fn a_hot_key_stands_out_of_a_busy_core_and_leaves_with_the_window() {
    let (mut top, mut rng) = (TopKeys::default(), fastrand::Rng::with_seed(1));
    for second in 100..130 {
        top.set_time(second);
        for _ in 0..100_000 {
            let hash = if rng.u32(..20) == 0 { 7 } else { rng.u64(100..1_000_000) };
            if top.is_due() {
                top.count(&hash.to_le_bytes(), hash, 1);
            }
        }
    }
    let mut first = |now| {
        top.set_time(now);
        let [counts, _] = top.counts();
        counts.into_iter().max_by_key(|&(_, count)| count).map(|(key, count)| (key[0], count))
    };
    assert!(matches!(first(150), Some((7, 135_000..165_000))), "{:?}", first(150));
    assert!(matches!(first(170), Some((7, 42_000..58_000))), "{:?}", first(170));
    assert_eq!(first(180), None);
}
