//! Commands about the whole server. They travel in batches like any request, one entry for each
//! shard, so they take effect everywhere at the same point of the order.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use super::{ConnectionId, Worker};
use crate::protocol::time::Expiry;
use crate::protocol::{Admin, StatsPage};
use crate::stats::{self, Counter, Counters, Report};
use crate::store::Store;

const OK: &[u8] = b"OK\r\n";

/// One slot for each shard.
type Reports = Arc<[OnceLock<Report>]>;

#[derive(Clone)]
pub enum Task {
    Flush(Option<Expiry>),
    ResetStats,
    Report(Reports),
}

/// A `stats` command whose reports are being made.
pub struct Waiting {
    page: StatsPage,
    reports: Reports,
}

impl Task {
    pub fn run(&self, shard: usize, store: &mut Store) {
        match self {
            Self::Flush(when) => store.flush(when.map(|when| store.clock().deadline(when))),
            Self::ResetStats => store.counters = Counters::default(),
            Self::Report(reports) => {
                let report = || Report { counters: store.counters.clone(), gauges: store.gauges() };
                reports[shard].get_or_init(report);
            }
        }
    }
}

impl Worker {
    pub(super) fn administer(&mut self, id: ConnectionId, command: Admin) {
        let unless = |noreply, text| if noreply { &b""[..] } else { text };
        match command {
            Admin::FlushAll { when, noreply } => {
                self.store.counters.bump(Counter::CmdFlush);
                self.broadcast(id, &Task::Flush(when));
                self.reply(id, unless(noreply, OK));
            }
            Admin::Verbosity { level, noreply } => {
                self.shared.facts.set_verbosity(level);
                self.reply(id, unless(noreply, OK));
            }
            Admin::ResetStats => {
                self.broadcast(id, &Task::ResetStats);
                self.reply(id, b"RESET\r\n");
            }
            Admin::Stats(page) => {
                let reports: Reports =
                    self.shared.mailboxes.iter().map(|_| OnceLock::new()).collect();
                self.broadcast(id, &Task::Report(reports.clone()));
                self.connections[id.index()].waiting = Some(Box::new(Waiting { page, reports }));
            }
        }
    }

    fn broadcast(&mut self, id: ConnectionId, task: &Task) {
        for shard in 0..self.shared.mailboxes.len() {
            self.enqueue(shard, id).push_task(task.clone());
        }
    }

    #[cold]
    pub(super) fn answer_waiting(&mut self, id: ConnectionId, waiting: &Waiting) {
        let reports: Vec<&Report> = waiting.reports.iter().filter_map(OnceLock::get).collect();
        let output = self.connections[id.index()].output.get_or_insert_default();
        let connections = self.shared.connections.load(Relaxed);
        let (facts, clock) = (&self.shared.facts, self.store.clock());
        stats::write_page(&mut output.bytes, waiting.page, facts, &reports, connections, clock);
    }
}
