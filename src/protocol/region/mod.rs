//! What travels between regions: messages of records, and the positions of a session's token.
//! `docs/formats.md` has the layout.

mod fields;
mod message;
mod position;
mod record;
pub mod version;

pub use message::{HEADER_BYTES, Header, MESSAGE_BYTES_MAX, Message, Section};
pub use position::{PATIENCE_MILLIS, Position, parse_await};
pub use record::{Change, Copy, Record, Records, Ttl};
