//! These are the bounds that the settings must keep.

pub const REQUESTS_PER_TURN_MAX: u32 = 256;
pub const GROWTH_FACTOR_MIN: f64 = 1.03;
pub const THREADS_MAX: usize = 1024;
pub const SHARD_BYTES_MIN: usize = 64 << 10;
/// What a shard's 32-bit slot references can address, rounded down.
pub const SHARD_BYTES_MAX: usize = 63 << 30;
