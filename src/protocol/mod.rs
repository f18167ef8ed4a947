//! Bytes to commands and replies to bytes.
//!
//! Every protocol decodes into the one set of operations in [`op`], so that the store writes each
//! rule once. Nothing here reads a clock or touches a socket, and no request on a key allocates.

mod admin;
mod binary;
mod decoder;
mod event;
pub mod feed;
mod invalidation;
mod limits;
mod line;
pub mod listing;
mod meta;
pub mod op;
mod read;
pub mod region;
pub mod reply;
mod request;
mod routing;
mod text;
pub mod time;
pub mod udp;
pub mod words;

pub use admin::{Admin, Dump, DumpFormat, NODES_KEY, StatsPage, Voice, watch};
pub use decoder::{Decoder, Logins};
pub use event::Event;
pub use invalidation::{Invalidation, TAG_HASH_BYTES, TAGS_MAX, Tags};
pub use limits::{KEY_BYTES_MAX, KeyBuffer, MEMCACHED_VERSION, item_fits, item_size};
pub use read::{Form, Read};
pub use request::{Request, Style, Unfinished};
pub use routing::{route_hash, shard_of, shard_of_hash};
pub use text::KEY_LIST_BYTES_MAX;
