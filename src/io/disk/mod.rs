//! The files of the flash tier, and the threads that serve them for a driver without a ring.

mod file;
mod files;
mod pool;

pub use files::{Disks, RunId};
pub use pool::DiskPool;
