//! What a connection that follows the change feed shares with the shards.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use super::output::SpaceId;
use crate::protocol::feed::Prefixes;

/// Of one space.
const SUBSCRIBERS_MAX: usize = 1024;

/// Those of one space.
#[derive(Default)]
pub struct Subscribers {
    pub count: AtomicUsize,
    /// Rises when a shard logs the first change since its log was last read.
    pub news: AtomicU64,
    pub resets: AtomicU64,
}

/// It ends when its connection drops it. The mailboxes order the turns of the shards and the core.
pub struct Subscription {
    pub space: SpaceId,
    pub prefixes: Prefixes,
    pub all: Arc<Subscribers>,
    /// The size of the space's log on each shard.
    pub log_bytes: usize,
    /// By shard.
    pub places: Box<[Place]>,
    pub has_new_lines: AtomicBool,
}

/// Positions in one shard's log.
#[derive(Default)]
pub struct Place {
    pub next: AtomicU64,
    /// The log's end when the present answer began.
    pub goal: AtomicU64,
}

impl Subscription {
    /// `None` if the space has too many.
    pub fn open(
        (space, all): (SpaceId, &Arc<Subscribers>),
        prefixes: Prefixes,
        (shards, log_bytes): (usize, usize),
    ) -> Option<Self> {
        let admit = |count| (count < SUBSCRIBERS_MAX).then_some(count + 1);
        all.count.fetch_update(SeqCst, SeqCst, admit).ok()?;
        let places = (0..shards).map(|_| Place::default()).collect();
        let (all, has_new_lines) = (all.clone(), false.into());
        Some(Self { space, prefixes, all, log_bytes, places, has_new_lines })
    }

    pub fn is_behind(&self) -> bool {
        self.places.iter().any(|it| it.next.load(Relaxed) < it.goal.load(Relaxed))
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.all.count.fetch_sub(1, SeqCst);
    }
}
