//! Incompressible values that can be checked from their key alone, also after an `append`.
//!
//! Each write sends one piece: random bytes seeded by the key and the piece's length. A piece of
//! at least [`LABELLED_BYTES`] starts with its length, so that joined pieces can be told apart.

use std::collections::BTreeSet;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, SeedableRng};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

const LABELLED_BYTES: usize = 8;

/// How a client makes values, and knows them again.
pub trait ValueFormat: Send {
    fn write(&self, key: &[u8], length: usize, out: &mut Vec<u8>);
    fn is_intact(&mut self, key: &[u8], value: &[u8]) -> bool;
}

#[derive(Default)]
pub struct Pieces {
    scratch: Vec<u8>,
}

impl ValueFormat for Pieces {
    fn write(&self, key: &[u8], length: usize, out: &mut Vec<u8>) {
        write(key, length, out);
    }

    fn is_intact(&mut self, key: &[u8], value: &[u8]) -> bool {
        is_intact(key, value, &mut self.scratch)
    }
}

fn write(key: &[u8], length: usize, out: &mut Vec<u8>) {
    let start = out.len();
    out.resize(start + length, 0);
    let piece = &mut out[start..];
    Xoshiro256PlusPlus::seed_from_u64(xxh3_64_with_seed(key, length as u64)).fill_bytes(piece);
    if length >= LABELLED_BYTES {
        piece[..4].copy_from_slice(&(length as u32 ^ label_mask(key)).to_le_bytes());
    }
}

fn is_intact(key: &[u8], value: &[u8], scratch: &mut Vec<u8>) -> bool {
    let mut is_piece = |bytes: &[u8]| {
        scratch.clear();
        write(key, bytes.len(), scratch);
        scratch == bytes
    };
    if is_piece(value) {
        return true;
    }
    // A short piece can match by chance, so every way to split the value is followed.
    let mut starts = BTreeSet::from([0]);
    while let Some(start) = starts.pop_first() {
        let rest = &value[start..];
        if rest.is_empty() {
            return true;
        }
        let label = rest.first_chunk().map(|&label| u32::from_le_bytes(label) ^ label_mask(key));
        let lengths = (1..LABELLED_BYTES).chain(label.map(|label| label as usize));
        let fitting =
            lengths.filter(|&length| length > 0 && rest.get(..length).is_some_and(&mut is_piece));
        starts.extend(fitting.map(|length| start + length));
    }
    false
}

fn label_mask(key: &[u8]) -> u32 {
    (xxh3_64(key) >> 32) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn joined_pieces_pass_under_their_own_key_until_a_byte_changes() {
        for lengths in [&[5][..], &[100], &[3, 40, 1, 8, 7]] {
            let (mut value, scratch) = (Vec::new(), &mut Vec::new());
            lengths.iter().for_each(|&length| write(b"a", length, &mut value));
            assert!(is_intact(b"a", &value, scratch));
            assert!(!is_intact(b"b", &value, scratch));
            assert!(!is_intact(b"a", &value[..value.len() - 1], scratch));
            for at in 0..value.len() {
                let mut changed = value.clone();
                changed[at] ^= 1;
                assert!(!is_intact(b"a", &changed, scratch), "{lengths:?} at {at}");
            }
        }
    }
}
