//! `corecache-bench failover` against corecache itself.

use std::process::{Command, Output};

use serde_json::Value;

fn failover(args: &str) -> Output {
    Command::new(env!("CARGO_BIN_EXE_corecache-bench"))
        .args(["failover", "--quick", "--corecache", env!("CARGO_BIN_EXE_corecache")])
        .args(args.split(' '))
        .output()
        .unwrap()
}

fn report(args: &str) -> String {
    let output = failover(args);
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn every_request_of_every_case_is_answered_and_none_wrongly() {
    let report: Value = serde_json::from_str(&report("--json")).unwrap();
    let cases = report["cases"].as_array().unwrap();
    assert_eq!(cases.len(), 8);
    for case in cases {
        for phase in ["before", "during", "after"] {
            let count = |name: &str| case["runs"][0][phase][name].as_u64().unwrap();
            assert_eq!((count("reads") + count("writes"), count("wrong")), (100, 0), "{case}");
        }
    }
    // Over four runs each, since a busy machine can keep the client from seeing one outage.
    let total = |field: &str, word: &str, pointer: &str| -> u64 {
        let matching = cases.iter().filter(|case| case[field].as_str().unwrap().ends_with(word));
        matching.map(|case| case["runs"][0].pointer(pointer).unwrap().as_u64().unwrap()).sum()
    };
    assert!(total("fault", "kill", "/during/loads") > 0);
    assert!(total("fault", "stop", "/timeouts") > 0);
    assert!(total("setup", "gutter", "/gutter_requests") > 0);
}

#[test]
fn the_table_has_a_line_for_each_phase() {
    let table = report("--faults kill --setups replicas --runs 2 --phase 10ms");
    let lines: Vec<_> = table.lines().filter(|line| line.starts_with("| kill")).collect();
    assert_eq!(lines.len(), 3, "{table}");
    for (line, phase) in lines.into_iter().zip(["before", "during", "after"]) {
        assert!(line.contains(&format!("| replicas | {phase}")) && line.contains('±'), "{table}");
    }
}

#[test]
fn options_beyond_their_limits_are_refused() {
    for args in ["--timeout 6s", "--database-latency 1s", "--phase 0", "--setups none"] {
        assert_eq!(failover(args).status.code(), Some(2), "{args}");
    }
}
