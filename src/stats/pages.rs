//! The `stats` pages, with memcached's names.

use std::fmt::Display;
use std::io::Write;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use super::{Counter, Counters, Report, ShardGauges};
use crate::config::{Config, Driver};
use crate::protocol::time::Clock;
use crate::protocol::{MEMCACHED_VERSION, StatsPage};
use crate::{logging, sys};

/// What is known of a running server apart from its shards.
pub struct ServerFacts {
    pub config: Config,
    pub driver: Driver,
    pub hash_seed: u64,
    /// The server second at which the certificates were last read.
    pub certificates_read_at: AtomicU32,
    verbosity: AtomicU32,
}

impl ServerFacts {
    pub fn new(config: Config, driver: Driver, hash_seed: u64) -> Self {
        Self {
            certificates_read_at: AtomicU32::new(0),
            verbosity: AtomicU32::new(config.verbosity),
            config,
            driver,
            hash_seed,
        }
    }

    pub fn set_verbosity(&self, level: u32) {
        const LEVEL_MAX: u32 = 2;
        self.verbosity.store(level.min(LEVEL_MAX), Relaxed);
        logging::set_verbosity(level);
    }
}

struct Page<'a>(&'a mut Vec<u8>);

impl Page<'_> {
    fn stat(&mut self, name: impl Display, value: impl Display) {
        // Writing to a `Vec` cannot fail.
        let _ = write!(self.0, "STAT {name} {value}\r\n");
    }
}

pub fn write_page(
    out: &mut Vec<u8>,
    page: StatsPage,
    facts: &ServerFacts,
    reports: &[&Report],
    connections: usize,
    clock: Clock,
) {
    match page {
        StatsPage::General => general(&mut Page(out), facts, reports, connections, clock),
        StatsPage::Settings => settings(&mut Page(out), facts),
    }
    out.extend_from_slice(b"END\r\n");
}

fn general(
    page: &mut Page,
    facts: &ServerFacts,
    reports: &[&Report],
    connections: usize,
    clock: Clock,
) {
    let mut counters = Counters::default();
    reports.iter().for_each(|report| counters.merge(&report.counters));
    let sum =
        |gauge: fn(&ShardGauges) -> u64| reports.iter().map(|r| gauge(&r.gauges)).sum::<u64>();
    let (user, system) = sys::cpu_time();
    page.stat("pid", std::process::id());
    page.stat("uptime", clock.secs);
    page.stat("time", clock.unix_secs);
    page.stat("version", MEMCACHED_VERSION);
    page.stat("corecache_version", env!("CARGO_PKG_VERSION"));
    page.stat("pointer_size", usize::BITS);
    page.stat("rusage_user", format_args!("{:.6}", user.as_secs_f64()));
    page.stat("rusage_system", format_args!("{:.6}", system.as_secs_f64()));
    page.stat("max_connections", facts.config.connections_max);
    page.stat("curr_connections", connections);
    page.stat("cmd_get", counters.get(Counter::GetHits) + counters.get(Counter::GetMisses));
    page.stat("cmd_touch", counters.get(Counter::TouchHits) + counters.get(Counter::TouchMisses));
    counters.named().for_each(|(name, count)| page.stat(name, count));
    page.stat("limit_maxbytes", facts.config.memory_bytes);
    page.stat("threads", facts.config.threads);
    page.stat("hash_power_level", sum(|shard| shard.index_capacity).next_power_of_two().ilog2());
    page.stat("hash_bytes", sum(|shard| shard.index_bytes));
    page.stat("hash_is_expanding", sum(|shard| shard.indexes_resizing).min(1));
    page.stat("total_malloced", sum(|shard| shard.slab_bytes));
    page.stat("bytes", sum(|shard| shard.item_bytes));
    page.stat("curr_items", sum(|shard| shard.items));
}

fn settings(page: &mut Page, facts: &ServerFacts) {
    let config = &facts.config;
    page.stat("maxbytes", config.memory_bytes);
    page.stat("maxconns", config.connections_max);
    page.stat("udpport", 0);
    page.stat("verbosity", facts.verbosity.load(Relaxed));
    page.stat("evictions", "on");
    page.stat("num_threads", config.threads);
    page.stat("cas_enabled", "yes");
    page.stat("item_size_max", config.item_bytes_max);
    page.stat("flush_enabled", "yes");
    page.stat("io_driver", facts.driver);
}
