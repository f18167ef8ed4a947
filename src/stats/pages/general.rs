//! `stats`

use std::sync::atomic::Ordering::Relaxed;

use super::{Page, Snapshot};
use crate::protocol::MEMCACHED_VERSION;
use crate::stats::{Counter, Counters};
use crate::sys;

/// Events of memcached's internals, which never happen here. Monitoring tools expect the names.
const ALWAYS_ZERO: &[&str] = &[
    "response_obj_oom",
    "read_buf_oom",
    "time_in_listen_disabled_us",
    "slab_reassign_running",
    "slab_global_page_pool",
    "lru_crawler_running",
    "lru_crawler_starts",
    "lru_maintainer_juggles",
    "malloc_fails",
    "evicted_active",
    "lrutail_reflocked",
    "moves_to_cold",
    "moves_to_warm",
    "moves_within_lru",
    "lru_bumps_dropped",
    // An earlier release kept copies of hot keys.
    "hot_copy_hits",
];

pub fn write(page: &mut Page, server: &Snapshot) {
    let (config, clock, tally) = (&server.facts.config, server.clock, server.tally());
    let mut counters = Counters::default();
    tally.bands.iter().for_each(|band| counters.merge(&band.counters));
    let (user, system) = sys::cpu_time();
    page.stat("pid", std::process::id());
    // Tools divide by it, and memcached never says 0.
    page.stat("uptime", clock.secs.max(1));
    page.stat("time", clock.unix_secs);
    page.stat("version", MEMCACHED_VERSION);
    page.stat("corecache_version", env!("CARGO_PKG_VERSION"));
    page.stat("pointer_size", usize::BITS);
    page.stat("rusage_user", format_args!("{:.6}", user.as_secs_f64()));
    page.stat("rusage_system", format_args!("{:.6}", system.as_secs_f64()));
    page.stat("max_connections", config.connections_max);
    page.stat("curr_connections", server.connections);
    page.stat(
        "connection_structures",
        server.reports.iter().map(|core| core.connection_slots).sum::<usize>(),
    );
    page.stat("cmd_get", counters.get(Counter::GetHits) + counters.get(Counter::GetMisses));
    page.stat("cmd_touch", counters.get(Counter::TouchHits) + counters.get(Counter::TouchMisses));
    let is_shown = |name: &str| config.tls.is_some() || !name.starts_with("ssl_");
    counters
        .named()
        .filter(|(name, _)| is_shown(name))
        .for_each(|(name, count)| page.stat(name, count));
    if config.tls.is_some() {
        let read_at = server.facts.certificates_read_at.load(Relaxed);
        page.stat("time_since_server_cert_refresh", clock.secs.saturating_sub(read_at));
        page.stat("ssl_cert_expires_at", server.facts.certificate_expires_at.load(Relaxed));
    }
    page.stat("failed_reloads", server.facts.failed_reloads.load(Relaxed));
    page.stat("limit_maxbytes", server.limit_bytes);
    page.stat("buffer_bytes", server.buffer_bytes);
    page.stat("buffer_budget", config.buffer_bytes);
    page.stat("accepting_conns", 1);
    page.stat("threads", config.threads);
    page.stat(
        "hash_power_level",
        server.sum(|shard| shard.index_capacity).next_power_of_two().ilog2(),
    );
    page.stat("hash_bytes", server.sum(|shard| shard.index_bytes));
    page.stat("hash_is_expanding", server.sum(|shard| shard.indexes_resizing).min(1));
    page.stat("log_watchers", server.watchers);
    page.stat("feed_subscribers", server.feed_subscribers);
    page.stat("feed_resets", server.feed_resets);
    page.stat("bytes", tally.item_bytes());
    page.stat("curr_items", server.sum(|shard| shard.items));
    page.stat("invalidation_records", server.sum(|shard| shard.invalidations));
    let is_learnt = server.sum(|shard| shard.learning_shards) > 0;
    page.stat("eviction_order", if is_learnt { "learnt" } else { "lru" });
    let gained: i64 = server.reports.iter().map(|core| core.gauges.hits_over_lru).sum();
    page.stat("hits_over_lru", gained);
    // As in memcached under churn, it is the write itself that evicts.
    page.stat("direct_reclaims", counters.get(Counter::Evictions));
    ALWAYS_ZERO.iter().for_each(|name| page.stat(name, 0));
}
