//! The metrics of memcached_exporter 0.16, under its names, types and labels.
//!
//! The exporter has three counters without `_total`, which `promtool check metrics` rejects. They
//! are gauges here: the uptime, the idle time of the last evicted item, and the requested bytes.

use super::exposition::{Exposition, Table, counter, gauge};
use crate::admin::sheet::{Fields, Sheet};

#[rustfmt::skip]
const GENERAL: Table = &[
    ("uptime", gauge("memcached_uptime_seconds", "Time since the start.")),
    ("time", gauge("memcached_time_seconds", "The server's Unix time.")),
    ("rusage_user", counter("memcached_process_user_cpu_seconds_total", "CPU time in user mode.")),
    ("rusage_system", counter("memcached_process_system_cpu_seconds_total",
        "CPU time in the kernel.")),
    ("bytes_read", counter("memcached_read_bytes_total", "Bytes received from clients.")),
    ("bytes_written", counter("memcached_written_bytes_total", "Bytes sent to clients.")),
    ("curr_connections", gauge("memcached_current_connections", "Open connections.")),
    ("max_connections", gauge("memcached_max_connections", "The limit of -c.")),
    ("accepting_conns", gauge("memcached_accepting_connections",
        "Whether connections are accepted.")),
    ("total_connections", counter("memcached_connections_total", "Connections opened.")),
    ("rejected_connections", counter("memcached_connections_rejected_total",
        "Connections turned away at the limit of -c.")),
    ("conn_yields", counter("memcached_connections_yielded_total",
        "Turns that ended at the limit of -R.")),
    ("listen_disabled_num", counter("memcached_connections_listener_disabled_total",
        "Pauses in accepting.")),
    ("bytes", gauge("memcached_current_bytes", "Bytes of stored items.")),
    ("limit_maxbytes", gauge("memcached_limit_bytes", "The limit of -m.")),
    ("curr_items", gauge("memcached_current_items", "Items stored now.")),
    ("total_items", counter("memcached_items_total", "Items ever stored.")),
    ("evictions", counter("memcached_items_evicted_total", "Live items removed to make room.")),
    ("reclaimed", counter("memcached_items_reclaimed_total", "Dead items freed unasked.")),
    ("store_too_large", counter("memcached_item_too_large_total",
        "Writes refused for exceeding -I.")),
    ("store_no_memory", counter("memcached_item_no_memory_total",
        "Writes refused for want of memory.")),
    ("crawler_reclaimed", counter("memcached_lru_crawler_reclaimed_total",
        "Dead items that the sweep freed.")),
    ("crawler_items_checked", counter("memcached_lru_crawler_items_checked_total",
        "Items that the sweep looked at.")),
    ("lru_crawler_starts", counter("memcached_lru_crawler_starts_total", "Always 0.")),
    ("direct_reclaims", counter("memcached_direct_reclaims_total", "Evictions by a write.")),
    ("moves_to_cold", counter("memcached_lru_crawler_moves_to_cold_total", "Always 0.")),
    ("moves_to_warm", counter("memcached_lru_crawler_moves_to_warm_total", "Always 0.")),
    ("moves_within_lru", counter("memcached_lru_crawler_moves_within_lru_total", "Always 0.")),
];

#[rustfmt::skip]
const FLASH: Table = &[
    ("extstore_compact_lost", counter("memcached_extstore_compact_lost_total",
        "Items that were to be rescued, and found no place.")),
    ("extstore_compact_rescues", counter("memcached_extstore_compact_rescued_total",
        "Records copied out of a segment before it was freed.")),
    ("extstore_compact_skipped", counter("memcached_extstore_compact_skipped_total",
        "Items dropped with their segment, as too seldom read.")),
    ("extstore_page_allocs", counter("memcached_extstore_pages_allocated_total", "Segments begun.")),
    ("extstore_page_evictions", counter("memcached_extstore_pages_evicted_total",
        "Segments freed at the cost of live items.")),
    ("extstore_page_reclaims", counter("memcached_extstore_pages_reclaimed_total",
        "Segments freed once nothing in them was live.")),
    ("extstore_pages_free", gauge("memcached_extstore_pages_free", "Free segments.")),
    ("extstore_pages_used", gauge("memcached_extstore_pages_used", "Segments in use.")),
    ("extstore_objects_evicted", counter("memcached_extstore_objects_evicted_total",
        "Live items dropped from flash to make room.")),
    ("extstore_objects_read", counter("memcached_extstore_objects_read_total",
        "Records read for clients.")),
    ("extstore_objects_written", counter("memcached_extstore_objects_written_total",
        "Records appended, rescued ones too.")),
    ("extstore_objects_used", gauge("memcached_extstore_objects_used", "Live records.")),
    ("extstore_bytes_evicted", counter("memcached_extstore_bytes_evicted_total",
        "Bytes of the live records that were dropped.")),
    ("extstore_bytes_written", counter("memcached_extstore_bytes_written_total",
        "Bytes of the records appended.")),
    ("extstore_bytes_read", counter("memcached_extstore_bytes_read_total",
        "Bytes of the records read for clients.")),
    ("extstore_bytes_used", gauge("memcached_extstore_bytes_used", "Bytes of live records.")),
    ("extstore_bytes_fragmented", gauge("memcached_extstore_bytes_fragmented",
        "The other bytes of the segments in use.")),
    ("extstore_limit_maxbytes", gauge("memcached_extstore_bytes_limit", "Bytes of all segments.")),
    ("extstore_io_queue", gauge("memcached_extstore_io_queue_depth",
        "Reads and writes under way.")),
];

#[rustfmt::skip]
const SLABS: Table = &[
    ("chunk_size", gauge("memcached_slab_chunk_size_bytes", "The class's largest item.")),
    ("chunks_per_page", gauge("memcached_slab_chunks_per_page", "Chunks in a MiB.")),
    ("total_pages", gauge("memcached_slab_current_pages", "The class's bytes in MiB, rounded up.")),
    ("total_chunks", gauge("memcached_slab_current_chunks", "Chunks in those pages.")),
    ("used_chunks", gauge("memcached_slab_chunks_used", "Chunks that hold an item.")),
    ("free_chunks", gauge("memcached_slab_chunks_free", "Chunks that hold none.")),
    ("free_chunks_end", gauge("memcached_slab_chunks_free_end", "Always 0.")),
];

#[rustfmt::skip]
const ITEMS: Table = &[
    ("number", gauge("memcached_slab_current_items", "Items in the class.")),
    ("age", gauge("memcached_slab_items_age_seconds", "Idle time of what is evicted next.")),
    ("mem_requested", gauge("memcached_slab_mem_requested_bytes", "Bytes of the class's items.")),
    ("evicted", counter("memcached_slab_items_evicted_total", "Live items removed to make room.")),
    ("evicted_nonzero", counter("memcached_slab_items_evicted_nonzero_total",
        "Evicted items that had an expiry.")),
    ("evicted_time", gauge("memcached_slab_items_evicted_time_seconds",
        "How long the last evicted item had been idle.")),
    ("evicted_unfetched", counter("memcached_slab_items_evicted_unfetched_total",
        "Evicted items that were never read.")),
    ("expired_unfetched", counter("memcached_slab_items_expired_unfetched_total",
        "Expired items that were never read.")),
    ("outofmemory", counter("memcached_slab_items_outofmemory_total",
        "Writes refused for want of memory.")),
    ("reclaimed", counter("memcached_slab_items_reclaimed_total", "Dead items freed unasked.")),
    ("crawler_reclaimed", counter("memcached_slab_items_crawler_reclaimed_total",
        "Dead items that the sweep freed.")),
    ("tailrepairs", counter("memcached_slab_items_tailrepairs_total", "Always 0.")),
];

pub fn general(out: &mut Exposition, general: &Fields) {
    out.begin(gauge("memcached_version", "The release of memcached whose protocol is spoken."));
    out.sample(&[("version", general.text("version").unwrap_or_default())], Some(1.0));
    out.table(GENERAL, general);
    out.table(FLASH, general);
    out.begin(counter("memcached_commands_total", "Commands by outcome."));
    for (command, status, count) in commands(general) {
        out.sample(&[("command", command), ("status", status)], count);
    }
}

pub fn slabs(out: &mut Exposition, slabs: &Sheet) {
    out.begin(gauge("memcached_malloced_bytes", "Bytes of the pages that hold items."));
    out.sample(&[], slabs.overall.number("total_malloced"));
    out.table_by("slab", SLABS, slabs);
    out.begin(counter("memcached_slab_commands_total", "Commands by class and outcome."));
    for (slab, fields) in slabs.groups() {
        for (command, status, count) in commands(fields) {
            out.sample(&[("command", command), ("slab", slab), ("status", status)], count);
        }
    }
}

pub fn items(out: &mut Exposition, items: &Sheet) {
    out.table_by("slab", ITEMS, items);
}

/// A class has no misses and no flushes, so those counts are `None` for it.
fn commands(fields: &Fields) -> Vec<(&'static str, &'static str, Option<f64>)> {
    // `cmd_set` includes every `cas`.
    let swaps = fields.sum(&["cas_hits", "cas_misses", "cas_badval"]);
    let mut counts = vec![
        ("set", "hit", fields.number("cmd_set").map(|sets| (sets - swaps).max(0.0))),
        ("flush", "hit", fields.number("cmd_flush")),
        ("cas", "badval", fields.number("cas_badval")),
    ];
    for command in ["cas", "get", "delete", "incr", "decr", "touch"] {
        counts.push((command, "hit", fields.number(&format!("{command}_hits"))));
        counts.push((command, "miss", fields.number(&format!("{command}_misses"))));
    }
    counts
}
