//! `corecache-bench proxy`, with twemproxy if that is installed.

use std::process::Command;

use serde_json::Value;

#[test]
fn every_load_and_every_call_gets_a_rate() {
    let output = Command::new(env!("CARGO_BIN_EXE_corecache-bench"))
        .args(["proxy", "--quick", "--json", "--corecache", env!("CARGO_BIN_EXE_corecache")])
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    for (table, column, count) in [(0, "corecache-proxy requests/s", 4), (1, "keys/s", 5)] {
        let rows = report["tables"][table]["rows"].as_array().unwrap();
        assert_eq!(rows.iter().filter(|row| row[column].as_f64() > Some(0.0)).count(), count);
    }
}
