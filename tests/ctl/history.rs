//! `health` with a history file.

use std::fs;
use std::net::SocketAddr;

use serde_json::{Value, json};
use tempfile::NamedTempFile;

use crate::health::{departing_metrics, health};
use crate::scripted::{dead_server, server_with};
use crate::support::time::unix_now;
use crate::tool::assert_holds;

/// A file of version 1, spelled out: every later release must pass these tests.
pub fn history_file(server: SocketAddr, minutes: &[Value], hours: &[Value]) -> NamedTempFile {
    let past = json!({ "minutes": minutes, "hours": hours });
    let history = json!({ "corecache_ctl_history": 1, "servers": { server.to_string(): past } });
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, history.to_string()).unwrap();
    file
}

pub fn flag(file: &NamedTempFile) -> String {
    format!("--json --history {}", file.path().display())
}

/// The usual server's past, in which only 40% hit during the minute that ended `bad` minutes ago.
fn minutes(count: u64, bad: Option<u64>) -> Vec<Value> {
    let now = unix_now();
    let sample = |ago: u64| {
        let secs = 86_400 - ago * 60;
        let lost = if bad.is_some_and(|bad| ago > bad) { 30_000 } else { 0 };
        json!({
            "at_unix_ms": (now - ago * 60) * 1000, "uptime_secs": secs,
            "hits": secs * 900 + lost, "misses": secs * 100 - lost, "writes": 0, "evictions": 0,
            "rejected_connections": 0, "timed_gets": 0, "timed_gets_us": 0, "items": 0,
            "used_bytes": 1 << 29, "limit_bytes": 1 << 30,
            "connections": 100, "connections_max": 1024,
        })
    };
    (1..=count).rev().map(sample).collect()
}

fn saved(file: &NamedTempFile) -> Value {
    serde_json::from_slice(&fs::read(file).unwrap()).unwrap()
}

#[test]
fn the_latest_minute_warns_if_it_departs() {
    let server = server_with("");
    let file = history_file(server, &minutes(30, Some(0)), &[]);
    let report = health(&[server], &flag(&file)).json(1);
    let findings = report["servers"][0]["findings"].as_array().unwrap();
    assert_eq!((findings.len(), &findings[0]["kind"]), (1, &json!("odd_minute")));
    assert_eq!(departing_metrics(&findings[0]), ["hit_ratio"]);
    assert_eq!(report["servers"][0]["hit_ratio"], 0.4);
}

#[test]
fn an_earlier_odd_minute_is_told_without_an_alarm() {
    let server = server_with("");
    let past = minutes(30, Some(7));
    let report = health(&[server], &flag(&history_file(server, &past, &[]))).json(0);
    let finding = &report["servers"][0]["findings"][0];
    let end = std::time::Duration::from_millis(past[23]["at_unix_ms"].as_u64().unwrap());
    let end = humantime::format_rfc3339_seconds(std::time::UNIX_EPOCH + end);
    assert_holds(finding["message"].as_str().unwrap(), &format!("the minute up to {end} departs"));
}

#[test]
fn a_few_minutes_are_not_judged() {
    let server = server_with("");
    health(&[server], &flag(&history_file(server, &minutes(5, Some(0)), &[]))).json(0);
}

#[test]
fn a_restart_is_told_once_and_is_no_odd_minute() {
    let server = server_with("uptime=20 get_hits=0 get_misses=0");
    let file = history_file(server, &minutes(30, None), &[]);
    let report = health(&[server], &flag(&file)).json(1);
    let restart =
        json!({ "status": "warning", "kind": "restart", "message": "restarted 20 s ago" });
    assert_eq!(report["servers"][0]["findings"], json!([restart]));
    assert_eq!(saved(&file)["servers"][server.to_string()]["minutes"][30]["uptime_secs"], 20);
}

#[test]
fn the_file_is_created_and_stays_bounded() {
    let server = server_with("");
    let lengths = |file: &NamedTempFile| {
        health(&[server], &flag(file)).json(0);
        let past = &saved(file)["servers"][server.to_string()];
        ["minutes", "hours"].map(|list| past[list].as_array().unwrap().len())
    };
    let absent = NamedTempFile::new().unwrap();
    fs::remove_file(&absent).unwrap();
    assert_eq!(lengths(&absent), [1, 1]);
    let hour = |ago: u64| json!([(unix_now() - ago * 3600) * 1000, 1 << 29]);
    let hours: Vec<_> = (1..1000).rev().map(hour).collect();
    assert_eq!(lengths(&history_file(server, &minutes(300, None), &hours)), [180, 720]);

    let departed = history_file(dead_server(), &[json!({ "at_unix_ms": 1 })], &[]);
    assert_eq!(lengths(&departed), [1, 1]);
    assert_eq!(saved(&departed)["servers"].as_object().unwrap().len(), 1);
}

#[test]
fn a_foreign_file_is_left_alone_and_hides_no_outage() {
    let file = NamedTempFile::new().unwrap();
    for (contents, cause) in [
        ("notes", "it is not a history"),
        (r#"{"corecache_ctl_history":2,"servers":[]}"#, "it is of version 2"),
    ] {
        fs::write(&file, contents).unwrap();
        assert_holds(&health(&[server_with("")], &flag(&file)).text(3), cause);
        health(&[dead_server()], &flag(&file)).text(2);
        assert_eq!(fs::read_to_string(&file).unwrap(), contents);
    }
}
