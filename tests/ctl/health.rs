//! `health` on one run's samples.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use serde_json::{Value, json};

use crate::scripted::{USUAL, dead_server, page, scripted, server_with};
use crate::tool::{Outcome, assert_holds, ctl, server};

pub fn health(servers: &[SocketAddr], flags: &str) -> Outcome {
    let servers: Vec<_> = servers.iter().map(SocketAddr::to_string).collect();
    ctl(format!("health --sample 0 -s {} {flags}", servers.join(",")))
}

pub fn departing_metrics(finding: &Value) -> Vec<&str> {
    let departures = finding["departures"].as_array().expect("departures");
    departures.iter().map(|departure| departure["metric"].as_str().unwrap()).collect()
}

#[test]
fn reports_each_server_and_the_pool() {
    let servers = [server("-m 16"), server("-m 32")];
    let mut client = servers[0].connect();
    client.set("k", "v");
    client.check("mg k\r\nmg k\r\nmg k\r\nmg absent\r\n", "HD\r\nHD\r\nHD\r\nEN\r\n");
    servers[1].connect().check("mg absent\r\n", "EN\r\n");
    let report = health(&[servers[0].address, servers[1].address], "--json").json(0);
    let (first, pool) = (&report["servers"][0], &report["pool"]);
    assert_eq!(report["status"], "ok");
    assert_eq!((&first["hit_ratio"], &first["connections"]), (&json!(0.75), &json!(2)));
    assert_eq!((&pool["up"], &pool["limit_bytes"]), (&json!(2), &json!(48 << 20)));
    assert_eq!((&pool["items"], &pool["evictions_per_sec"]), (&json!(1), &json!(0.0)));
}

#[test]
fn the_text_has_a_plugins_first_line_and_a_table() {
    let busy = server_with("get_hits=259200000 get_misses=0 evictions=86400");
    let text = health(&[server_with(""), busy], "").text(0);
    let lines: Vec<_> =
        text.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    let figures =
        "requests=4000.0 hit_ratio=97.5% memory=1073741824B connections=200 evictions=1.0";
    assert_eq!(lines[0], format!("OK: 2 of 2 up | up=2 {figures}"));
    assert_eq!(lines[4], format!("{busy} OK 24 h 3.00k 100.0% 50.0% of 1 GiB 100/1024 1"));
    assert_eq!(lines[5], "pool OK 2/2 4.00k 97.5% 50.0% of 2 GiB 200/2048 1");
}

#[test]
fn exit_codes_are_those_of_monitoring_plugins() {
    for (changes, flags, code, cause) in [
        ("", "--min-hit-ratio 85% --max-evictions 0", 0, "OK: 1 of 1 up"),
        ("", "--min-hit-ratio 95%", 1, "the hit ratio is 90.0%, under 95.0%"),
        ("get_hits=1 get_misses=9", "--min-hit-ratio 95%", 0, "OK"),
        ("evictions=864000", "--max-evictions 5", 1, "10 evictions a second, over 5"),
        ("curr_connections=900", "", 1, "900 of 1024 connections"),
        ("curr_connections=1000", "", 2, "1000 of 1024 connections"),
        ("rejected_connections=3", "", 0, "OK"),
    ] {
        let text = health(&[server_with(changes)], flags).text(code);
        assert_holds(text.lines().next().unwrap(), cause);
    }
    let dead = dead_server();
    let text = health(&[server_with("curr_connections=900"), dead], "").text(2);
    assert_holds(&text, &format!("CRITICAL: 1 of 2 up; {dead}: cannot connect"));
    health(&[dead], "--no-such-flag").text(3);
    health(&[dead], "--user web").text(3);
}

#[test]
fn rates_cover_only_the_sample() {
    let readings = AtomicU64::new(0);
    let server = scripted(move |_| {
        let round = readings.fetch_add(1, Relaxed);
        let (hits, misses) = (1_000_000 + round * 100, round * 300);
        page(&format!("get_hits={hits} get_misses={misses} rejected_connections={round} {USUAL}"))
    });
    let report = ctl(format!("-s {server} --json health --sample 200ms")).json(1);
    assert_eq!(report["servers"][0]["hit_ratio"], 0.25);
    assert_eq!(report["servers"][0]["findings"][0]["message"], "connections turned away: 1");
}

#[test]
fn names_the_metrics_in_which_a_server_departs() {
    let odd = "get_hits=43200000 get_misses=43200000 evictions=8640000";
    let pool = ["get_hits=70000000", odd, "", "curr_connections=130", "curr_connections=700"];
    let pool = pool.map(server_with);
    let report = health(&pool, "--json").json(1);
    let statuses = [0, 1, 2, 3, 4].map(|at| report["servers"][at]["status"].as_str().unwrap());
    assert_eq!(statuses, ["ok", "warning", "ok", "ok", "warning"]);
    let metrics = |at: usize| departing_metrics(&report["servers"][at]["findings"][0]);
    assert_eq!(metrics(1), ["hit_ratio", "evictions_per_sec"]);
    assert_eq!(metrics(4), ["connections"]);
    assert_holds(&health(&pool, "").text(1), "from the pool: hit_ratio 50.0% (median 90.0%)");
}

#[test]
fn two_outliers_do_not_hide_each_other() {
    let pool = [10, 11, 12, 600, 700].map(|it| server_with(&format!("curr_connections={it}")));
    assert_eq!(health(&pool, "").text(1).matches("\nWARNING").count(), 2);
}

#[test]
fn a_varied_pool_or_a_pair_has_no_outlier() {
    let with = |connections: &u32| server_with(&format!("curr_connections={connections}"));
    for pool in [&[20, 100, 200, 300, 450][..], &[5, 700], &[1, 1, 9]] {
        health(&pool.iter().map(with).collect::<Vec<_>>(), "").text(0);
    }
}

#[test]
fn absurd_figures_do_not_break_the_report() {
    let names = ["uptime", "get_hits", "get_misses", "cmd_set", "cmd_touch", "bytes"];
    let huge = names.map(|name| format!("{name}={}", u64::MAX)).join(" ");
    let pool = [server_with(&huge), server_with(&huge), scripted(|_| page("bytes=NaN uptime=-1"))];
    assert_eq!(health(&pool, "--json").json(1)["pool"]["up"], 3);
}
