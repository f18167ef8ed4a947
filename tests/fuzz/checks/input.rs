//! From a fuzzer's few bytes to the bytes on a connection.

use xxhash_rust::xxh3::xxh3_64;

const EXPANDED_BYTES_MAX: usize = 200_000;

/// Turns `~*5x` into `xxxxx`, so that short inputs reach the limits on lines and values.
pub fn expand(mut data: &[u8]) -> Vec<u8> {
    let mut input = Vec::new();
    while let Some((&first, rest)) = data.split_first() {
        let (count, byte, rest) = run(data).unwrap_or((1, first, rest));
        input.resize(input.len().saturating_add(count).min(EXPANDED_BYTES_MAX), byte);
        data = rest;
    }
    input
}

fn run(data: &[u8]) -> Option<(usize, u8, &[u8])> {
    let rest = data.strip_prefix(b"~*")?;
    let (digits, rest) = rest.split_at(rest.iter().position(|byte| !byte.is_ascii_digit())?);
    Some((str::from_utf8(digits).ok()?.parse().ok()?, rest[0], &rest[1..]))
}

/// The lengths of successive reads.
pub enum Reads {
    Whole,
    Split(fastrand::Rng),
}

impl Reads {
    /// The cuts follow from the input, so that a failure repeats.
    pub fn split(input: &[u8]) -> Self {
        Self::Split(fastrand::Rng::with_seed(xxh3_64(input)))
    }

    /// From 1 to `bytes_left`.
    pub fn next(&mut self, bytes_left: usize) -> usize {
        let Self::Split(rng) = self else { return bytes_left };
        let bytes_max = [1, 4, 40, bytes_left / 16 + 1][rng.usize(..4)];
        rng.usize(1..=bytes_max).min(bytes_left)
    }
}
