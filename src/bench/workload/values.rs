//! Values that prove themselves, so that checking a reply needs no record of what was stored.
//!
//! ```text
//! | tag (4) | version (4) | body: a run of the pattern ... |
//! ```
//!
//! The tag is a hash of key, length and version. The same hash picks where in a fixed random
//! pattern the body starts. A value too short for this stamp is that much of version 0's stamp.

use std::fmt;
use std::str::FromStr;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, SeedableRng};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::Key;
use super::popularity::scale;
use crate::bench::units::parse_bytes;

pub const STAMP_BYTES: usize = 8;
pub const MAX_VALUE_BYTES: u32 = 1 << 30;
/// A prime, so that a misplaced chunk of any round size lands on different bytes.
const PERIOD: usize = 4093;

/// The lengths of values. Each key keeps one of them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ValueSizes {
    Range { min: u32, max: u32 },
    List(Vec<u32>),
}

impl ValueSizes {
    pub const fn fixed(bytes: u32) -> Self {
        Self::Range { min: bytes, max: bytes }
    }

    /// The length for the key that has this hash.
    pub fn pick(&self, hash: u64) -> u32 {
        match *self {
            Self::Range { min, max } if min == max => min,
            Self::Range { min, max } => min + scale(hash, max - min + 1),
            Self::List(ref sizes) => sizes[scale(hash, sizes.len() as u32) as usize],
        }
    }

    pub fn max(&self) -> u32 {
        match self {
            Self::Range { max, .. } => *max,
            Self::List(sizes) => sizes.iter().copied().fold(0, u32::max),
        }
    }
}

impl FromStr for ValueSizes {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let size = |text| parse_bytes(text).filter(|&bytes| bytes <= MAX_VALUE_BYTES);
        let sizes = if text.contains(',') {
            let sizes: Option<Vec<u32>> = text.split(',').map(size).collect();
            sizes.map(Self::List)
        } else {
            let (min, max) = text.split_once('-').unwrap_or((text, text));
            let bounds = size(min).zip(size(max)).filter(|(min, max)| min <= max);
            bounds.map(|(min, max)| Self::Range { min, max })
        };
        sizes.ok_or("expected a size (100), a range (32-4k) or a list (32,100,1m), up to 1024m")
    }
}

impl fmt::Display for ValueSizes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Range { min, max } if min == max => write!(f, "{min}"),
            Self::Range { min, max } => write!(f, "{min}-{max}"),
            Self::List(sizes) => {
                let sizes: Vec<String> = sizes.iter().map(u32::to_string).collect();
                f.write_str(&sizes.join(","))
            }
        }
    }
}

impl serde::Serialize for ValueSizes {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// Makes values and checks them.
pub struct Values {
    sizes: ValueSizes,
    /// Two periods, so that one period from any offset is a plain slice.
    pattern: Box<[u8]>,
}

/// A check in progress, fed with a value's body as it arrives.
#[derive(Clone, Copy)]
pub struct ValueCheck {
    offset: usize,
    pub remaining: usize,
    pub intact: bool,
}

impl Values {
    pub fn new(sizes: ValueSizes) -> Self {
        // Every run makes the same pattern, so it can check what another run stored.
        let mut period = [0; PERIOD];
        Xoshiro256PlusPlus::seed_from_u64(0).fill_bytes(&mut period);
        Self { sizes, pattern: period.repeat(2).into() }
    }

    pub fn length(&self, key: Key) -> usize {
        self.sizes.pick(hash(key, 0, 0)) as usize
    }

    pub fn write(&self, key: Key, length: usize, version: u32, out: &mut Vec<u8>) {
        let Some(mut remaining) = length.checked_sub(STAMP_BYTES) else {
            return out.extend_from_slice(&derive(key, length, 0).0[..length]);
        };
        let (stamp, offset) = derive(key, length, version);
        out.extend_from_slice(&stamp);
        while remaining > 0 {
            let run = remaining.min(PERIOD);
            out.extend_from_slice(&self.pattern[offset..offset + run]);
            remaining -= run;
        }
    }

    /// Starts on a value of `length` bytes, given its first `min(length, STAMP_BYTES)`.
    pub fn begin_check(&self, key: Key, length: usize, stamp: &[u8]) -> ValueCheck {
        let (intact, offset) = if let Ok(whole) = <[u8; STAMP_BYTES]>::try_from(stamp) {
            let version = (u64::from_le_bytes(whole) >> 32) as u32;
            let (expected, offset) = derive(key, length, version);
            (whole == expected, offset)
        } else if length == 0 {
            (self.length(key) == 0, 0)
        } else {
            (derive(key, length, 0).0.starts_with(stamp), 0)
        };
        ValueCheck { offset, remaining: length - stamp.len(), intact }
    }

    /// Checks as much of `input` as belongs to the value, and returns the rest.
    pub fn continue_check<'a>(&self, check: &mut ValueCheck, input: &'a [u8]) -> &'a [u8] {
        let (body, rest) = input.split_at(check.remaining.min(input.len()));
        for run in body.chunks(PERIOD) {
            check.intact &= self.pattern[check.offset..].starts_with(run);
        }
        check.remaining -= body.len();
        check.offset = (check.offset + body.len()) % PERIOD;
        rest
    }
}

/// The stamp of a value, and the offset of its body in the pattern.
fn derive(key: Key, length: usize, version: u32) -> ([u8; STAMP_BYTES], usize) {
    let hash = hash(key, length, version);
    let stamp = u64::from(version) << 32 | u64::from(hash as u32);
    (stamp.to_le_bytes(), scale(hash, PERIOD as u32) as usize)
}

fn hash(key: Key, length: usize, version: u32) -> u64 {
    let seed = (length as u64) << 32 | u64::from(version);
    xxh3_64_with_seed(&key.bits().to_le_bytes(), seed)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn make(rank: u32, length: usize, version: u32) -> Vec<u8> {
        let mut value = Vec::new();
        Values::new(ValueSizes::fixed(100)).write(Key::new(rank), length, version, &mut value);
        value
    }

    fn passes(rank: u32, value: &[u8]) -> bool {
        let values = Values::new(ValueSizes::fixed(100));
        let (stamp, body) = value.split_at(value.len().min(STAMP_BYTES));
        let mut check = values.begin_check(Key::new(rank), value.len(), stamp);
        for piece in body.chunks(5000) {
            values.continue_check(&mut check, piece);
        }
        check.intact
    }

    #[test]
    fn a_value_passes_only_under_its_own_key() {
        for length in [1, 7, 8, 9, 100, PERIOD + STAMP_BYTES, 20_000] {
            let value = make(1, length, 77);
            assert_eq!(value.len(), length);
            assert!(passes(1, &value), "{length}");
            assert!(!passes(2, &value), "{length}");
        }
    }

    #[test]
    fn a_changed_cut_or_torn_value_fails() {
        let (old, new) = (make(1, 100, 1), make(1, 100, 2));
        for at in 0..100 {
            let mut changed = old.clone();
            changed[at] ^= 1;
            assert!(!passes(1, &changed), "changed at {at}");
            assert!(!passes(1, &old[..at]), "cut at {at}");
            let torn = [&old[..=at], &new[at + 1..]].concat();
            assert!(torn == old || !passes(1, &torn), "torn at {at}");
        }
    }

    #[test]
    fn keys_spread_over_all_the_sizes_given() {
        for (text, expected) in [("5", &[5][..]), ("5-7", &[5, 6, 7]), ("0,1k", &[0, 1024])] {
            let values = Values::new(text.parse().unwrap());
            let seen: BTreeSet<_> = (0..100).map(|rank| values.length(Key::new(rank))).collect();
            assert!(seen.iter().eq(expected), "{text}: {seen:?}");
        }
        for bad in ["", "7-5", "1,", "2048m", "1-2,3"] {
            assert!(bad.parse::<ValueSizes>().is_err(), "{bad}");
        }
    }
}
