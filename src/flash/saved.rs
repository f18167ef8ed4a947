//! What one run of the tier leaves to the next, beside the items that point into it.

use super::record::Secret;

#[derive(Debug, Clone, PartialEq)]
pub struct Saved {
    pub secret: Secret,
    pub segment_bytes: u32,
    /// Those that hold live records.
    pub segments: Vec<SavedSegment>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct SavedSegment {
    pub number: u32,
    pub version: u64,
    pub written_bytes: u32,
}
