//! The metrics that memcached does not have.

use super::exposition::{Exposition, Table, counter, gauge, histogram};
use crate::admin::sheet::{Fields, Sheet};

const MICROS_PER_SEC: f64 = 1e6;

#[rustfmt::skip]
const GENERAL: Table = &[
    ("hash_bytes", gauge("corecache_index_bytes", "Bytes of the index and the eviction order.")),
    ("buffer_bytes", gauge("corecache_buffer_bytes", "Bytes of connections' buffers in use.")),
    ("buffer_budget", gauge("corecache_buffer_budget_bytes", "The limit of --buffer-budget.")),
    ("buffer_kicks", counter("corecache_buffer_kicks_total",
        "Connections closed to keep to the buffer budget.")),
    ("stalled_kicks", counter("corecache_stalled_kicks_total",
        "Stalled readers closed to free the items lent to them.")),
    ("auth_errors", counter("corecache_failed_logins_total", "Logins that were refused.")),
    ("failed_reloads", counter("corecache_failed_reloads_total",
        "Times that a file of certificates, passwords or tenants could not be read again.")),
    ("ssl_handshake_errors", counter("corecache_tls_handshake_errors_total", "Failed handshakes.")),
    ("ssl_proto_errors", counter("corecache_tls_protocol_errors_total",
        "TLS errors after the handshake.")),
    ("ssl_cert_expires_at", gauge("corecache_tls_certificate_expiry_timestamp_seconds",
        "When the first certificate of the server's chain expires.")),
];

#[rustfmt::skip]
const FLASH: Table = &[
    ("flash_bytes_moved_down", counter("corecache_flash_moved_down_bytes_total",
        "Bytes of the records of values that left memory.")),
    ("flash_device_bytes_written", counter("corecache_flash_device_written_bytes_total",
        "Bytes written to the disks, with rescues and padding.")),
    ("flash_io_errors", counter("corecache_flash_io_errors_total", "Failed reads and writes.")),
    ("badcrc_from_extstore", counter("corecache_flash_damaged_reads_total",
        "Reads whose record failed its check.")),
    ("recache_from_extstore", counter("corecache_flash_recaches_total",
        "Values that moved up into memory.")),
    ("flash_prefetches", counter("corecache_flash_prefetches_total", "Reads ahead of clients.")),
    ("flash_prefetch_hits", counter("corecache_flash_prefetch_hits_total",
        "Clients' reads that those saved.")),
];

#[rustfmt::skip]
const SHARDS: Table = &[
    ("items", gauge("corecache_shard_items", "Items in the shard.")),
    ("bytes", gauge("corecache_shard_bytes", "Bytes of the shard's pages and index.")),
    ("connections", gauge("corecache_shard_connections", "Connections on the core.")),
    ("load", counter("corecache_shard_keys_served_total", "Keys that the core ran.")),
    ("requests", counter("corecache_shard_keys_received_total",
        "Keys that the core's connections sent.")),
    ("forwarded", counter("corecache_shard_keys_forwarded_total",
        "Keys passed on to another core.")),
    ("claims", counter("corecache_shard_claims_total", "Times that the core ran another's shard.")),
    ("hot_copy_hits", counter("corecache_shard_hot_copy_hits_total", "Always 0.")),
];

#[rustfmt::skip]
const TENANTS: Table = &[
    ("limit_maxbytes", gauge("corecache_tenant_limit_bytes", "The tenant's quota.")),
    ("bytes", gauge("corecache_tenant_bytes", "Bytes of the tenant's items.")),
    ("curr_items", gauge("corecache_tenant_items", "The tenant's items.")),
    ("curr_connections", gauge("corecache_tenant_connections",
        "Connections logged in as the tenant.")),
    ("get_hits", counter("corecache_tenant_get_hits_total", "Reads that found an item.")),
    ("get_misses", counter("corecache_tenant_get_misses_total", "Reads that found none.")),
    ("cmd_set", counter("corecache_tenant_sets_total", "Storage commands.")),
    ("evictions", counter("corecache_tenant_evictions_total", "Live items removed to make room.")),
];

#[rustfmt::skip]
const CLUSTER: Table = &[
    ("nodes", gauge("corecache_cluster_nodes", "Live nodes, with this one.")),
    ("unreachable_nodes", gauge("corecache_cluster_unreachable_nodes",
        "Nodes that have fallen silent lately.")),
    ("lost_nodes", gauge("corecache_cluster_lost_nodes",
        "Nodes that died or got stuck, and are not yet replaced.")),
    ("silent_seeds", gauge("corecache_cluster_silent_seeds", "Seeds that give no answer.")),
    ("rejected_packets", counter("corecache_cluster_rejected_packets_total",
        "Gossip with a wrong key or format.")),
    ("flushes_sent", counter("corecache_cluster_flushes_sent_total", "Flushes for other nodes.")),
    ("flushes_received", counter("corecache_cluster_flushes_received_total",
        "Flushes from other nodes.")),
    ("self_flushes", counter("corecache_cluster_self_flushes_total",
        "Times that missed flushes cost a tenant its items.")),
];

#[rustfmt::skip]
const OWN_REGION: Table = &[
    ("connected", gauge("corecache_region_own_bus_up", "Whether this region's bus takes changes.")),
    ("backlog_bytes", gauge("corecache_region_backlog_bytes", "Changes that wait for that bus.")),
    ("changes_sent", counter("corecache_region_changes_sent_total", "Changes for other regions.")),
    ("values_withheld", counter("corecache_region_values_withheld_total",
        "Values that travelled as deletes.")),
    ("collapses", counter("corecache_region_collapses_total",
        "Times that a full backlog became a flush.")),
];

#[rustfmt::skip]
const OTHER_REGIONS: Table = &[
    ("connected", gauge("corecache_region_bus_up", "Whether the region's bus is being read.")),
    ("nodes", gauge("corecache_region_nodes", "The region's nodes that are heard.")),
    ("silent_nodes", gauge("corecache_region_silent_nodes", "Those that have fallen silent.")),
    ("backlog_messages", gauge("corecache_region_unread_messages", "Messages that wait in its bus.")),
    ("changes_received", counter("corecache_region_changes_received_total", "Changes from it.")),
    ("flushes", counter("corecache_region_flushes_total",
        "Times that missed changes cost this node its replicated keys.")),
];

#[rustfmt::skip]
const CURVE: Table = &[
    ("samples", gauge("corecache_mrc_samples", "Reads that the miss-ratio curve rests on.")),
    ("sampled_keys", gauge("corecache_mrc_sampled_keys", "Keys that the curve follows.")),
    ("needed_bytes", gauge("corecache_mrc_needed_bytes",
        "The memory that --target-hit-ratio needs, from a quarter to four times the present.")),
];

#[rustfmt::skip]
const CURVE_POINTS: Table = &[
    ("bytes", gauge("corecache_mrc_memory_bytes", "This multiple of the memory.")),
    ("hit_ratio", gauge("corecache_mrc_hit_ratio",
        "The hit ratio to expect with this multiple of the memory.")),
];

pub fn general(out: &mut Exposition, general: &Fields) {
    out.begin(gauge("corecache_build_info", "The release of corecache."));
    out.sample(&[("version", env!("CARGO_PKG_VERSION"))], Some(1.0));
    out.table(GENERAL, general);
    out.table(FLASH, general);
    out.begin(counter(
        "corecache_flash_dropped_total",
        "Items that flash did not keep, by reason.",
    ));
    for reason in ["full", "busy", "budget", "memory", "errors"] {
        out.sample(&[("reason", reason)], general.number(&format!("flash_dropped_{reason}")));
    }
}

pub fn latency(out: &mut Exposition, commands: &Sheet) {
    out.begin(histogram("corecache_command_duration_seconds", "Time spent in the server."));
    for (name, fields) in commands.groups() {
        let (command, count) = (("command", name), fields.number("count"));
        for (bound_us, within) in fields.latency_buckets() {
            let bound = (f64::from(bound_us) / MICROS_PER_SEC).to_string();
            out.suffixed_sample("_bucket", &[command, ("le", &bound)], Some(within));
        }
        out.suffixed_sample("_bucket", &[command, ("le", "+Inf")], count);
        out.suffixed_sample("_sum", &[command], secs(fields, "sum_us"));
        out.suffixed_sample("_count", &[command], count);
    }
}

pub fn shards(out: &mut Exposition, shards: &Sheet) {
    out.table_by("shard", SHARDS, shards);
    out.begin(gauge("corecache_shard_longest_tick_seconds", "The core's longest turn of work."));
    for (shard, fields) in shards.groups() {
        out.sample(&[("shard", shard)], secs(fields, "longest_tick_us"));
    }
}

pub fn tenants(out: &mut Exposition, tenants: &Sheet) {
    out.table_by("tenant", TENANTS, tenants);
}

pub fn cluster(out: &mut Exposition, cluster: &Fields) {
    out.table(CLUSTER, cluster);
}

pub fn regions(out: &mut Exposition, regions: &Sheet) {
    let secs = |fields: &Fields, name| fields.number(name).map(|millis| millis / 1e3);
    out.table(OWN_REGION, &regions.overall);
    out.begin(gauge(
        "corecache_region_send_lag_seconds",
        "How far behind this region's bus may be.",
    ));
    out.sample(&[], secs(&regions.overall, "send_lag_ms"));
    out.table_by("region", OTHER_REGIONS, regions);
    out.begin(gauge("corecache_region_lag_seconds", "All older changes of the region are here."));
    for (region, fields) in regions.groups() {
        out.sample(&[("region", region)], secs(fields, "lag_ms"));
    }
}

pub fn miss_curve(out: &mut Exposition, curve: &Sheet) {
    out.begin(gauge("corecache_mrc_ready", "Whether the miss-ratio curve has enough samples."));
    out.sample(&[], Some((curve.overall.text("status") == Some("ok")).into()));
    out.table(CURVE, &curve.overall);
    out.table_by("multiple", CURVE_POINTS, curve);
}

fn secs(fields: &Fields, micros_field: &str) -> Option<f64> {
    fields.number(micros_field).map(|micros| micros / MICROS_PER_SEC)
}
