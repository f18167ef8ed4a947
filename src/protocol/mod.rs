//! Bytes to commands and replies to bytes.
//!
//! Every protocol decodes into the one set of operations in [`op`], so that the store writes each
//! rule once. Nothing here reads a clock or touches a socket, and no request on a key allocates.

mod admin;
mod binary;
mod decoder;
mod invalidation;
pub mod listing;
mod meta;
pub mod op;
pub mod reply;
mod text;
pub mod time;
pub mod udp;
mod words;

pub use admin::{Admin, Dump, DumpFormat, NODES_KEY, StatsPage, Voice, watch};
pub use decoder::{Decoder, Logins};
pub use invalidation::{Invalidation, TAG_HASH_BYTES, TAGS_MAX, Tags};

use op::Op;

/// The memcached release whose protocol we match.
pub const MEMCACHED_VERSION: &str = "1.6.45";

pub const KEY_BYTES_MAX: usize = 250;

const LOGIN_BYTES_MAX: usize = 16 << 10;

/// Room for a key that is not sent verbatim, or for a short reply.
pub type KeyBuffer = [u8; KEY_BYTES_MAX];

/// What a decoder found at the front of its input.
#[derive(Debug, PartialEq)]
pub enum Event<'a> {
    /// One key of a `get` or `gets`. It is by far the commonest request, so it has a short form.
    Get {
        key: &'a [u8],
        with_cas: bool,
        last: bool,
    },
    Request(Request<'a>),
    Admin(Admin, Voice),
    Login {
        user: &'a [u8],
        password: &'a [u8],
        voice: Voice,
    },
    /// An answer that needs no store, such as an error.
    Reply(&'a [u8]),
    /// Bytes were consumed and there is nothing to answer.
    Skipped,
    /// Nothing can be decoded until the input is this long.
    Incomplete {
        bytes_needed: usize,
    },
    /// Send this, after all earlier replies, and close.
    Quit(&'a [u8]),
    /// The same, because the input cannot be followed any further.
    Close(&'a [u8]),
}

/// An operation on one key, and how to word its outcome.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Request<'a> {
    pub key: &'a [u8],
    pub value: &'a [u8],
    /// The flags of a meta command, which the reply answers in their order.
    pub echo: &'a [u8],
    pub op: Op,
    pub style: Style,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Style {
    /// `VALUE` blocks, with `END` after the last key.
    Values {
        with_cas: bool,
        last: bool,
    },
    /// One line, such as `STORED`.
    Line {
        noreply: bool,
    },
    Meta {
        quiet: bool,
        with_value: bool,
    },
    Binary(binary::Tag),
}

/// An item's size by memcached's sum, so that both refuse the same items and report them alike.
#[inline]
pub fn item_size(key_bytes: usize, value_bytes: usize, flags: u32) -> usize {
    const MEMCACHED_OVERHEAD_BYTES: usize = 59;
    key_bytes + value_bytes + MEMCACHED_OVERHEAD_BYTES + if flags == 0 { 0 } else { 4 }
}

/// Whether an item is within `-I`.
#[inline]
pub fn item_fits(key_bytes: usize, value_bytes: usize, flags: u32, item_bytes_max: usize) -> bool {
    item_size(key_bytes, value_bytes, flags) <= item_bytes_max
}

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
