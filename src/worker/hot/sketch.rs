//! Finds the keys that make up much of a core's forwarded reads, from a sample of them.

const COUNTERS: usize = 32;
/// The counts start afresh after this many samples.
const WINDOW_SAMPLES: u32 = 256;
/// About 3% of a window.
const HOT_COUNT: u8 = 8;
const GAP_MIN: u32 = 8;

/// Misra-Gries: a count never exceeds the key's true one, so no cold key is called hot.
#[derive(Default)]
pub struct Sketch {
    hashes: [u64; COUNTERS],
    counts: [u8; COUNTERS],
    samples: u32,
    gap: u32,
    noise: u32,
}

impl Sketch {
    /// True for one read in 16, at uneven gaps so that no pattern of requests hides from it.
    #[inline]
    pub fn takes_sample(&mut self) -> bool {
        if self.gap > 0 {
            self.gap -= 1;
            return false;
        }
        self.noise = self.noise.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
        self.gap = GAP_MIN + (self.noise >> 28);
        true
    }

    /// Returns whether the key has just become hot.
    pub fn count(&mut self, hash: u64) -> bool {
        self.samples += 1;
        if self.samples.is_multiple_of(WINDOW_SAMPLES) {
            (self.samples, self.counts) = (0, [0; COUNTERS]);
        }
        let known = self.hashes.iter().position(|&known| known == hash);
        let Some(at) = known.or_else(|| self.counts.iter().position(|&count| count == 0)) else {
            self.counts.iter_mut().for_each(|count| *count -= 1);
            return false;
        };
        (self.hashes[at], self.counts[at]) = (hash, (self.counts[at] + 1) % HOT_COUNT);
        self.counts[at] == 0
    }
}

#[test]
fn only_a_frequent_key_is_hot() {
    let (mut sketch, mut rng) = (Sketch::default(), fastrand::Rng::with_seed(1));
    let hashes = (0..10_000).map(|_| if rng.u32(..10) == 0 { 7 } else { rng.u64(100..1100) });
    let hot: Vec<u64> = hashes.filter(|&hash| sketch.count(hash)).collect();
    assert!(hot.len() > 30 && hot.iter().all(|&hash| hash == 7));
}
