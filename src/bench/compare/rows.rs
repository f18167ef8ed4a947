//! The workloads that servers are compared on. To add one, add an entry to [`ROWS`].

use std::sync::LazyLock;

use crate::bench::conversation::Protocol;
use crate::bench::workload::{Popularity, ValueSizes, Workload};
use Entrant::{Corecache, Driver, Floor, Idling, Memcached, Plain, Pogocache, Routed, Unpinned};

pub const ALL: &str = "all";
pub const PEAK: &str = "unpipelined";
pub const OPEN_LOOP: &str = "open-loop";
pub const SWEEP: &str = "sweep";
pub const SWEEP_ABOUT: &str = "open loop from 10% to 95% of each server's own unpipelined peak";
const DEFAULT_ROWS: [&str; 9] = [
    PEAK,
    "pipelined",
    "multiget",
    OPEN_LOOP,
    SWEEP,
    "shared-8",
    "shared-64",
    "shared-pipelined",
    "four-8",
];

pub struct Row {
    pub name: &'static str,
    pub about: &'static str,
    pub workload: Workload,
    pub connections: u32,
    pub pipeline: u32,
    pub protocol: Protocol,
    pub pace: Pace,
    pub setup: Setup,
    pub entrants: &'static [Entrant],
}

#[derive(Clone, Copy, PartialEq)]
pub enum Pace {
    Closed,
    /// A share of what the first baseline reached in [`PEAK`].
    Open(f64),
    /// Each of these shares of what the server itself reached in [`PEAK`].
    Sweep(&'static [f64]),
}

/// How a row's servers are started.
#[derive(Clone, Copy, PartialEq)]
pub struct Setup {
    pub memory_mib: u32,
    pub tls: bool,
    /// This many threads on two CPUs shared with the load, and not one on each own CPU.
    pub shared_threads: Option<usize>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Entrant {
    Corecache,
    /// corecache with this `--io`.
    Driver(&'static str),
    /// corecache with each key sent to its shard's port.
    Routed,
    /// corecache with this many idle connections beside the load.
    Idling(u32),
    /// corecache with `--no-pin`.
    Unpinned,
    /// corecache as the baseline of its own variants.
    Plain,
    Memcached,
    Pogocache,
    Floor,
}

const WORKLOAD: Workload = Workload {
    keys: 1_000_000,
    key_size: 20,
    distribution: Popularity::Uniform,
    value_size: ValueSizes::fixed(100),
    set_share: 0.1,
    multiget: 1,
};

/// Room for every row's keys, so that nothing is evicted.
const SETUP: Setup = Setup { memory_mib: 1024, tls: false, shared_threads: None };

const PEERS: &[Entrant] = &[Corecache, Memcached, Pogocache];
const WITH_FLOOR: &[Entrant] = &[Corecache, Memcached, Pogocache, Floor];
const SHARING: &[Entrant] = &[Corecache, Unpinned, Memcached, Pogocache];
const PAIR: &[Entrant] = &[Corecache, Memcached];
const DRIVERS: &[Entrant] = &[
    Driver("uring"),
    #[cfg(feature = "glommio")]
    Driver("glommio"),
    Driver("epoll"),
    Memcached,
];

const fn row(name: &'static str, pipeline: u32, about: &'static str) -> Row {
    Row {
        name,
        about,
        workload: WORKLOAD,
        connections: 64,
        pipeline,
        protocol: Protocol::Text,
        pace: Pace::Closed,
        setup: SETUP,
        entrants: PEERS,
    }
}

impl Row {
    fn among(self, entrants: &'static [Entrant]) -> Self {
        Self { entrants, ..self }
    }

    fn connections(self, connections: u32) -> Self {
        Self { connections, ..self }
    }

    fn pace(self, pace: Pace) -> Self {
        Self { pace, ..self }
    }

    fn protocol(self, protocol: Protocol) -> Self {
        Self { protocol, entrants: PAIR, ..self }
    }

    fn tls(self) -> Self {
        Self { setup: Setup { tls: true, ..self.setup }, entrants: PAIR, ..self }
    }

    fn memory_mib(mut self, memory_mib: u32) -> Self {
        self.setup.memory_mib = memory_mib;
        self
    }

    fn shared(mut self, threads: usize) -> Self {
        self.setup.shared_threads = Some(threads);
        self
    }

    fn data(mut self, keys: u32, value_bytes: u32) -> Self {
        self.workload.keys = keys;
        self.workload.value_size = ValueSizes::fixed(value_bytes);
        self
    }

    fn sets(mut self, share: f64) -> Self {
        self.workload.set_share = share;
        self
    }

    fn multiget(mut self, keys: u32) -> Self {
        self.workload.multiget = keys;
        self
    }

    fn zipf(mut self, exponent: f64) -> Self {
        self.workload.distribution = Popularity::Zipf { exponent };
        self
    }

    /// Whether a server that someone else started can be put through it.
    pub fn suits_remote(&self) -> bool {
        self.setup == SETUP && self.entrants.contains(&Corecache)
    }

    fn needs(&self) -> &'static [&'static str] {
        match self.pace {
            Pace::Closed => &[],
            Pace::Open(_) => &[PEAK],
            // The report's percentile plot shows the open loop.
            Pace::Sweep(_) => &[PEAK, OPEN_LOOP],
        }
    }
}

/// Rows with the same setup and data are neighbours, because they share their servers.
pub static ROWS: LazyLock<Vec<Row>> = LazyLock::new(|| {
    let sweep = Pace::Sweep(&[0.1, 0.3, 0.5, 0.65, 0.8, 0.9, 0.95]);
    vec![
        row(PEAK, 1, "one command per write").among(WITH_FLOOR),
        row("pipelined", 16, "16 commands per write").among(WITH_FLOOR),
        row("multiget", 1, "32 keys per get").multiget(32),
        row(OPEN_LOOP, 1, "70% of the first baseline's unpipelined peak").pace(Pace::Open(0.7)),
        row(SWEEP, 1, SWEEP_ABOUT).pace(sweep),
        row("sets", 16, "only sets, 16 per write").sets(1.0).among(WITH_FLOOR),
        row("lone", 1, "one connection").connections(1).among(WITH_FLOOR),
        row("meta", 16, "meta protocol, 16 per write").protocol(Protocol::Meta),
        row("binary", 16, "binary protocol, 16 per write").protocol(Protocol::Binary),
        row("idle", 1, "beside 10,000 idle connections").among(&[Idling(10_000), Plain]),
        row("drivers", 1, "each driver, one command per write").among(DRIVERS),
        row("drivers-pipelined", 16, "each driver, 16 per write").among(DRIVERS),
        row("drivers-lone", 1, "each driver, one connection").connections(1).among(DRIVERS),
        row("evicting", 16, "only sets, 16 per write, in 64 MiB").sets(1.0).memory_mib(64),
        row("values-100k", 1, "4,000 values of 100 kB").data(4000, 100_000),
        row("values-1m", 1, "400 values of 1 MB").data(400, 1_000_000),
        row("tls", 1, "TLS, one command per write").tls(),
        row("tls-pipelined", 16, "TLS, 16 per write").tls(),
        row("shared-1", 1, "two shared CPUs, one connection")
            .shared(2)
            .connections(1)
            .among(SHARING),
        row("shared-8", 1, "two shared CPUs, 8 connections")
            .shared(2)
            .connections(8)
            .among(SHARING),
        row("shared-64", 1, "two shared CPUs, 64 connections").shared(2).among(SHARING),
        row("shared-pipelined", 16, "two shared CPUs, 16 per write").shared(2).among(SHARING),
        row("shared-multiget", 1, "two shared CPUs, 8 connections, 32 keys per get")
            .shared(2)
            .connections(8)
            .multiget(32)
            .among(SHARING),
        row("shard-ports", 1, "two shared CPUs, routed").shared(2).among(&[Routed, Plain]),
        row("shard-ports-pipelined", 16, "two shared CPUs, routed, 16 per write")
            .shared(2)
            .among(&[Routed, Plain]),
        row("zipf", 16, "two shared CPUs, Zipf 1.2, 16 per write").shared(2).zipf(1.2).among(PAIR),
        row("zipf-unpipelined", 1, "two shared CPUs, Zipf 1.2").shared(2).zipf(1.2).among(PAIR),
        row("threads-2", 16, "2 threads on two shared CPUs, 16 per write")
            .shared(2)
            .among(&[Plain]),
        row("threads-1", 16, "1 thread on two shared CPUs, 16 per write").shared(1).among(&[Plain]),
        row("four-1", 1, "4 threads on two shared CPUs, one connection")
            .shared(4)
            .connections(1)
            .among(PAIR),
        row("four-8", 1, "4 threads on two shared CPUs, 8 connections")
            .shared(4)
            .connections(8)
            .among(PAIR),
        row("four-multiget", 1, "4 threads on two shared CPUs, 8 connections, 32 keys per get")
            .shared(4)
            .connections(8)
            .multiget(32)
            .among(PAIR),
        row("threads-8", 16, "8 threads on two shared CPUs, 16 per write")
            .shared(8)
            .among(&[Plain]),
        row("threads-64", 16, "64 threads on two shared CPUs, 16 per write")
            .shared(64)
            .among(&[Plain]),
        row("one-key", 16, "two shared CPUs, one key, 16 per write")
            .shared(2)
            .data(1, 100)
            .among(PAIR),
        row("one-key-gets", 16, "two shared CPUs, only gets of one key, 16 per write")
            .shared(2)
            .data(1, 100)
            .sets(0.0)
            .among(PAIR),
    ]
});

/// The rows named, with those that they build on. No names means the default rows.
pub fn select(names: &[String]) -> Vec<&'static Row> {
    if names.is_empty() {
        return ROWS.iter().filter(|row| DEFAULT_ROWS.contains(&row.name)).collect();
    }
    let is_named = |row: &Row| names.iter().any(|name| name == row.name || name == ALL);
    let is_needed =
        |row: &Row| ROWS.iter().any(|other| is_named(other) && other.needs().contains(&row.name));
    ROWS.iter().filter(|row| is_named(row) || is_needed(row)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_brings_the_rows_that_it_builds_on_and_runs_after_them() {
        for row in ROWS.iter() {
            let selected = select(&[row.name.to_owned()]);
            let names: Vec<_> = selected.iter().map(|row| row.name).collect();
            assert_eq!(names, [row.needs(), &[row.name]].concat());
        }
        assert!(select(&[]).iter().any(|row| row.setup.shared_threads > Some(2)));
        assert_eq!(select(&[ALL.to_owned()]).len(), ROWS.len());
    }
}
