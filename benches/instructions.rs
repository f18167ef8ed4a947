//! Instructions per request, from bytes in to bytes out: `cargo bench --bench instructions`.
//!
//! The count repeats where a clock does not. The program runs itself twice under valgrind, and the
//! difference between the runs leaves out start-up and preload.

use std::env;
use std::process::{Command, ExitCode};

use corecache::Config;
use corecache::internal::worker::Rig;

const KEYS: usize = 4096;
const PIPELINE: usize = 16;
const PASSES: usize = 8;
const WORKLOADS: [&str; 4] = ["get", "multiget", "set", "mg"];

fn writes(workload: &str) -> Vec<String> {
    let keys: Vec<String> = (0..KEYS).map(|number| format!("key:{number:016}")).collect();
    let command = |key: &String| match workload {
        "get" => format!("get {key}\r\n"),
        "mg" => format!("mg {key} v f\r\n"),
        _ => format!("set {key} 0 60 100\r\n{:100}\r\n", ""),
    };
    let write = |keys: &[String]| match workload {
        "multiget" => format!("get {}\r\n", keys.join(" ")),
        _ => keys.iter().map(command).collect(),
    };
    keys.chunks(PIPELINE).map(write).collect()
}

fn run(workload: &str, threads: &str, passes: usize) {
    let mut rig = Rig::new(Config::from_args(["-t", threads]).unwrap()).unwrap();
    let id = rig.connect(0).unwrap();
    let (measured, mut replies) = (writes(workload), Vec::new());
    for write in writes("set").iter().chain(measured.iter().cycle().take(passes * measured.len())) {
        replies.clear();
        rig.exchange(0, id, write.as_bytes(), &mut replies);
        assert!(replies.len() >= PIPELINE * b"STORED\r\n".len());
    }
}

fn count(workload: &str, threads: &str, passes: usize) -> Result<u64, String> {
    let output = Command::new("valgrind")
        .args(["--tool=cachegrind", "--cache-sim=no", "--cachegrind-out-file=/dev/null"])
        .arg(env::current_exe().map_err(|error| error.to_string())?)
        .args(["run", workload, threads, &passes.to_string()])
        .output()
        .map_err(|error| format!("cannot run valgrind: {error}"))?;
    let log = String::from_utf8_lossy(&output.stderr);
    let total = log
        .lines()
        .find_map(|line| line.split_once("refs:")?.1.trim().replace(',', "").parse().ok());
    total.filter(|_| output.status.success()).ok_or_else(|| format!("valgrind failed:\n{log}"))
}

fn report() -> Result<(), String> {
    println!(
        "| instructions per key, {PIPELINE} per write | one core | two cores |\n|---|---:|---:|"
    );
    for workload in WORKLOADS {
        let per_key = |threads| {
            let extra = count(workload, threads, 2 * PASSES)? - count(workload, threads, PASSES)?;
            Ok::<_, String>(extra / (PASSES * KEYS) as u64)
        };
        println!("| `{workload}` | {} | {} |", per_key("1")?, per_key("2")?);
    }
    Ok(())
}

fn main() -> ExitCode {
    let arguments: Vec<String> = env::args().skip(1).collect();
    if let [mode, workload, threads, passes] = &arguments[..]
        && mode == "run"
    {
        run(workload, threads, passes.parse().unwrap());
    } else if let Err(error) = report() {
        eprintln!("{error}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}
