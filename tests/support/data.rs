//! Keys, values and the wire form of the commonest commands.

use xxhash_rust::xxh3::xxh3_64;

pub const KIB: usize = 1024;
pub const MIB: usize = 1024 * KIB;

/// The longest value that fits under `key` with client flags of zero.
pub fn largest_value(key: &str, max_item_size: usize) -> usize {
    const ITEM_OVERHEAD: usize = 59;
    max_item_size - key.len() - ITEM_OVERHEAD
}

/// One key for each shard, in shard order.
pub fn key_on_each_shard(prefix: &str, threads: usize) -> Vec<String> {
    let shard_of = |key: &str| (u128::from(xxh3_64(key.as_bytes())) * threads as u128) >> 64;
    let key_on = |shard| {
        (0..100_000)
            .map(|n| format!("{prefix}{n}"))
            .find(|key| shard_of(key) == shard)
            .expect("the hash reaches every shard")
    };
    (0..threads as u128).map(key_on).collect()
}

/// Bytes that depend only on `seed`, so that a reader can check a value without keeping it.
pub fn seeded_bytes(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// `line`, then `value` as its data block. This fits requests and replies alike.
pub fn with_block(line: &str, value: &[u8]) -> Vec<u8> {
    [line.as_bytes(), b"\r\n", value, b"\r\n"].concat()
}

/// A text storage command with no flags and no expiry.
pub fn store_command(verb: &str, key: &str, value: &[u8]) -> Vec<u8> {
    with_block(&format!("{verb} {key} 0 0 {}", value.len()), value)
}

pub fn quiet_set(key: &str, value: impl ToString) -> String {
    let value = value.to_string();
    format!("set {key} 0 0 {} noreply\r\n{value}\r\n", value.len())
}

/// The part of a `get` reply for one hit with no flags.
pub fn hit(key: &str, value: &[u8]) -> Vec<u8> {
    with_block(&format!("VALUE {key} 0 {}", value.len()), value)
}

pub fn parse_number(digits: &[u8]) -> u64 {
    let number = str::from_utf8(digits).ok().and_then(|s| s.parse().ok());
    number.unwrap_or_else(|| panic!("not a number: {}", printable(digits)))
}

/// `bytes` escaped and shortened for a failure message.
pub fn printable(bytes: &[u8]) -> String {
    const SHOWN: usize = 400;
    match bytes.split_at_checked(SHOWN) {
        Some((head, _)) => format!("\"{}\"... ({} bytes)", head.escape_ascii(), bytes.len()),
        None => format!("\"{}\"", bytes.escape_ascii()),
    }
}
