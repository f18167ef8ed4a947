//! The data of the status page. `page/measures.js` declares the same shapes.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::sheet::{Fields, Reader, Sheet, StuckCores};
use crate::protocol::StatsPage;

const OTHER_COMMANDS: &[&str] = &[
    "cmd_touch",
    "delete_hits",
    "delete_misses",
    "incr_hits",
    "incr_misses",
    "decr_hits",
    "decr_misses",
];

/// Counts are totals. The page makes rates of them.
pub fn sample(read: Reader) -> Result<Value, StuckCores> {
    let general = read(StatsPage::General)?.overall;
    let (shards, curve) = (read(StatsPage::Shards)?, read(StatsPage::MissCurve)?);
    let shards = shards.groups().map(
        |(_, shard)| json!({ "keysServed": shard.number("load"), "bytes": shard.number("bytes") }),
    );
    let curve = curve.groups().map(|(_, point)| {
        json!({ "bytes": point.number("bytes"), "hitRatio": point.number("hit_ratio") })
    });
    let flash = general.number("extstore_limit_maxbytes").map(
        |limit| json!({ "usedBytes": general.number("extstore_bytes_used"), "limitBytes": limit }),
    );
    Ok(json!({
        "host": rustix::system::uname().nodename().to_string_lossy(),
        "evictions": general.number("evictions"),
        "flash": flash,
        "regions": regions(&read(StatsPage::Regions)?),
        "version": general.text("corecache_version"),
        "uptimeSecs": general.number("uptime"),
        "connections": general.number("curr_connections"),
        "items": general.number("curr_items"),
        "itemBytes": general.number("bytes"),
        "limitBytes": general.number("limit_maxbytes"),
        "gets": general.number("cmd_get"),
        "hits": general.number("get_hits"),
        "sets": general.number("cmd_set"),
        "others": general.sum(OTHER_COMMANDS),
        "latency": latency(&read(StatsPage::Latency)?),
        "shards": shards.collect::<Value>(),
        "curve": curve.collect::<Value>(),
    }))
}

fn regions(page: &Sheet) -> Option<Value> {
    let other = |(name, it): (&str, &Fields)| json!({ "name": name, "lagMs": it.number("lag_ms"), "isConnected": it.text("connected") == Some("1"), "flushes": it.number("flushes") });
    Some(json!({
        "own": page.overall.text("region")?,
        "isConnected": page.overall.text("connected") == Some("1"),
        "backlogBytes": page.overall.number("backlog_bytes"),
        "others": page.groups().map(other).collect::<Value>(),
    }))
}

/// Of all commands together.
fn latency(commands: &Sheet) -> Value {
    let (mut count, mut buckets) = (0.0, BTreeMap::<u32, f64>::new());
    for (_, command) in commands.groups() {
        count += command.number("count").unwrap_or_default();
        for (bound_us, within) in command.latency_buckets() {
            *buckets.entry(bound_us).or_default() += within;
        }
    }
    let bucket = |(bound_us, within)| json!({ "boundUs": bound_us, "count": within });
    json!({ "count": count, "buckets": buckets.into_iter().map(bucket).collect::<Value>() })
}

/// Keys stay percent-encoded, since they need not be text.
pub fn hot_keys(read: Reader) -> Result<Value, StuckCores> {
    let sheet = read(StatsPage::HotKeys)?;
    let ranking = |prefix: &str| -> Value {
        let rows = sheet.groups().filter(|(name, _)| name.starts_with(prefix));
        rows.map(|(_, row)| json!({ "key": row.text("key"), "count": row.number("count") }))
            .collect()
    };
    Ok(json!({
        "windowSecs": sheet.overall.number("window_secs"),
        "requests": ranking("requests:"),
        "bytes": ranking("bytes:"),
    }))
}
