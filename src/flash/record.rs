//! A value on disk.
//!
//! ```text
//! | key length: 1 | value length: 4 | key | value | tag: 16 |
//! ```
//!
//! The tag is a checksum of all before it, or that of the cipher, under which key and value are
//! encrypted. Either depends on the segment's version and the record's offset. No two records ever
//! share these, so a record is good only for the one write that put it there.

use std::ops::Range;

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use xxhash_rust::xxh3::{xxh3_64_with_seed, xxh3_128_with_seed};

const HEAD_BYTES: usize = 5;
const TAG_BYTES: usize = 16;
/// Of every write's offset and length. A key length of 0 stands for zeros up to a multiple of it.
pub const BLOCK_ALIGN: usize = 4096;
/// For a value of 16 MiB. Larger ones stay in memory, since copying one would hold up its core.
pub const RECORD_BYTES_MAX: usize = record_bytes(u8::MAX as usize, 16 << 20);

/// Random for each cold start. Without encryption, its start salts the checksums.
pub type Secret = [u8; 32];

pub const fn record_bytes(key_bytes: usize, value_bytes: usize) -> usize {
    HEAD_BYTES + key_bytes + value_bytes + TAG_BYTES
}

pub enum Seal {
    Checksum { salt: u64 },
    Cipher(Box<LessSafeKey>),
}

fn nonce((version, offset): (u64, u32)) -> [u8; NONCE_LEN] {
    let mut nonce = [0; NONCE_LEN];
    nonce[..8].copy_from_slice(&version.to_le_bytes());
    nonce[8..].copy_from_slice(&offset.to_le_bytes());
    nonce
}

fn checksum(salt: u64, at: (u64, u32), bytes: &[u8]) -> [u8; TAG_BYTES] {
    xxh3_128_with_seed(bytes, xxh3_64_with_seed(&nonce(at), salt)).to_le_bytes()
}

/// The length of the key, and of the whole record.
fn lengths(&[key_bytes, a, b, c, d]: &[u8; HEAD_BYTES]) -> (usize, usize) {
    (key_bytes.into(), record_bytes(key_bytes.into(), u32::from_le_bytes([a, b, c, d]) as usize))
}

impl Seal {
    pub fn new(secret: &Secret, is_encrypted: bool) -> Self {
        if !is_encrypted {
            return Self::Checksum {
                salt: u64::from_le_bytes(std::array::from_fn(|at| secret[at])),
            };
        }
        let key = UnboundKey::new(&AES_256_GCM, secret).expect("it has the cipher's length");
        Self::Cipher(LessSafeKey::new(key).into())
    }

    /// Fills all of `record`. `at` is its segment's version and its offset.
    pub fn write(
        &self,
        at: (u64, u32),
        record: &mut [u8],
        key: &[u8],
        fill: impl FnOnce(&mut [u8]),
    ) {
        let (front, tag) = record.split_at_mut(record.len() - TAG_BYTES);
        let (head, body) = front.split_at_mut(HEAD_BYTES);
        head[0] = key.len() as u8;
        head[1..].copy_from_slice(&((body.len() - key.len()) as u32).to_le_bytes());
        body[..key.len()].copy_from_slice(key);
        fill(&mut body[key.len()..]);
        match self {
            &Self::Checksum { salt } => tag.copy_from_slice(&checksum(salt, at, front)),
            Self::Cipher(cipher) => {
                let nonce = Nonce::assume_unique_for_key(nonce(at));
                let sealed = cipher.seal_in_place_separate_tag(nonce, Aad::from(head), body);
                tag.copy_from_slice(sealed.expect("it is far below the cipher's limit").as_ref());
            }
        }
    }

    /// Checks and decrypts `record` in place. Returns where its key and its value are.
    pub fn open(&self, at: (u64, u32), record: &mut [u8]) -> Option<[Range<usize>; 2]> {
        let (key_bytes, bytes) = lengths(record.first_chunk()?);
        let is_good = bytes == record.len()
            && match self {
                &Self::Checksum { salt } => {
                    let (front, tag) = record.split_at(bytes - TAG_BYTES);
                    checksum(salt, at, front) == tag
                }
                Self::Cipher(cipher) => {
                    let (head, sealed) = record.split_at_mut(HEAD_BYTES);
                    let nonce = Nonce::assume_unique_for_key(nonce(at));
                    cipher.open_in_place(nonce, Aad::from(head), sealed).is_ok()
                }
            };
        let value_at = HEAD_BYTES + key_bytes;
        is_good.then(|| [HEAD_BYTES..value_at, value_at..bytes - TAG_BYTES])
    }
}

/// The good records in a stretch of a segment.
pub struct Records<'a> {
    seal: &'a Seal,
    version: u64,
    bytes: &'a mut [u8],
    /// Offsets in the segment: of `bytes`, of the next record, and of the end of what was written.
    start: usize,
    next: usize,
    end: usize,
    /// The length of the next record, if the stretch ends inside it.
    pub cut_bytes: usize,
    pub is_damaged: bool,
}

impl<'a> Records<'a> {
    /// `bytes` starts at the offset `start`, and `unread` starts with a record.
    pub fn new(
        seal: &'a Seal,
        version: u64,
        (start, bytes): (u32, &'a mut [u8]),
        unread: Range<u32>,
    ) -> Self {
        let (start, next, end) = (start as usize, unread.start as usize, unread.end as usize);
        Self { seal, version, bytes, start, next, end, cut_bytes: 0, is_damaged: false }
    }

    /// Where the next stretch must go on.
    pub fn position(&self) -> u32 {
        self.next as u32
    }

    /// A record's offset, key and value.
    pub fn next_record(&mut self) -> Option<(u32, &[u8], &[u8])> {
        while self.next < self.end {
            let (offset, at) = (self.next, self.next - self.start);
            let rest = self.bytes.get_mut(at..).filter(|rest| !rest.is_empty())?;
            let next_block = (offset + 1).next_multiple_of(BLOCK_ALIGN);
            if rest[0] == 0 {
                self.next = next_block;
                continue;
            }
            let bytes = rest.first_chunk().map_or(HEAD_BYTES, |head| lengths(head).1);
            if bytes > rest.len() && bytes <= RECORD_BYTES_MAX && offset + bytes <= self.end {
                self.cut_bytes = bytes;
                return None;
            }
            let open = |record| self.seal.open((self.version, offset as u32), record);
            if let Some([key, value]) = rest.get_mut(..bytes).and_then(open) {
                self.next += bytes;
                return Some((offset as u32, &self.bytes[at..][key], &self.bytes[at..][value]));
            }
            // Most damage leaves the length as it was, and then the next record can be found.
            let is_believed = !std::mem::replace(&mut self.is_damaged, true) && bytes <= rest.len();
            self.next = if is_believed { offset + bytes } else { next_block };
        }
        None
    }
}
