//! Keeping the cache in a file from one run to the next. `docs/formats.md` has the format.
//!
//! ```text
//! | header | the streams of one shard, by rank | those of the next | ... | directory |
//! ```
//!
//! A shard owns a range of the routing hash, whatever the number of shards. So each core writes
//! its own streams and reads those that overlap its range, and no item passes between cores.

mod directory;
mod downtime;
mod flash;
mod header;
mod load;
mod place;
mod progress;
mod record;
mod save;
mod seal;
mod stream;
#[cfg(test)]
mod tests;

use std::io;

pub use downtime::Moment;
pub use flash::SavedFlash;
pub use load::{Load, parse};
pub use place::MemoryFile;
pub use seal::random;

/// Why a file, or a part of it, cannot be read. It displays as the end of a sentence about the file.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("is not a corecache memory file")]
    Foreign,
    #[error("has format version {0}, which this release cannot read")]
    Version(u32),
    #[error("is encrypted, and needs --memory-file-key")]
    NeedsKey,
    #[error("was encrypted with a key that --memory-file-key does not hold")]
    WrongKey,
    #[error("is not encrypted, and --memory-file-key has no line `none` to allow that")]
    Unencrypted,
    #[error("is truncated")]
    Truncated,
    #[error("is corrupt: {0}")]
    Corrupt(&'static str),
    #[error("cannot be read: {0}")]
    Io(#[from] io::Error),
}

impl Fault {
    /// Whether no other flags, release or later attempt could make use of the file.
    fn is_damage(&self) -> bool {
        matches!(self, Self::Truncated | Self::Corrupt(_))
    }
}
