//! What a cache's pool and shards are told at the start.

use std::hash::{BuildHasher, RandomState};
use std::sync::OnceLock;

use crate::config::Policy;

/// The most that a memory file may hold.
pub const TOKEN_BASE_MAX: u64 = 1 << 52;
/// Some clients keep a token in 32 bits, and write without any if it is larger. An old token still
/// matches by chance only once in a billion.
const TOKEN_BASE_DRAWN_MAX: u64 = 1 << 30;

#[derive(Debug, Clone, Copy)]
pub struct Settings {
    pub shards: usize,
    pub limit_bytes: usize,
    pub item_bytes_max: usize,
    /// Must be secret, so that nobody can craft keys that collide in the index.
    pub hash_seed: u64,
    /// CAS tokens count from here, so that those of an earlier run mean nothing.
    pub token_base: u64,
    pub policy: Policy,
    pub evicts: bool,
    pub has_cas: bool,
    pub growth_factor: Option<f64>,
    pub smallest_item_bytes: Option<usize>,
    pub tracks_sizes: bool,
    pub preallocates: bool,
    pub has_huge_pages: bool,
    /// The most that the limit may be raised to, within the machine's memory.
    pub ceiling_bytes: usize,
}

impl Settings {
    pub fn new(limit_bytes: usize, shards: usize) -> Self {
        Self {
            shards,
            limit_bytes,
            item_bytes_max: 1 << 20,
            hash_seed: 0,
            token_base: 0,
            policy: Policy::Adaptive,
            evicts: true,
            has_cas: true,
            growth_factor: None,
            smallest_item_bytes: None,
            tracks_sizes: false,
            preallocates: false,
            has_huge_pages: true,
            ceiling_bytes: usize::MAX,
        }
    }

    pub fn random_token_base() -> u64 {
        RandomState::new().hash_one(0) % TOKEN_BASE_DRAWN_MAX
    }

    pub fn random_seed() -> u64 {
        static SEED: OnceLock<u64> = OnceLock::new();
        *SEED.get_or_init(|| RandomState::new().hash_one(0))
    }
}
