//! The start of the file, which says whose it is and how to open the rest.
//!
//! ```text
//! magic 16 | version 4 | cipher 4 | block size 4 | directory: offset 8, length 8 | key 60 | checksum 8
//! ```
//!
//! Magic, version and checksum keep their places in every version.

use std::io;

use xxhash_rust::xxh3::xxh3_64;

use super::Fault;
use super::seal::{self, DataKey, WRAPPED_KEY_BYTES};
use super::stream::{BLOCK_BYTES, Extent, Source};
use crate::config::{MasterKey, MasterKeys};

const MAGIC: &[u8; 16] = b"corecache memory";
/// The latest. A file has the lowest that can hold it, which more releases can read.
pub const VERSION: u32 = 4;
const VERSION_AT: usize = 16;
const CIPHER_AT: usize = 20;
const BLOCK_BYTES_AT: usize = 24;
const DIRECTORY_AT: usize = 28;
const KEY_AT: usize = 44;
const CHECKSUM_AT: usize = KEY_AT + WRAPPED_KEY_BYTES;
pub const HEADER_BYTES: usize = CHECKSUM_AT + 8;

const NO_CIPHER: u32 = 0;
const AES_256_GCM: u32 = 1;

pub struct Header {
    pub version: u32,
    pub is_encrypted: bool,
    pub data_key: DataKey,
    pub block_bytes: usize,
    pub directory: Extent,
}

/// An empty file passes, as does one that ends inside the magic.
pub fn check_magic(source: &dyn Source) -> Result<(), Fault> {
    let mut start = vec![0; source.length()?.min(MAGIC.len() as u64) as usize];
    source.read(0, &mut start)?;
    if MAGIC.starts_with(&start) { Ok(()) } else { Err(Fault::Foreign) }
}

fn field<const N: usize>(header: &[u8; HEADER_BYTES], at: usize) -> [u8; N] {
    std::array::from_fn(|index| header[at + index])
}

impl Header {
    /// `master` must be given if, and only if, the file is encrypted.
    pub fn encode(&self, master: Option<&MasterKey>) -> io::Result<Vec<u8>> {
        assert_eq!(self.is_encrypted, master.is_some());
        let mut bytes = MAGIC.to_vec();
        bytes.extend(self.version.to_le_bytes());
        bytes.extend(if self.is_encrypted { AES_256_GCM } else { NO_CIPHER }.to_le_bytes());
        bytes.extend((self.block_bytes as u32).to_le_bytes());
        bytes.extend(self.directory.offset.to_le_bytes());
        bytes.extend(self.directory.bytes.to_le_bytes());
        match master {
            Some(master) => bytes.extend(seal::wrap(master, self.data_key, &bytes)?),
            None => bytes.extend(&self.data_key[..8]),
        }
        bytes.resize(CHECKSUM_AT, 0);
        bytes.extend(xxh3_64(&bytes).to_le_bytes());
        Ok(bytes)
    }

    /// The checksum comes first, so that damage is never taken for a wrong key or a new version.
    pub fn read(source: &dyn Source, keys: &MasterKeys, verifies: bool) -> Result<Self, Fault> {
        check_magic(source)?;
        let mut bytes = [0; HEADER_BYTES];
        source.read(0, &mut bytes)?;
        if verifies && xxh3_64(&bytes[..CHECKSUM_AT]).to_le_bytes() != bytes[CHECKSUM_AT..] {
            return Err(Fault::Corrupt("the header fails its check"));
        }
        let number = |at| u32::from_le_bytes(field(&bytes, at));
        let version = number(VERSION_AT);
        if !(1..=VERSION).contains(&version) {
            return Err(Fault::Version(version));
        }
        let unwrap = |master| seal::unwrap(master, field(&bytes, KEY_AT), &bytes[..KEY_AT]);
        let data_key = match number(CIPHER_AT) {
            NO_CIPHER if keys.allows_unencrypted() => field(&bytes, KEY_AT),
            NO_CIPHER => return Err(Fault::Unencrypted),
            AES_256_GCM if keys.all().next().is_none() => return Err(Fault::NeedsKey),
            AES_256_GCM => keys.all().find_map(unwrap).ok_or(Fault::WrongKey)?,
            _ => return Err(Fault::Corrupt("the cipher is unknown")),
        };
        let block_bytes = number(BLOCK_BYTES_AT) as usize;
        if !BLOCK_BYTES.contains(&block_bytes) {
            return Err(Fault::Corrupt("the block size is out of range"));
        }
        let long = |at| u64::from_le_bytes(field(&bytes, at));
        let directory = Extent { offset: long(DIRECTORY_AT), bytes: long(DIRECTORY_AT + 8) };
        if directory.end(block_bytes) > source.length()? {
            return Err(Fault::Truncated);
        }
        Ok(Self {
            version,
            is_encrypted: number(CIPHER_AT) != NO_CIPHER,
            data_key,
            block_bytes,
            directory,
        })
    }
}
