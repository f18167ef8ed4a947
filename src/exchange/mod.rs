//! What passes between the cores' workers and the shards.
//!
//! A worker fills one [`Batch`] for each shard that its tick's keys belong to, and posts them at
//! the [`Hub`] under one [`Ticket`]. Whoever claims a shard then gets its batches in the one order
//! of [`order`], has the shard write the replies into them, and sends them back.

mod batch;
mod claim;
mod fetch;
mod hub;
mod journal;
pub mod mailbox;
mod order;
mod output;
mod subscription;
mod task;

/// A test gives the files that need these loom's instead.
use std::sync::atomic;

pub use batch::{Batch, Entry, Kind, Parcel, Requests, Upload};
pub use fetch::{Asker, DiskNote, Fetch};
pub use hub::{Hub, Turn};
pub use journal::{Arrivals, Backlog, Charge, Errand, Job, Log, Replication};
pub use order::Ticket;
pub use output::{Lane, Output, SpaceId};
pub use subscription::{Subscribers, Subscription};
pub use task::{DumpJob, Task};
