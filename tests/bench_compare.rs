//! `corecache-bench compare`, with a script standing in for each server program.
//!
//! There is one test, so that nothing else in this process takes the ports that `compare` picks or
//! forks while a script is open for writing.

mod bench_support;

use std::fs;
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::thread;
use std::time::Duration;

/// Leaves its port (the fourth argument) and process id for the test, which serves in its place.
const STAND_IN: &str = "#!/bin/sh\necho ready >&2\n: >\"started/$4-$$\"\nexec sleep 600\n";
const BROKEN: &str = "#!/bin/sh\necho 'no such flag' >&2\nexit 3\n";

/// Runs `compare`, checks that it leaves no server behind, and returns stdout or else stderr.
fn compare(directory: &Path, args: &str) -> Result<String, String> {
    let mut child = Command::new(env!("CARGO_BIN_EXE_corecache-bench"))
        .args(["compare", "--quick"])
        .args(args.split(' '))
        .current_dir(directory)
        .stdout(fs::File::create(directory.join("stdout")).unwrap())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut processes = Vec::new();
    while child.try_wait().unwrap().is_none() {
        for entry in fs::read_dir(directory.join("started")).unwrap().flatten() {
            let name = entry.file_name().into_string().unwrap();
            let (port, process) = name.split_once('-').unwrap();
            // `compare` keeps trying for a while, and so does this if the port is briefly taken.
            if let Ok(listener) = TcpListener::bind(format!("127.0.0.1:{port}")) {
                bench_support::serve(listener, |_, _| true);
                processes.push(Path::new("/proc").join(process));
                fs::remove_file(entry.path()).unwrap();
            }
        }
        thread::sleep(Duration::from_millis(5));
    }
    let output = child.wait_with_output().unwrap();
    assert!(!processes.iter().any(|process| process.exists()));
    if output.status.success() {
        Ok(fs::read_to_string(directory.join("stdout")).unwrap())
    } else {
        Err(String::from_utf8(output.stderr).unwrap())
    }
}

#[test]
fn compares_two_servers_or_measures_one_or_says_why_it_cannot() {
    let name = format!("compare-{}", std::process::id());
    let directory = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
    fs::create_dir_all(directory.join("started")).unwrap();
    for (name, script) in [("stand-in", STAND_IN), ("broken", BROKEN)] {
        fs::write(directory.join(name), script).unwrap();
        fs::set_permissions(directory.join(name), fs::Permissions::from_mode(0o755)).unwrap();
    }

    let args =
        "--corecache ./stand-in --memcached ./stand-in --rows multiget --runs 2 --report page";
    let table = compare(&directory, args).unwrap();
    for expected in
        ["memcached  9.8.7", "| multiget ", "| corecache ÷ memcached ", "median of 2", "±"]
    {
        assert!(table.contains(expected), "{table}");
    }

    let page = fs::read_to_string(directory.join("page/report.html")).unwrap();
    let parts = [
        "loads at full speed, corecache is faster than memcached on",
        "In the row multiget",
        "<dt>spread",
        "<dt>floor",
        "<dt>load busy",
        "<table>",
    ];
    assert!(parts.map(|part| page.find(part).expect(part)).is_sorted(), "{page}");

    let args = "--corecache ./stand-in --no-memcached --rows open-loop --json";
    let alone: serde_json::Value =
        serde_json::from_str(&compare(&directory, args).unwrap()).unwrap();
    assert!(!alone["versions"].to_string().contains("memcached"));
    let run = |row: usize| &alone["rows"][row]["servers"][0]["runs"][0];
    let peak = run(0)["requests_per_s"].as_f64().unwrap();
    assert!((run(1)["rate"].as_f64().unwrap() - peak * 0.7).abs() < 1.1);

    let problem = compare(&directory, "--corecache ./broken --no-memcached").unwrap_err();
    let expected = "corecache-bench: corecache ended (exit status: 3), saying \"no such flag\"\n";
    assert_eq!(problem, expected);

    fs::remove_dir_all(directory).unwrap();
}
