//! The part of an admin command that runs on a shard. Tasks travel in batches like any request, so
//! a command takes effect everywhere at the same point of the order.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use super::journal::Job;
use super::subscription::Subscription;
use crate::protocol::time::Expiry;
use crate::protocol::{Dump, Invalidation};

#[derive(Clone)]
pub enum Task {
    Flush(Option<Expiry>),
    Invalidate(Invalidation),
    /// The next slice of a dump.
    Dump(Arc<DumpJob>),
    Subscribe(Arc<Subscription>),
    /// The next slice of the change feed, and whether it begins an answer.
    Changes(Arc<Subscription>, bool),
    Region(Arc<Job>),
}

/// One shard at a time works on it, and the mailboxes order their turns.
pub struct DumpJob {
    pub dump: Dump,
    pub shard: AtomicU64,
    pub next_hash: AtomicU64,
    pub items_left: AtomicU64,
}

impl DumpJob {
    pub fn new(dump: Dump) -> Self {
        Self { dump, shard: 0.into(), next_hash: 0.into(), items_left: dump.items_max.into() }
    }
}
