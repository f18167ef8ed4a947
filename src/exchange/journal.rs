//! What passes between the shards and the thread that talks to other regions.

use std::ops::Range;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex};

use crossbeam_utils::CachePadded;
use tokio::sync::{Notify, oneshot};

use crate::config::{Regions, Rules};
use crate::protocol::region::version;

/// Times are the server's.
pub struct Replication {
    pub rules: Arc<Rules>,
    pub rank: u8,
    /// The greatest version that this node has made or seen.
    clock: CachePadded<AtomicU64>,
    /// That clock is past those of the node's earlier runs.
    pub has_caught_up: AtomicBool,
    /// Keys may have had changes up to this version that no shard remembers.
    pub floor: AtomicU64,
    /// What to add for Unix time, wrapping.
    pub unix_offset_millis: AtomicU64,
    /// From then on replicated keys miss.
    pub fresh_until_millis: AtomicU64,
    /// By space.
    pub backlogs: Box<[Arc<Backlog>]>,
    /// Values that have travelled as deletes.
    pub values_withheld: AtomicU64,
    /// Wakes the thread.
    pub bell: Notify,
}

/// The changes of one space that have not reached the bus.
#[derive(Default)]
pub struct Backlog {
    pub bytes: AtomicUsize,
    /// Some shard has logged one since the last collection began.
    pub has_news: AtomicBool,
}

/// Counts towards a [`Backlog`] for as long as it lives.
pub struct Charge {
    pub backlog: Arc<Backlog>,
    bytes: usize,
}

/// One shard's changes to one space since the last collection.
pub struct Log {
    pub records: Vec<u8>,
    /// Where the flushes are. Every shard logs each, at the same point of the one order.
    pub flushes: Vec<Range<usize>>,
    /// One bit for each rule under which something has changed.
    pub rules: u32,
    /// Some changes found no room.
    pub has_gaps: bool,
    pub charge: Charge,
}

pub enum Errand {
    Collect(Arc<Mutex<Vec<Log>>>),
    Apply(Arrivals),
}

/// Records for one shard.
#[derive(Default)]
pub struct Arrivals {
    pub records: Vec<u8>,
    pub age_secs: u32,
    /// They concern only the rules that send deletes.
    pub is_repeat: bool,
    /// How far the shard has come, if it had to wait for memory.
    pub done_bytes: AtomicUsize,
}

/// The receiver wakes once all shards have dropped their job.
pub struct Job {
    pub errand: Errand,
    pub _receipt: Arc<oneshot::Sender<()>>,
}

impl Replication {
    pub fn new(regions: &Regions, spaces: usize) -> Self {
        Self {
            rules: regions.rules.clone(),
            rank: regions.rank,
            clock: CachePadded::default(),
            has_caught_up: false.into(),
            floor: 0.into(),
            unix_offset_millis: 0.into(),
            fresh_until_millis: regions.lag_max.map_or(u64::MAX, |_| 0).into(),
            backlogs: (0..spaces).map(|_| Arc::default()).collect(),
            values_withheld: 0.into(),
            bell: Notify::new(),
        }
    }

    #[inline]
    pub fn clock(&self) -> u64 {
        self.clock.load(SeqCst)
    }

    #[inline]
    pub fn observe(&self, version: u64) {
        self.clock.fetch_max(version, SeqCst);
    }

    #[inline]
    pub fn wall_clock(&self, millis: u64) -> u64 {
        version::of_millis(millis.wrapping_add(self.unix_offset_millis.load(Relaxed)))
    }
}

impl Charge {
    pub fn new(backlog: &Arc<Backlog>, bytes: usize) -> Self {
        backlog.bytes.fetch_add(bytes, Relaxed);
        Self { backlog: backlog.clone(), bytes }
    }

    #[inline]
    pub fn raise_to(&mut self, bytes: usize) {
        if bytes > self.bytes {
            self.backlog
                .bytes
                .fetch_add(bytes - std::mem::replace(&mut self.bytes, bytes), Relaxed);
        }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.backlog.bytes.fetch_sub(self.bytes, Relaxed);
    }
}

impl Log {
    pub fn new(backlog: &Arc<Backlog>) -> Self {
        let (records, flushes, rules, has_gaps) = Default::default();
        Self { records, flushes, rules, has_gaps, charge: Charge::new(backlog, 0) }
    }
}
