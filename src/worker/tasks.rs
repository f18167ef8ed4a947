//! The part of an admin command that runs on each shard. Tasks travel in batches like any
//! request, so a command takes effect everywhere at the same point of the order.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use super::connection::Connection;
use super::observer::Observer;
use super::watch::Watcher;
use crate::protocol::time::Expiry;
use crate::protocol::{Dump, StatsPage};
use crate::stats::{ConnectionReport, Report};
use crate::store::Store;

/// One slot for each shard.
pub type Reports = Arc<[OnceLock<Report>]>;

#[derive(Clone)]
pub enum Task {
    Flush(Option<Expiry>),
    ResetStats,
    Report(StatsPage, Reports),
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
    pub fn run(
        &self,
        shard: usize,
        store: &mut Store,
        observer: &mut Observer,
        connections: &[Connection],
        out: &mut Vec<u8>,
    ) {
        match self {
            Self::Flush(when) => store.flush(when.map(|when| store.clock().deadline(when))),
            Self::ResetStats => {
                store.tally.reset();
                observer.prefixes.clear();
            }
            Self::Report(page, reports) => {
                let mut report =
                    Report::new(store.tally.clone(), store.gauges(), connections.len());
                match page {
                    StatsPage::Detail => report.prefixes.extend(observer.prefixes.clone()),
                    StatsPage::Connections => {
                        let open = connections.iter().filter(|connection| connection.is_open);
                        report
                            .connections
                            .extend(open.map(|open| describe(open, store.clock().secs)));
                    }
                    _ => {}
                }
                reports[shard].get_or_init(|| report);
            }
            Self::CountPrefixes(is_on) => observer.counts_prefixes = *is_on,
            Self::Watch(watcher) => observer.add_watcher(watcher.clone(), store),
            Self::Dump(job) => job.write_slice(store, out),
            Self::Nudge => {}
        }
    }
}

/// In the words of memcached's state machine.
fn describe(connection: &Connection, now: u32) -> ConnectionReport {
    let state = match connection {
        _ if connection.is_watching() => "conn_watch",
        Connection { sending_bytes: 1.., .. } => "conn_mwrite",
        _ if connection.queue.len > 0 => "conn_parse_cmd",
        _ if connection.bytes_needed > connection.backlog_bytes() + 1 => "conn_nread",
        _ if connection.backlog_bytes() > 0 => "conn_read",
        _ => "conn_waiting",
    };
    let super::Origin { listener, peer, fd } = connection.origin;
    ConnectionReport {
        fd,
        listener,
        peer,
        state,
        idle_secs: now.saturating_sub(connection.active_at),
    }
}
