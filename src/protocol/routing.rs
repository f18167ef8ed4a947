//! A key's hash decides which shard holds it.

/// Clients route by this hash and by [`shard_of_hash`], so neither ever changes.
#[inline]
pub fn route_hash(key: &[u8]) -> u64 {
    xxhash_rust::xxh3::xxh3_64(key)
}

#[inline]
pub fn shard_of_hash(hash: u64, shards: usize) -> usize {
    ((u128::from(hash) * shards as u128) >> 64) as usize
}

pub fn shard_of(key: &[u8], shards: usize) -> usize {
    shard_of_hash(route_hash(key), shards)
}
