//! A run of entries from one log, as it is gossiped and saved. Numbers are in hex.
//!
//! ```text
//! <origin> <number of the first entry> f<prefix length>:<hash> c<origin>:<number> ...
//! ```

use std::fmt;

use crate::protocol::{Invalidation, KEY_BYTES_MAX};

/// One run of one server. It is random, since a saved number could be copied with its file.
pub type Origin = u64;

/// No log gets this far, and sums below it cannot overflow.
const NUMBER_MAX: u64 = 1 << 62;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Entry {
    Flush(Invalidation),
    /// The log of a node that is gone went this far. Who has not followed it must flush itself.
    Covers {
        origin: Origin,
        upto: u64,
    },
    /// From a later release. It may have been any flush.
    Unknown,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Chunk {
    pub origin: Origin,
    /// A log counts from 1.
    pub first: u64,
    pub entries: Vec<Entry>,
}

pub fn hex(text: &str) -> Option<u64> {
    u64::from_str_radix(text, 16).ok()
}

pub fn entry_number(text: &str) -> Option<u64> {
    hex(text).filter(|&number| number < NUMBER_MAX)
}

impl Entry {
    fn parse(text: &str) -> Option<Self> {
        let (kind, rest) = text.split_at_checked(1)?;
        let (left, right) = rest.split_once(':')?;
        match kind {
            "f" => Some(Self::Flush(Invalidation {
                prefix_bytes: hex(left).filter(|&it| it <= KEY_BYTES_MAX as u64)? as u8,
                hash: hex(right)?,
            })),
            "c" => Some(Self::Covers { origin: hex(left)?, upto: entry_number(right)? }),
            _ => None,
        }
    }
}

impl Chunk {
    pub fn parse(text: &str) -> Option<Self> {
        let mut words = text.split(' ');
        Some(Self {
            origin: hex(words.next()?)?,
            first: entry_number(words.next()?).filter(|&first| first > 0)?,
            entries: words.map(|word| Entry::parse(word).unwrap_or(Entry::Unknown)).collect(),
        })
    }
}

impl fmt::Display for Chunk {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:x} {:x}", self.origin, self.first)?;
        self.entries.iter().try_for_each(|entry| match entry {
            Entry::Flush(it) => write!(f, " f{:x}:{:x}", it.prefix_bytes, it.hash),
            Entry::Covers { origin, upto } => write!(f, " c{origin:x}:{upto:x}"),
            Entry::Unknown => f.write_str(" ?"),
        })
    }
}
