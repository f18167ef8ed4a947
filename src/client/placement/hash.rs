//! Keys are hashed as twemproxy and libmemcached hash them.

use md5::{Digest, Md5};

/// How [`Ketama`](super::Ketama) and [`Modulo`](super::Modulo) hash a key.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum KeyHash {
    /// What libmemcached's weighted ketama uses, and twemproxy's `hash: md5`.
    #[default]
    Md5,
    /// twemproxy's default, `hash: fnv1a_64`. Bytes over 127 count as they do there on x86.
    Fnv1a64,
}

impl KeyHash {
    pub(super) fn of(self, key: &[u8]) -> u32 {
        // Those programs keep only the low half of FNV's 64-bit constants, and their chars are signed.
        let fnv_step = |hash: u32, &byte: &u8| (hash ^ byte as i8 as u32).wrapping_mul(0x1b3);
        match self {
            Self::Md5 => md5_words(key)[0],
            Self::Fnv1a64 => key.iter().fold(0x8422_2325, fnv_step),
        }
    }
}

pub(super) fn md5_words(bytes: &[u8]) -> [u32; 4] {
    let digest = Md5::digest(bytes);
    let (words, _) = digest.as_chunks();
    std::array::from_fn(|index| u32::from_le_bytes(words[index]))
}
