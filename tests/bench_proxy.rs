//! `corecache-bench proxy`, with twemproxy if that is installed.

use std::process::Command;
use std::sync::{Mutex, PoisonError};

use serde_json::Value;

fn check(flags: &[&str], columns: &[(&str, usize)]) {
    // Two runs could pick the same free port.
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    let output = Command::new(env!("CARGO_BIN_EXE_corecache-bench"))
        .args(["proxy", "--quick", "--json", "--corecache", env!("CARGO_BIN_EXE_corecache")])
        .args(flags)
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    for (table, &(column, count)) in columns.iter().enumerate() {
        let rows = report["tables"][table]["rows"].as_array().unwrap();
        assert_eq!(rows.iter().filter(|row| row[column].as_f64() > Some(0.0)).count(), count);
    }
}

#[test]
fn every_load_and_every_call_gets_a_rate() {
    check(&[], &[("corecache-proxy requests/s", 5), ("keys/s", 5)]);
}

#[test]
fn the_near_cache_the_feed_and_encryption_get_their_figures() {
    let feed = ("10 subscribers sets/s", 2);
    check(&["--near"], &[("encrypted requests/s", 3), ("p95 ms", 1), feed, ("hits/s", 7)]);
}
