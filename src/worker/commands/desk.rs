//! What one core answers to the inquiries that all cores get.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::protocol::StatsPage;
use crate::protocol::time::Clock;
use crate::shard::Shard;
use crate::stats::Report;
use crate::worker::connections::Connections;
use crate::worker::dispatch::Courier;
use crate::worker::meters::Meters;
use crate::worker::shared::{Asker, Errand, Inquiry, Shared};

const INQUIRIES_PER_TICK: usize = 8;

pub struct Desk {
    core: usize,
    /// They wait for the core's shard, or for the next tick.
    open: VecDeque<Arc<Inquiry>>,
    /// A guest held the shard at the last try.
    is_locked_out: bool,
}

impl Desk {
    pub fn new(core: usize) -> Self {
        Self { core, open: VecDeque::new(), is_locked_out: false }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.open.is_empty()
    }

    /// Whether a tick would answer something.
    #[inline]
    pub fn has_work(&self) -> bool {
        !self.open.is_empty() && !self.is_locked_out
    }

    pub fn collect(&mut self, shared: &Shared) {
        self.open.extend(std::iter::from_fn(|| shared.desks[self.core].inquiries.pop()));
    }

    #[cold]
    pub fn answer(
        &mut self,
        shared: &Shared,
        (connections, meters): (&Connections, &mut Meters),
        courier: &mut Courier,
    ) {
        let turn = shared.hub.claim(self.core);
        self.is_locked_out = turn.is_none();
        let Some(mut turn) = turn else { return };
        for inquiry in self.open.drain(..self.open.len().min(INQUIRIES_PER_TICK)) {
            let report = run(&inquiry, turn.shard(), (connections, meters), courier.visit.clock);
            let is_last = inquiry.answer(self.core, report);
            match &inquiry.asker {
                &Asker::Connection(core, id) if is_last => {
                    shared.note_answered(core, id);
                    courier.to_wake.push(core);
                }
                Asker::Connection(..) => {}
                Asker::Thread(done) => {
                    shared.desks[self.core].thread_inquiries.fetch_sub(1, Relaxed);
                    is_last.then(|| done.try_send(()));
                }
            }
        }
        // This claim has answered calls that it did nothing for.
        shared.hub.call(self.core);
    }
}

fn run(
    inquiry: &Inquiry,
    shard: &mut Shard,
    (connections, meters): (&Connections, &mut Meters),
    clock: Clock,
) -> Option<Report> {
    let only = inquiry.only_space();
    match inquiry.errand {
        Errand::Report(page) => {
            let mut report = shard.report(page, only, clock);
            report.tally.longest_tick =
                if inquiry.is_admin { meters.longest_tick } else { Default::default() };
            report.connection_slots = if inquiry.is_admin { connections.places() } else { 0 };
            if inquiry.is_admin {
                report.flash.counts.merge(&meters.flash.counts);
                report.flash.transfers_under_way = meters.flash.transfers_under_way;
            }
            for meter in meters.reach(only) {
                report.tally.bands[0].counters.merge(&meter.counters);
                if page == StatsPage::Latency {
                    report.latency.get_or_insert_default().merge(&meter.latency);
                }
            }
            if page == StatsPage::Connections {
                report
                    .connections
                    .extend(connections.iter().map(|(_, it)| it.describe(clock.secs)));
            }
            return Some(report);
        }
        Errand::ResetStats => {
            shard.reset_stats(only);
            meters.reset(only);
        }
        Errand::CountPrefixes(is_on) => shard.count_prefixes(inquiry.space, is_on),
        Errand::Watch(ref watcher) => {
            shard.add_watcher(inquiry.space, watcher.clone());
            meters.open(inquiry.space).audience.add(watcher.clone());
        }
        Errand::Ping => {}
    }
    None
}
