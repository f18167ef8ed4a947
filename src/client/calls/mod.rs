//! The operations of [`Client`](super::Client), each in terms of a key's owners.

mod compute;
mod decided;
mod flush;
mod handover;
mod lease;
mod read;
mod write;

pub use compute::Policy;
pub use write::FailedWrite;

/// Keys of one bulk call that are in flight at a time.
const BATCH_KEYS: usize = 512;
