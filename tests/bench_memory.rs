//! `corecache-bench memory` against corecache itself.
//!
//! There is one test, so that nothing else in this process takes the ports that `memory` picks.

use std::fs;
use std::process::Command;

use serde_json::Value;

fn memory(args: &[&str]) -> Result<String, String> {
    let output = Command::new(env!("CARGO_BIN_EXE_corecache-bench"))
        .args(["memory", "--quick", "--no-memcached"])
        .args(["--corecache", env!("CARGO_BIN_EXE_corecache")])
        .args(args)
        .output()
        .unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

#[test]
fn measures_every_table_or_says_why_it_cannot() {
    let directory = tempfile::tempdir().unwrap();
    let trace = directory.path().join("twice");
    let twice: String = (0..1000).map(|key| format!("{key}\n{key}\n")).collect();
    fs::write(&trace, twice).unwrap();
    let trace = trace.to_str().unwrap();

    let report: Value = serde_json::from_str(&memory(&["--json", trace]).unwrap()).unwrap();
    let figure = |table: usize, row: usize, column: &str| {
        report["tables"][table]["rows"][row][format!("corecache {column}")].as_f64().unwrap()
    };
    assert!(figure(0, 0, "bytes/item") > 20.0 + 273.0);
    assert_eq!(figure(1, 0, "miss ratio"), 0.5);
    assert!(figure(2, 0, "held") < 1000.0);
    assert_eq!(report["tables"][3]["rows"][4]["hits, %"], 50.0);
    assert_eq!(figure(4, 0, "hit ratio"), 0.0);
    assert_eq!(figure(5, 0, "1-day items lost"), 0.0);
    assert!(figure(6, 0, "resident bytes each").is_finite());
    assert_eq!(figure(7, 1, "hit ratio"), 1.0);
    assert_eq!(figure(8, 0, "clients failed"), 0.0);
    assert!(report["tables"][9]["rows"][0]["reads"].as_f64().unwrap() >= 1.0);

    let table = memory(&["--tables", "misses", trace]).unwrap();
    assert!(table.contains("| twice, 30% ") && !table.contains("Density"), "{table}");

    assert!(memory(&["--tables", "misses"]).unwrap_err().contains("need at least one trace"));
    fs::write(trace, "a\nb\n").unwrap();
    let problem = memory(&["--tables", "misses", trace]).unwrap_err();
    assert!(problem.contains("30% of 2 objects cannot fill"), "{problem}");
}
