//! The sizing advice of `health`.

use std::net::SocketAddr;

use serde_json::{Value, json};

use crate::health::health;
use crate::history::{flag, history_file};
use crate::scripted::{USUAL, page, scripted, server_with};
use crate::support::time::unix_now;
use crate::tool::assert_holds;

const MIB: u64 = 1 << 20;

/// The hit ratios at ¼, ½, 1, 2 and 4 GiB.
pub fn server_with_curve(hit_ratios: [f64; 5]) -> SocketAddr {
    let points = [0.25, 0.5, 1.0, 2.0, 4.0].iter().zip(hit_ratios).map(|(factor, ratio)| {
        format!("{factor}:bytes={} {factor}:hit_ratio={ratio} ", factor * f64::from(1 << 30))
    });
    let curve = page(&format!("status=ok {}", points.collect::<String>()));
    scripted(move |line| match line {
        "stats" => page(&format!("corecache_version=0.1.0 {USUAL}")),
        "stats mrc" => curve.clone(),
        _ => "CLIENT_ERROR not for tenants\r\n".into(),
    })
}

/// The advice after a day in which use grew to 512 MiB, with a flush in one hour.
fn advice(server: SocketAddr, mib_per_hour: u64) -> Value {
    let now = unix_now();
    let hour = |ago: u64| {
        let used = if ago == 3 { 0 } else { (512 - ago * mib_per_hour) * MIB };
        json!([(now - ago * 3600) * 1000, used])
    };
    let file = history_file(server, &[], &(1..24).rev().map(hour).collect::<Vec<_>>());
    health(&[server], &flag(&file)).json(0)["servers"][0]["sizing"].take()
}

#[test]
fn the_curve_gives_the_smallest_size_that_is_nearly_as_good_as_the_best() {
    for (curve, action, mib, words) in [
        ([0.4, 0.6, 0.8, 0.95, 0.96], "grow", 2048, "2 GiB for a hit ratio of 95.0% against 80.0%"),
        ([0.4, 0.6, 0.9, 0.905, 0.91], "keep", 1024, "keep 1 GiB"),
        ([0.8, 0.9, 0.9, 0.9, 0.9], "shrink", 512, "shrink to 512 MiB"),
    ] {
        let advice = advice(server_with_curve(curve), 0);
        assert_eq!(
            (&advice["action"], &advice["advised_bytes"]),
            (&json!(action), &json!(mib * MIB))
        );
        assert_holds(advice["message"].as_str().unwrap(), words);
    }
}

#[test]
fn growth_overrules_a_flat_curve() {
    let flat = server_with_curve([0.9; 5]);
    assert_holds(&health(&[flat], "").text(0), "keep 1 GiB");
    assert_eq!(advice(flat, 0)["action"], "shrink");
    assert_eq!(advice(flat, 1)["action"], "keep");
    assert_eq!(advice(flat, 10)["action"], "grow");
}

#[test]
fn the_trend_tells_when_memory_runs_out() {
    let advice = advice(server_with(""), 10);
    assert_eq!(advice["growth_bytes_per_day"], (240 * MIB) as f64);
    let message = "grow to 2.14 GiB to hold a week's growth; \
                   use grows by 240 MiB a day, full in 2 days";
    assert_eq!(advice["message"], message);
}

#[test]
fn says_what_it_cannot_know() {
    let text = health(&[server_with("evictions=86400")], "").text(0);
    assert_holds(&text, "gives no curve to tell what more memory would gain; too little history");
}
