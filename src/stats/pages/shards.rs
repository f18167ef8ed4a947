//! `stats shards`

use super::{Page, Snapshot};
use crate::config::Address;
use crate::stats::Counter;

pub fn write(page: &mut Page, server: &Snapshot) {
    page.stat("shards", server.reports.len());
    page.stat("shard_hash", "xxh3_64");
    page.stat("instance", format_args!("i{:016x}", server.facts.instance));
    for (core, report) in server.reports.iter().enumerate() {
        let mut stat = |name: &str, value: &dyn std::fmt::Display| {
            page.stat(format_args!("{core}:{name}"), value)
        };
        let own = server.facts.config.listeners.iter().find(|listener| listener.core == Some(core));
        if let Some(Address::Tcp(address)) = own.map(|listener| &listener.address) {
            stat("port", &address.port());
        }
        let [received, forwarded] =
            [Counter::KeysReceived, Counter::KeysForwarded].map(|it| report.tally.get(it));
        stat("items", &report.gauges.items);
        stat("bytes", &(report.gauges.slab_bytes + report.gauges.index_bytes));
        stat("connections", &server.residents[core]);
        stat("load", &report.tally.get(Counter::KeysServed));
        stat("requests", &received);
        stat("forwarded", &forwarded);
        stat("forwarded_share", &format_args!("{:.3}", forwarded as f64 / received.max(1) as f64));
        stat("claims", &report.tally.get(Counter::ShardClaims));
        stat("hot_copy_hits", &0);
        stat("longest_tick_us", &report.tally.longest_tick.as_micros());
    }
}
