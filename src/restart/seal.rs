//! What vouches for a block: a checksum, or encryption with its tag.

use std::io;

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use ring::rand::{SecureRandom, SystemRandom};
use xxhash_rust::xxh3::xxh3_128_with_seed;

use super::Fault;
use crate::config::MasterKey;

pub const TAG_BYTES: usize = 16;
const KEY_BYTES: usize = 32;
/// A nonce, the data key encrypted under the master key, and a tag.
pub const WRAPPED_KEY_BYTES: usize = NONCE_LEN + KEY_BYTES + TAG_BYTES;

/// Random for each file. Without encryption, its start salts the checksums.
pub type DataKey = [u8; KEY_BYTES];

/// Both kinds depend on the block's offset and file, so a block is good only in its place.
pub enum Seal {
    Checksum {
        salt: u64,
    },
    Cipher(Box<LessSafeKey>),
    /// For fuzzers, which cannot guess a checksum.
    Unchecked,
}

impl Seal {
    pub fn new(data_key: &DataKey, is_encrypted: bool) -> Self {
        match is_encrypted {
            true => Self::Cipher(Box::new(cipher(data_key))),
            false => {
                Self::Checksum { salt: u64::from_le_bytes(std::array::from_fn(|at| data_key[at])) }
            }
        }
    }

    pub fn close(&self, offset: u64, payload: &mut [u8]) -> [u8; TAG_BYTES] {
        match self {
            Self::Checksum { salt } => xxh3_128_with_seed(payload, salt ^ offset).to_le_bytes(),
            Self::Cipher(key) => encrypt(key, nonce_at(offset), &[], payload),
            Self::Unchecked => [0; _],
        }
    }

    /// `block` is a payload and its tag. The payload is decrypted in place.
    pub fn open(&self, offset: u64, block: &mut [u8]) -> Result<(), Fault> {
        let is_good = match self {
            Self::Checksum { .. } => {
                let (payload, tag) = block.split_at_mut(block.len() - TAG_BYTES);
                self.close(offset, payload) == tag
            }
            Self::Cipher(key) => key.open_in_place(nonce_at(offset), Aad::empty(), block).is_ok(),
            Self::Unchecked => true,
        };
        if is_good { Ok(()) } else { Err(Fault::Corrupt("a block fails its check")) }
    }
}

pub fn random<const N: usize>() -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    let filled = SystemRandom::new().fill(&mut bytes);
    filled.map(|()| bytes).map_err(|_| io::Error::other("the system gives no random numbers"))
}

/// The tag covers `context` too.
pub fn wrap(master: &MasterKey, mut data_key: DataKey, context: &[u8]) -> io::Result<Vec<u8>> {
    let nonce = random()?;
    let unique = Nonce::assume_unique_for_key(nonce);
    let tag = encrypt(&cipher(&master.0), unique, context, &mut data_key);
    Ok([&nonce[..], &data_key, &tag].concat())
}

pub fn unwrap(
    master: &MasterKey,
    mut wrapped: [u8; WRAPPED_KEY_BYTES],
    context: &[u8],
) -> Option<DataKey> {
    let (nonce, sealed) = wrapped.split_first_chunk_mut()?;
    let nonce = Nonce::assume_unique_for_key(*nonce);
    let data_key = cipher(&master.0).open_in_place(nonce, Aad::from(context), sealed).ok()?;
    data_key.first_chunk().copied()
}

fn cipher(key: &[u8; KEY_BYTES]) -> LessSafeKey {
    LessSafeKey::new(UnboundKey::new(&AES_256_GCM, key).expect("the key has the cipher's length"))
}

fn encrypt(key: &LessSafeKey, nonce: Nonce, context: &[u8], text: &mut [u8]) -> [u8; TAG_BYTES] {
    let tag = key.seal_in_place_separate_tag(nonce, Aad::from(context), text);
    let tag = tag.expect("a block is far below the cipher's limit");
    std::array::from_fn(|at| tag.as_ref()[at])
}

/// A data key serves one file, in which each offset is written once.
fn nonce_at(offset: u64) -> Nonce {
    let mut nonce = [0; NONCE_LEN];
    nonce[..8].copy_from_slice(&offset.to_le_bytes());
    Nonce::assume_unique_for_key(nonce)
}
