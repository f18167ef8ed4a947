//! The part of an admin command that runs on each shard. Tasks travel in batches like any
//! request, so a command takes effect everywhere at the same point of the order.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use super::reports::Reach;
use super::watch::Watcher;
use crate::protocol::time::Expiry;
use crate::protocol::{Dump, Invalidation, StatsPage};
use crate::stats::Report;
use crate::store::Store;

/// One slot for each shard.
pub type Reports = Arc<[OnceLock<Report>]>;

/// With `is_admin`, it reaches every space.
#[derive(Clone)]
pub enum Task {
    Flush {
        when: Option<Expiry>,
        is_admin: bool,
    },
    Invalidate(Invalidation),
    ResetStats {
        is_admin: bool,
    },
    Report {
        page: StatsPage,
        reports: Reports,
        is_admin: bool,
    },
    CountPrefixes(bool),
    Watch(Arc<Watcher>),
    /// The next slice of a dump.
    Dump(Arc<DumpJob>),
    /// Only wakes the shard.
    Nudge,
}

/// One shard at a time works on it, and the mailbox orders their turns.
pub struct DumpJob {
    pub dump: Dump,
    pub shard: AtomicU64,
    next_hash: AtomicU64,
    pub items_left: AtomicU64,
}

impl DumpJob {
    pub fn new(dump: Dump) -> Self {
        Self { dump, shard: 0.into(), next_hash: 0.into(), items_left: dump.items_max.into() }
    }

    fn write_slice(&self, store: &Store, out: &mut Vec<u8>) {
        let mut items_left = self.items_left.load(Relaxed);
        let next_hash = store.holds_bands(self.dump.bands).then(|| {
            store.scan(self.next_hash.load(Relaxed), |key, item| {
                if items_left > 0 && self.dump.bands >> item.size_class & 1 != 0 {
                    items_left -= u64::from(self.dump.format.line(out, key, item, store.clock()));
                }
            })
        });
        self.items_left.store(items_left, Relaxed);
        self.next_hash.store(next_hash.flatten().unwrap_or(0), Relaxed);
        self.shard.fetch_add(next_hash.flatten().is_none().into(), Relaxed);
    }
}

impl Task {
    #[cold]
    pub fn run(&self, mut reach: Reach, out: &mut Vec<u8>) {
        match *self {
            Self::Flush { when, is_admin } => {
                let at = when.map(|when| reach.store.clock().deadline(when));
                reach.spaces(is_admin).for_each(|(store, _)| store.flush(at));
            }
            Self::Invalidate(invalidation) => reach.store.invalidate(invalidation),
            Self::ResetStats { is_admin } => {
                for (store, observer) in reach.spaces(is_admin) {
                    store.reset_stats();
                    observer.reset();
                }
            }
            Self::Report { page, ref reports, is_admin } => {
                reports[reach.store.shard()].get_or_init(|| reach.report(page, is_admin));
            }
            Self::CountPrefixes(is_on) => reach.observer.counts_prefixes = is_on,
            Self::Watch(ref watcher) => reach.observer.add_watcher(watcher.clone(), reach.store),
            Self::Dump(ref job) => job.write_slice(reach.store, out),
            Self::Nudge => {}
        }
    }
}
