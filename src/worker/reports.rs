//! What a core tells a `stats` command, or the control thread.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::mpsc::{self, Sender};
use std::time::{Duration, Instant};

use super::connection::Connection;
use super::observer::Observer;
use super::spaces::Space;
use super::tenants::SpaceId;
use super::{Shared, Worker};
use crate::protocol::time::Clock;
use crate::protocol::{StatsPage, Voice};
use crate::stats::{ConnectionReport, Counter, Report, Snapshot};
use crate::store::Store;

/// For one core. More are not left with it, and it counts as stuck.
const INQUIRIES_MAX: usize = 64;

/// Needs no connection, and takes no place in the order of commands.
pub struct Inquiry {
    page: Option<StatsPage>,
    answers: Sender<(usize, Option<Report>, Clock)>,
}

/// What a task or an inquiry can reach on its core.
pub struct Reach<'a> {
    pub shared: &'a Shared,
    pub store: &'a mut Store,
    pub observer: &'a mut Observer,
    pub other_spaces: &'a mut [Space],
    pub connections: &'a [Connection],
}

/// Pages about keys and sizing concern one space even for an admin.
fn spans_spaces(page: StatsPage) -> bool {
    !matches!(page, StatsPage::Detail | StatsPage::HotKeys | StatsPage::MissCurve)
}

impl Reach<'_> {
    /// The asker's own space, and for an admin all others.
    pub fn spaces(&mut self, is_admin: bool) -> impl Iterator<Item = (&mut Store, &mut Observer)> {
        let clock = self.store.clock();
        let others = self.other_spaces.iter_mut().filter(move |_| is_admin).map(move |it| {
            it.store.set_clock(clock);
            (&mut *it.store, &mut *it.observer)
        });
        [(&mut *self.store, &mut *self.observer)].into_iter().chain(others)
    }

    pub fn report(&mut self, page: StatsPage, is_admin: bool) -> Report {
        if page == StatsPage::Items {
            self.spaces(is_admin).for_each(|(store, _)| store.measure_ages());
        }
        let mut report = Report::new(self.store.tally.clone(), self.store.gauges());
        for (store, _) in self.spaces(is_admin && spans_spaces(page)).skip(1) {
            report.tally.merge(&store.tally);
            report.gauges.merge(store.gauges());
        }
        report.connection_slots = if is_admin { self.connections.len() } else { 0 };
        let now = self.store.clock().secs;
        match page {
            StatsPage::Detail => report.prefixes.extend(self.observer.prefixes.clone()),
            StatsPage::Connections => {
                let open = self.connections.iter().filter(|connection| connection.is_open);
                report.connections.extend(open.map(|open| describe(open, now)));
            }
            StatsPage::Latency => {
                let sum = report.latency.insert(Box::default());
                self.spaces(is_admin).for_each(|(_, observer)| sum.merge(&observer.latency));
            }
            StatsPage::HotKeys => {
                self.observer.top_keys.set_time(now);
                report.top_keys = self.observer.top_keys.counts();
            }
            StatsPage::MissCurve => report.curve = self.store.curve_report(),
            StatsPage::Tenants => {
                let shared = self.shared;
                self.spaces(true).for_each(|(store, _)| add_tenant(shared, store, &mut report));
            }
            _ => {}
        }
        report
    }
}

fn add_tenant(shared: &Shared, store: &Store, report: &mut Report) {
    let tenant = shared.tenants.all().find(|it| *it.pool.tenant == *store.tenant());
    let Some(tenant) = tenant.filter(|it| !it.is_removed()) else { return };
    let counters = [Counter::GetHits, Counter::GetMisses, Counter::CmdSet, Counter::Evictions];
    let own = [("bytes", store.tally.item_bytes()), ("curr_items", store.gauges().items)];
    // The page adds up the cores.
    let once = [("limit_maxbytes", &tenant.quota_bytes), ("curr_connections", &tenant.connections)]
        .map(|(name, value)| {
            (name, if store.shard() == 0 { value.load(Relaxed) as u64 } else { 0 })
        });
    let values =
        counters.map(|it| (it.name(), store.tally.get(it))).into_iter().chain(own).chain(once);
    report.tenants.extend(values.map(|(name, value)| (tenant.pool.tenant.clone(), name, value)));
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

impl Worker {
    pub(super) fn answer_inquiries(&mut self) {
        while let Some(Inquiry { page, answers }) = self.shared.inquiries[self.core].pop() {
            let mut reach = Reach {
                shared: &self.shared,
                store: &mut self.store,
                observer: &mut self.observer,
                other_spaces: &mut self.spaces.list,
                connections: &self.connections,
            };
            let report = page.map(|page| reach.report(page, true));
            let _ = answers.send((self.core, report, self.store.clock()));
        }
    }
}

impl Shared {
    /// `asker` is the space of the connection, and whether it is an admin's.
    pub(super) fn write_page(
        &self,
        (page, voice): (StatsPage, Voice),
        (space, is_admin): (SpaceId, bool),
        reports: Vec<&Report>,
        clock: Clock,
        out: &mut Vec<u8>,
    ) {
        let is_whole = is_admin && spans_spaces(page);
        let tenant = self.tenants.get(space).filter(|_| !is_whole);
        let quotas = self.tenants.all().filter(|_| is_whole).map(|it| it.quota_bytes.load(Relaxed));
        let limit_bytes = match tenant {
            Some(tenant) => tenant.quota_bytes.load(Relaxed),
            None => self.pool.limit_bytes() + quotas.sum::<usize>(),
        };
        let snapshot = Snapshot {
            facts: &self.facts,
            reports,
            connections: tenant.map_or(&*self.connections, |it| &it.connections).load(Relaxed),
            residents: self.residents.iter().map(|count| count.load(Relaxed)).collect(),
            buffer_bytes: self.budget.used_bytes(),
            watchers: self.watchers.count(),
            limit_bytes: limit_bytes as u64,
            clock,
            fleet: (self.fleet.as_ref().filter(|_| page == StatsPage::Cluster))
                .map(|post| post.report((!is_admin).then_some(space))),
        };
        snapshot.write(out, page, voice);
    }

    /// A page about the whole server, or nothing. An error lists the cores that did not answer in
    /// time. `wake` must wake them all.
    pub fn inquire(
        &self,
        page: Option<StatsPage>,
        patience: Duration,
        wake: impl FnOnce(),
    ) -> Result<Vec<u8>, Vec<usize>> {
        let (deadline, (answers, inbox)) = (Instant::now() + patience, mpsc::channel());
        for (inquiries, call) in self.inquiries.iter().zip(&self.calls) {
            if inquiries.len() < INQUIRIES_MAX {
                inquiries.push(Inquiry { page, answers: answers.clone() });
            }
            call.store(true, SeqCst);
        }
        drop(answers);
        wake();
        let next = || inbox.recv_timeout(deadline.saturating_duration_since(Instant::now())).ok();
        let mut answers: Vec<_> = std::iter::from_fn(next).collect();
        answers.sort_unstable_by_key(|&(core, ..)| core);
        let is_silent =
            |core: &usize| answers.binary_search_by_key(core, |&(core, ..)| core).is_err();
        let (silent, mut out): (Vec<_>, _) =
            ((0..self.calls.len()).filter(is_silent).collect(), Vec::new());
        if let Some(page) = page.filter(|_| silent.is_empty()) {
            let reports = answers.iter().filter_map(|(_, report, _)| report.as_ref()).collect();
            self.write_page(
                (page, Voice::Text { noreply: false }),
                (0, true),
                reports,
                answers[0].2,
                &mut out,
            );
        }
        if silent.is_empty() { Ok(out) } else { Err(silent) }
    }
}
