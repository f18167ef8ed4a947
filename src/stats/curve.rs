//! From the shards' simulations to the miss-ratio curve.

pub use crate::curve::SCALES as CURVE_SCALES;

const PRESENT: usize = 2;
/// With fewer, the estimate can be off by more than a few points.
const SAMPLES_MIN: f64 = 2000.0;
const KEYS_MIN: u64 = 1000;

/// The counts fade, so they are not whole.
#[derive(Debug, Clone, Default)]
pub struct CurveReport {
    /// Of all reads.
    pub hits: f64,
    pub misses: f64,
    /// The reads that were played, and their misses at each scale divided by the rate.
    pub samples: f64,
    pub sample_misses: [f64; CURVE_SCALES.len()],
    pub keys: u64,
    /// The sample is every key.
    pub is_whole: bool,
}

impl CurveReport {
    pub fn halved(self) -> Self {
        Self {
            hits: self.hits / 2.0,
            misses: self.misses / 2.0,
            samples: self.samples / 2.0,
            sample_misses: self.sample_misses.map(|misses| misses / 2.0),
            ..self
        }
    }

    pub fn plus(self, other: Self) -> Self {
        Self {
            hits: self.hits + other.hits,
            misses: self.misses + other.misses,
            samples: self.samples + other.samples,
            sample_misses: std::array::from_fn(|at| {
                self.sample_misses[at] + other.sample_misses[at]
            }),
            keys: self.keys + other.keys,
            is_whole: self.is_whole && other.is_whole,
        }
    }

    /// The curve is laid through the real hit ratio, which takes out most of the sample's bias.
    pub fn hit_ratios(&self) -> Option<[f64; CURVE_SCALES.len()]> {
        let (reads, simulated) = (self.hits + self.misses, self.sample_misses[PRESENT]);
        let is_enough = self.samples >= SAMPLES_MIN && (self.is_whole || self.keys >= KEYS_MIN);
        let hit_ratio = |at: usize| {
            let misses = match at {
                ..=PRESENT => self.misses + (self.sample_misses[at] - simulated).max(0.0),
                _ if simulated == 0.0 => self.misses,
                _ => self.misses * (self.sample_misses[at] / simulated).min(1.0),
            };
            (1.0 - misses / reads).max(0.0)
        };
        (is_enough && reads > 0.0).then(|| std::array::from_fn(hit_ratio))
    }
}
