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
const PASSES: usize = 4;
const WORKLOADS: [&str; 8] = [
    "get",
    "multiget",
    "set",
    "mg",
    "ms",
    "ms with 2 tags",
    "get after flush_prefix",
    "get by a tenant",
];
/// At half a million requests a second, the miss-ratio curve samples one key in 128.
const RATE_HALVINGS: usize = 7;

fn writes(workload: &str) -> Vec<String> {
    let keys: Vec<String> = (0..KEYS).map(|number| format!("key:{number:016}")).collect();
    let command = |key: &String| match workload {
        _ if workload.starts_with("get") => format!("get {key}\r\n"),
        "ms" => format!("ms {key} 100 T60 k\r\n{:100}\r\n", ""),
        "ms with 2 tags" => format!("ms {key} 100 T60 k Guser:1234,post:56789\r\n{:100}\r\n", ""),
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
    let (mut flags, mut replies) = (vec!["-t", threads], Vec::new());
    let (tenants, is_tenant) =
        (tempfile::NamedTempFile::new().unwrap(), workload.ends_with("tenant"));
    std::fs::write(&tenants, "[tenants.t]\nmemory = 32\npassword = 'p'").unwrap();
    flags.extend(["--tenants", tenants.path().to_str().unwrap()].into_iter().filter(|_| is_tenant));
    let mut rig = Rig::new(Config::from_args(flags).unwrap()).unwrap();
    for store in rig.workers.iter_mut().flat_map(|worker| worker.stores_mut()) {
        (0..RATE_HALVINGS).for_each(|_| store.halve_sample_rate());
    }
    let id = rig.connect(0).unwrap();
    let mut exchange = |write: &str| {
        replies.clear();
        rig.exchange(0, id, write.as_bytes(), &mut replies);
        replies.len()
    };
    if is_tenant {
        exchange("set login 0 0 3\r\nt p\r\n");
    }
    writes("set").iter().for_each(|write| _ = exchange(write));
    if workload.ends_with("flush_prefix") {
        // The clock stands still, so after the first purge the records stay.
        (0..1000).for_each(|number| _ = exchange(&format!("flush_prefix user:{number}:\r\n")));
    }
    let measured = writes(workload);
    for write in measured.iter().cycle().take(passes * measured.len()) {
        assert!(exchange(write) >= PIPELINE * b"STORED\r\n".len());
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
