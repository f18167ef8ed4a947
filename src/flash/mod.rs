//! The second tier: a log of values on disk. It does no I/O itself, and reads no clock.
//!
//! ```text
//! file      | header, 4 KiB | segment | segment | ...
//! segment   | block | block | ...                      written once, front to back
//! block     | record | record | ... | zeros up to a multiple of 4 KiB |
//! ```
//!
//! The [`Device`] has the segments of all files. Each store has a [`Log`], which takes segments from
//! there and appends records to them. What the store keeps of a record is its [`Place`]. To read
//! one, it hands out a [`Location`], which any core can turn into a [`Transfer`] and then check. A
//! segment has a new version each time that it is used, and a record's checksum covers that, so
//! nothing has to keep a segment from being reused while a read is under way.
//!
//! A [`Cleaner`] keeps some segments free. It reads one through, and the store says of each record
//! whether to append it again.

mod buffer;
mod cleaner;
mod device;
mod layout;
mod location;
mod log;
mod read_ahead;
mod record;
mod saved;
mod transfer;
mod wear;

pub use buffer::Buffer;
pub use cleaner::{Cleaner, Pass};
pub use device::{Device, Segment};
pub use layout::{FILE_HEADER_BYTES, Layout, Place, SEGMENT_BYTES_MAX, SEGMENT_BYTES_MIN, Speed};
pub use location::{Location, Reading};
pub use log::{Log, Refusal, Stream};
pub use read_ahead::ReadAhead;
pub use record::{BLOCK_ALIGN, Records, Seal, Secret, record_bytes};
pub use saved::{Saved, SavedSegment};
pub use transfer::{Data, Purpose, Transfer};
pub use wear::Promise;
