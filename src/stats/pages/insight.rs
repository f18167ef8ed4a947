//! `stats latency`, `stats hotkeys`, `stats mrc` and `stats tenants`.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::{Page, Snapshot};
use crate::curve::Curve;
use crate::protocol::listing::Escaped;
use crate::stats::hot_keys::WINDOW_SECS;
use crate::stats::latency::COMMANDS;
use crate::stats::{CURVE_SCALES, CurveReport, Latency};

const PERCENTILES: [(&str, f64); 4] = [("p50", 0.5), ("p90", 0.9), ("p99", 0.99), ("p999", 0.999)];
const BUCKET_MICROS: [u64; 13] =
    [10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000, 25_000, 100_000, 1_000_000];
const TOP_KEYS: usize = 10;

pub fn latency(page: &mut Page, server: &Snapshot) {
    let mut sum = Latency::default();
    server.reports.iter().flat_map(|report| &report.latency).for_each(|core| sum.merge(core));
    for ((command, histogram), micros) in COMMANDS.iter().zip(&sum.histograms).zip(sum.sums) {
        page.stat(format_args!("{command}:count"), histogram.len());
        page.stat(format_args!("{command}:sum_us"), micros);
        for (name, quantile) in PERCENTILES {
            page.stat(format_args!("{command}:{name}_us"), histogram.value_at_quantile(quantile));
        }
        page.stat(format_args!("{command}:max_us"), histogram.max());
        for bound in BUCKET_MICROS {
            page.stat(format_args!("{command}:le_{bound}us"), histogram.count_between(0, bound));
        }
    }
}

pub fn hot_keys(page: &mut Page, server: &Snapshot) {
    page.stat("window_secs", WINDOW_SECS);
    for (list, measure) in ["requests", "bytes"].into_iter().enumerate() {
        // Each list of a core has a key at most once, and the map puts equal counts in order.
        let mut sums = BTreeMap::<&[u8], u64>::new();
        for (key, count) in server.reports.iter().flat_map(|report| &report.top_keys[list]) {
            *sums.entry(key).or_default() += count;
        }
        let mut keys: Vec<_> = sums.into_iter().collect();
        keys.sort_by_key(|&(_, count)| Reverse(count));
        for (rank, (key, count)) in (1..=TOP_KEYS).zip(keys) {
            page.stat(format_args!("{measure}:{rank}:key"), Escaped(key));
            page.stat(format_args!("{measure}:{rank}:count"), count);
        }
    }
}

pub fn miss_curve(page: &mut Page, server: &Snapshot) {
    let curves = server.reports.iter().map(|report| report.curve.clone());
    let curve = curves.reduce(CurveReport::plus).unwrap_or_default();
    let ratios = curve.hit_ratios();
    page.stat("status", if ratios.is_some() { "ok" } else { "too_few_samples" });
    page.stat("samples", curve.samples as u64);
    page.stat("sampled_keys", curve.keys);
    if let Some(curve) = ratios.map(Curve) {
        let scale = curve.needed_scale(server.facts.config.target_hit_ratio, server.clock.secs);
        page.stat("needed_bytes", (server.limit_bytes as f64 * scale) as u64);
    }
    for (scale, ratio) in CURVE_SCALES.into_iter().zip(ratios.into_iter().flatten()) {
        page.stat(format_args!("{scale}:bytes"), (server.limit_bytes as f64 * scale) as u64);
        page.stat(format_args!("{scale}:hit_ratio"), format_args!("{ratio:.4}"));
    }
}

pub fn tenants(page: &mut Page, server: &Snapshot) {
    let mut sums = BTreeMap::<(&str, &str), u64>::new();
    let parts = server.reports.iter().flat_map(|report| &report.tenants);
    for (tenant, name, value) in parts.chain(&server.tenants) {
        *sums.entry((tenant, name)).or_default() += value;
    }
    for ((tenant, name), value) in sums {
        page.stat(format_args!("{tenant}:{name}"), value);
    }
}
