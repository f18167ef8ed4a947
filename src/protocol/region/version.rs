//! Versions from a hybrid logical clock. The greater one wins.
//!
//! ```text
//! Unix milliseconds 44 | counter 16 | the region's rank by name 4
//! ```

const RANK_BITS: u32 = 4;
const MILLIS_SHIFT: u32 = 20;
/// Centuries away, and far from an overflow.
pub const MAX: u64 = 1 << 63;

#[inline]
pub fn of_millis(millis: u64) -> u64 {
    millis.min(MAX >> MILLIS_SHIFT) << MILLIS_SHIFT
}

/// The first that the region of this rank may use after `seen`.
#[inline]
pub fn after(seen: u64, rank: u8) -> u64 {
    ((seen >> RANK_BITS) + 1) << RANK_BITS | u64::from(rank)
}
