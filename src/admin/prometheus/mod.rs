//! `/metrics`

mod exposition;
mod memcached;
mod own;

use super::sheet::{Reader, StuckCores};
use crate::protocol::StatsPage;
pub use exposition::Exposition;
use exposition::gauge;

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4";

/// With a core stuck the scrape still succeeds, as the exporter's does, and says `memcached_up 0`.
pub(super) fn scrape(read: Reader, cores: usize) -> String {
    let (mut out, stuck) = match measure(read) {
        Ok(out) => (out, Vec::new()),
        Err(stuck) => (Exposition::default(), stuck),
    };
    out.begin(gauge("memcached_up", "Whether every core answered."));
    out.sample(&[], Some(stuck.is_empty().into()));
    out.begin(gauge("corecache_shard_stuck", "Whether the shard's core failed to answer."));
    for core in 0..cores {
        out.sample(&[("shard", &core.to_string())], Some(stuck.contains(&core).into()));
    }
    out.into_text()
}

fn measure(read: Reader) -> Result<Exposition, StuckCores> {
    let mut out = Exposition::default();
    let general = read(StatsPage::General)?.overall;
    memcached::general(&mut out, &general);
    memcached::slabs(&mut out, &read(StatsPage::Slabs)?);
    memcached::items(&mut out, &read(StatsPage::Items)?);
    own::general(&mut out, &general);
    own::latency(&mut out, &read(StatsPage::Latency)?);
    own::shards(&mut out, &read(StatsPage::Shards)?);
    own::tenants(&mut out, &read(StatsPage::Tenants)?);
    own::cluster(&mut out, &read(StatsPage::Cluster)?.overall);
    own::regions(&mut out, &read(StatsPage::Regions)?);
    own::miss_curve(&mut out, &read(StatsPage::MissCurve)?);
    Ok(out)
}
