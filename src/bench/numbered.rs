//! Items under numbered keys, and which of them a server still has.

use std::ops::Range;

use super::error::Error;
use super::replay::Client;
use super::workload::{Key, KeyFormat};

const MAX_KEYS_PER_GET: u32 = 100;
/// Larger replies would strain the server's buffers.
const REPLY_BYTES: u32 = 1 << 20;

/// Spells numbered keys at one length.
pub fn keys(key_bytes: u8) -> impl Fn(u32) -> Vec<u8> {
    let format = KeyFormat::new(key_bytes);
    move |number| {
        let mut key = Vec::with_capacity(key_bytes.into());
        format.write(Key::new(number), &mut key);
        key
    }
}

/// Reads the keys back, and returns the numbers of those not found.
pub fn find_missing(
    client: &mut Client,
    numbers: Range<u32>,
    key: impl Fn(u32) -> Vec<u8>,
    value_bytes: u32,
) -> Result<Vec<u32>, Error> {
    let step = (REPLY_BYTES / value_bytes).clamp(1, MAX_KEYS_PER_GET) as usize;
    let mut missing = Vec::new();
    for first in numbers.clone().step_by(step) {
        let keys: Vec<_> = (first..numbers.end).take(step).map(&key).collect();
        let lengths = client.get(&keys)?.into_iter().zip(first..);
        missing.extend(lengths.filter(|(length, _)| length.unwrap_or(0) == 0).map(|(_, it)| it));
    }
    Ok(missing)
}

/// Reads the keys back and counts those found.
pub fn count_readable(
    client: &mut Client,
    numbers: Range<u32>,
    key: impl Fn(u32) -> Vec<u8>,
    value_bytes: u32,
) -> Result<u64, Error> {
    let asked = numbers.len();
    Ok((asked - find_missing(client, numbers, key, value_bytes)?.len()) as u64)
}
