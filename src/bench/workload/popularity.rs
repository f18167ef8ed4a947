//! Which key comes next.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use rand::Rng;
use rand::rngs::SmallRng;
use rand_distr::Distribution;
use rand_distr::weighted::WeightedAliasIndex;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Popularity {
    Uniform,
    Zipf { exponent: f64 },
}

impl FromStr for Popularity {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "uniform" => Ok(Self::Uniform),
            "zipf" => Ok(Self::Zipf { exponent: 0.99 }),
            _ => text
                .strip_prefix("zipf:")
                .and_then(|exponent| exponent.parse().ok())
                .filter(|exponent| (0.0..=10.0).contains(exponent))
                .map(|exponent| Self::Zipf { exponent })
                .ok_or("expected uniform, zipf, or zipf:EXPONENT with an exponent from 0 to 10"),
        }
    }
}

impl fmt::Display for Popularity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Uniform => f.write_str("uniform"),
            Self::Zipf { exponent } => write!(f, "zipf:{exponent}"),
        }
    }
}

impl serde::Serialize for Popularity {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// A band of ranks is at most this fraction of its first rank wide.
const BAND_DIVISOR: u32 = 64;

/// Draws ranks, 0 being the most popular.
pub enum Sampler {
    Uniform {
        keys: u32,
    },
    /// Exact Zipf sampling needs powers per draw, or a table entry per key. Bands of nearly
    /// equal ranks need neither: a million keys make 700 bands, which stay in the CPU's cache.
    Banded {
        bands: Vec<Range<u32>>,
        choice: WeightedAliasIndex<f64>,
    },
}

impl Sampler {
    pub fn new(popularity: Popularity, keys: u32) -> Self {
        let Popularity::Zipf { exponent } = popularity else {
            return Self::Uniform { keys };
        };
        let mut bands = Vec::new();
        let mut start = 0;
        while start < keys {
            let width = (start / BAND_DIVISOR).clamp(1, keys - start);
            bands.push(start..start + width);
            start += width;
        }
        let weight = |band: &Range<u32>| {
            let middle = (f64::from(band.start) + f64::from(band.end) + 1.0) / 2.0;
            band.len() as f64 * middle.powf(-exponent)
        };
        let choice = WeightedAliasIndex::new(bands.iter().map(weight).collect())
            .expect("the first key weighs 1 and the others are finite");
        Self::Banded { bands, choice }
    }

    pub fn rank(&self, random: &mut SmallRng) -> u32 {
        match self {
            Self::Uniform { keys } => scale(random.next_u64(), *keys),
            Self::Banded { bands, choice } => {
                let band = &bands[choice.sample(random)];
                band.start + scale(random.next_u64(), band.end - band.start)
            }
        }
    }
}

/// Maps random bits to `0..bound` without a division.
pub fn scale(bits: u64, bound: u32) -> u32 {
    ((u128::from(bits) * u128::from(bound)) >> 64) as u32
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    #[test]
    fn ranks_follow_the_exact_distribution() {
        const KEYS: u32 = 100_000;
        const DRAWS: usize = 400_000;
        let zipf = |exponent| (Popularity::Zipf { exponent }, exponent);
        for (popularity, exponent) in [(Popularity::Uniform, 0.0), zipf(0.99), zipf(1.2)] {
            let sampler = Sampler::new(popularity, KEYS);
            let mut random = SmallRng::seed_from_u64(1);
            let ranks: Vec<u32> = (0..DRAWS).map(|_| sampler.rank(&mut random)).collect();
            assert!(ranks.iter().all(|&rank| rank < KEYS));
            let mass = |top| (1..=top).map(|k| f64::from(k).powf(-exponent)).sum::<f64>();
            for top in [1, 10, 1_000, 50_000] {
                let drawn = ranks.iter().filter(|&&rank| rank < top).count() as f64;
                let gap = drawn / DRAWS as f64 - mass(top) / mass(KEYS);
                assert!(gap.abs() < 0.003, "{popularity}, top {top}: off by {gap}");
            }
        }
    }

    #[test]
    fn the_extreme_key_counts_work() {
        let mut random = SmallRng::seed_from_u64(1);
        for keys in [1, u32::MAX] {
            let sampler = Sampler::new(Popularity::Zipf { exponent: 10.0 }, keys);
            assert!(sampler.rank(&mut random) < keys);
        }
    }
}
