//! Keys are hashed as twemproxy and libmemcached hash them, oddities included.

use std::num::Wrapping;

use crc::{CRC_16_XMODEM, CRC_32_ISO_HDLC, Crc};
use md5::{Digest, Md5};

static CRC_16: Crc<u16> = Crc::<u16>::new(&CRC_16_XMODEM);
static CRC_32: Crc<u32> = Crc::<u32>::new(&CRC_32_ISO_HDLC);

/// The start and the prime. Of FNV's 64-bit constants only the low halves matter.
const FNV_64: (u32, u32) = (0x8422_2325, 0x1b3);
const FNV_32: (u32, u32) = (0x811c_9dc5, 0x0100_0193);

type Word = Wrapping<u32>;

/// How [`Ketama`](super::Ketama) and [`Modulo`](super::Modulo) hash a key: the twelve hashes of
/// twemproxy. Bytes over 127 count as they do there on x86.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum KeyHash {
    /// What libmemcached's weighted ketama uses, and twemproxy's `hash: md5`.
    #[default]
    Md5,
    /// twemproxy's default, `hash: fnv1a_64`.
    Fnv1a64,
    Fnv1_64,
    Fnv1a32,
    Fnv1_32,
    OneAtATime,
    Crc16,
    /// It has only 15 bits, so under ketama one node gets all keys.
    Crc32,
    Crc32a,
    Hsieh,
    Murmur,
    Jenkins,
}

impl KeyHash {
    /// With their names in twemproxy.
    pub(crate) const ALL: [(&'static str, Self); 12] = [
        ("md5", Self::Md5),
        ("fnv1a_64", Self::Fnv1a64),
        ("fnv1_64", Self::Fnv1_64),
        ("fnv1a_32", Self::Fnv1a32),
        ("fnv1_32", Self::Fnv1_32),
        ("one_at_a_time", Self::OneAtATime),
        ("crc16", Self::Crc16),
        ("crc32", Self::Crc32),
        ("crc32a", Self::Crc32a),
        ("hsieh", Self::Hsieh),
        ("murmur", Self::Murmur),
        ("jenkins", Self::Jenkins),
    ];

    pub(crate) fn named(name: &str) -> Result<Self, String> {
        let found = Self::ALL.iter().find(|(it, _)| it.eq_ignore_ascii_case(name));
        let names = || Self::ALL.map(|(name, _)| name).join(", ");
        found.map(|&(_, hash)| hash).ok_or_else(|| format!("the hashes are {}", names()))
    }

    #[inline]
    pub(super) fn of(self, key: &[u8]) -> u32 {
        let chars = key.iter().map(|&byte| signed(byte).0);
        let fnv1 = |(start, prime): (u32, u32)| {
            chars.clone().fold(start, |hash, it| hash.wrapping_mul(prime) ^ it)
        };
        let fnv1a = |(start, prime): (u32, u32)| {
            chars.clone().fold(start, |hash, it| (hash ^ it).wrapping_mul(prime))
        };
        match self {
            Self::Md5 => md5_words(key)[0],
            Self::Fnv1a64 => fnv1a(FNV_64),
            Self::Fnv1_64 => fnv1(FNV_64),
            Self::Fnv1a32 => fnv1a(FNV_32),
            Self::Fnv1_32 => fnv1(FNV_32),
            Self::OneAtATime => one_at_a_time(key).0,
            Self::Crc16 => wide_crc16(key),
            Self::Crc32 => CRC_32.checksum(key) >> 16 & 0x7fff,
            Self::Crc32a => CRC_32.checksum(key),
            Self::Hsieh => super_fast(key).0,
            Self::Murmur => murmur2(key).0,
            Self::Jenkins => lookup3(key).0,
        }
    }
}

pub(super) fn md5_words(bytes: &[u8]) -> [u32; 4] {
    let digest = Md5::digest(bytes);
    let (words, _) = digest.as_chunks();
    std::array::from_fn(|index| u32::from_le_bytes(words[index]))
}

fn signed(byte: u8) -> Word {
    Wrapping(byte as i8 as u32)
}

/// Of up to four bytes.
fn little_endian(bytes: &[u8]) -> Word {
    Wrapping(bytes.iter().rev().fold(0, |word, &byte| word << 8 | u32::from(byte)))
}

fn one_at_a_time(key: &[u8]) -> Word {
    let stir = |hash: Word, left, right| {
        let grown = hash + (hash << left);
        grown ^ grown >> right
    };
    let hash =
        stir(key.iter().fold(Wrapping(0), |it, &byte| stir(it + signed(byte), 10, 6)), 3, 11);
    hash + (hash << 15)
}

/// The register has 32 bits, so it also keeps the top byte of each of the two states before.
fn wide_crc16(key: &[u8]) -> u32 {
    let state = |cut| u32::from(CRC_16.checksum(&key[..key.len().saturating_sub(cut)]));
    state(2) >> 8 << 24 | state(1) >> 8 << 16 | state(0)
}

/// Paul Hsieh's SuperFastHash, from 0 rather than from the length.
fn super_fast(key: &[u8]) -> Word {
    let stir = |hash: Word, left, extra: Word, right| {
        let mixed = hash ^ hash << left ^ extra;
        mixed + (mixed >> right)
    };
    let ((words, tail), zero) = (key.as_chunks::<4>(), Wrapping(0));
    let hash = words.iter().fold(zero, |hash, word| {
        stir(hash + little_endian(&word[..2]), 16, little_endian(&word[2..]) << 11, 11)
    });
    let hash = match *tail {
        [] => hash,
        [_] => stir(hash + little_endian(tail), 10, zero, 1),
        [_, _] => stir(hash + little_endian(tail), 11, zero, 17),
        [_, _, last, ..] => stir(hash + little_endian(&tail[..2]), 16, signed(last) << 18, 11),
    };
    [(3, 5), (4, 17), (25, 6)].iter().fold(hash, |it, &(left, right)| stir(it, left, zero, right))
}

/// Austin Appleby's MurmurHash2, with a seed made from the length.
fn murmur2(key: &[u8]) -> Word {
    const FACTOR: Word = Wrapping(0x5bd1_e995);
    let (length, (words, tail)) = (Wrapping(key.len() as u32), key.as_chunks::<4>());
    let hash = words.iter().fold((length * Wrapping(0xdead_beef)) ^ length, |hash, word| {
        let word = little_endian(word) * FACTOR;
        (hash * FACTOR) ^ ((word ^ word >> 24) * FACTOR)
    });
    let hash = if tail.is_empty() { hash } else { (hash ^ little_endian(tail)) * FACTOR };
    let hash = (hash ^ hash >> 13) * FACTOR;
    hash ^ hash >> 15
}

/// Bob Jenkins's lookup3, with the seed 13.
fn lookup3(key: &[u8]) -> Word {
    let rotated = |word: Word, bits| Wrapping(word.0.rotate_left(bits));
    let mut state = [Wrapping(key.len() as u32) + Wrapping(0xdead_beef + 13); 3];
    let mut blocks = key.chunks(12).peekable();
    while let Some(block) = blocks.next() {
        state.iter_mut().zip(block.chunks(4)).for_each(|(it, word)| *it += little_endian(word));
        if blocks.peek().is_some() {
            for (round, bits) in [4, 6, 8, 16, 19, 4].into_iter().enumerate() {
                let [own, next, last] = [0, 1, 2].map(|it| (round + it) % 3);
                state[own] = (state[own] - state[last]) ^ rotated(state[last], bits);
                state[last] += state[next];
            }
        } else {
            for (round, bits) in [14, 11, 25, 16, 4, 14, 24].into_iter().enumerate() {
                let (own, last) = ((round + 2) % 3, (round + 1) % 3);
                state[own] = (state[own] ^ state[last]) - rotated(state[last], bits);
            }
        }
    }
    state[2]
}
