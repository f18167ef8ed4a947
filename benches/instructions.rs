//! Instructions per request, from bytes in to bytes out: `cargo bench --bench instructions`.
//!
//! The count repeats where a clock does not. The program runs itself twice under valgrind, and the
//! difference between the runs leaves out start-up and preload.
//!
//! `--check` fails if a count is over 3% above the recorded one, and `--record` records them.

use std::process::{Command, ExitCode};
use std::{env, fs};

use corecache::Config;
use corecache::internal::store::Store;
use corecache::internal::worker::Rig;

/// The counts of the build that `.ci/run` makes.
const RECORD: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/instructions.txt");
const RISE_MAX: f64 = 0.03;
const KEYS: usize = 4096;
const PIPELINE: usize = 16;
const PASSES: usize = 4;
const WORKLOADS: [&str; 10] = [
    "get",
    "multiget",
    "set",
    "mg",
    "ms",
    "ms with 2 tags",
    "binary get",
    "binary set",
    "get after flush_prefix",
    "get by a tenant",
];
/// At half a million requests a second, the miss-ratio curve samples one key in 128.
const RATE_HALVINGS: usize = 7;

fn packet(opcode: u8, extras: &[u8], key: &str, value: &[u8]) -> Vec<u8> {
    let body = [extras, key.as_bytes(), value].concat();
    let front = [0x80, opcode, 0, key.len() as u8, extras.len() as u8, 0, 0, 0];
    [&front[..], &(body.len() as u32).to_be_bytes(), &[0; 12], &body].concat()
}

fn writes(workload: &str) -> Vec<Vec<u8>> {
    let keys: Vec<String> = (0..KEYS).map(|number| format!("key:{number:016}")).collect();
    let command = |key: &String| match workload {
        "binary get" => packet(0, b"", key, b""),
        "binary set" => packet(1, &60u64.to_be_bytes(), key, &[b' '; 100]),
        _ if workload.starts_with("get") => format!("get {key}\r\n").into(),
        "ms" => format!("ms {key} 100 T60 k\r\n{:100}\r\n", "").into(),
        "ms with 2 tags" => {
            format!("ms {key} 100 T60 k Guser:1234,post:56789\r\n{:100}\r\n", "").into()
        }
        "mg" => format!("mg {key} v f\r\n").into(),
        _ => format!("set {key} 0 60 100\r\n{:100}\r\n", "").into(),
    };
    let write = |keys: &[String]| match workload {
        "multiget" => format!("get {}\r\n", keys.join(" ")).into(),
        _ => keys.iter().flat_map(command).collect(),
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
    for shard in (0..rig.workers.len()).flat_map(|shard| [shard; RATE_HALVINGS]) {
        Rig::with_stores(&rig.shared, shard, |it| {
            it.into_iter().for_each(Store::halve_sample_rate)
        });
    }
    let id = rig.connect(0).unwrap();
    let mut exchange = |write: &[u8]| {
        replies.clear();
        rig.exchange(0, id, write, &mut replies);
        replies.len()
    };
    if is_tenant {
        exchange(b"set login 0 0 3\r\nt p\r\n");
    }
    let preload = if workload.starts_with("binary") { "binary set" } else { "set" };
    writes(preload).iter().for_each(|write| _ = exchange(write));
    if workload.ends_with("flush_prefix") {
        // The clock stands still, so after the first purge the records stay.
        (0..1000)
            .for_each(|number| _ = exchange(format!("flush_prefix user:{number}:\r\n").as_bytes()));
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

/// By workload: on one core, and on two.
type Counts = Vec<(&'static str, [u64; 2])>;

fn measure() -> Result<Counts, String> {
    println!(
        "| instructions per key, {PIPELINE} per write | one core | two cores |\n|---|---:|---:|"
    );
    let row = |workload| {
        let per_key = |threads| {
            let extra = count(workload, threads, 2 * PASSES)? - count(workload, threads, PASSES)?;
            Ok::<_, String>(extra / (PASSES * KEYS) as u64)
        };
        let counts @ [one, two] = [per_key("1")?, per_key("2")?];
        println!("| `{workload}` | {one} | {two} |");
        Ok((workload, counts))
    };
    WORKLOADS.into_iter().map(row).collect()
}

/// Counts compare only between builds by the same compiler.
fn compiler() -> Result<String, String> {
    let output =
        Command::new("rustc").arg("-V").output().map_err(|it| format!("no rustc: {it}"))?;
    Ok(format!("{} for {}", String::from_utf8_lossy(&output.stdout).trim(), env::consts::ARCH))
}

fn record(counts: &Counts) -> Result<(), String> {
    let lines = counts.iter().map(|(workload, [one, two])| format!("{one} {two} {workload}\n"));
    let text = format!("{}\n{}", compiler()?, lines.collect::<String>());
    fs::write(RECORD, text).map_err(|error| format!("cannot write {RECORD}: {error}"))
}

fn check(counts: &Counts) -> Result<(), String> {
    let text = fs::read_to_string(RECORD).map_err(|it| format!("cannot read {RECORD}: {it}"))?;
    let recorded_by = text.lines().next().unwrap_or_default();
    // Another compiler moves all counts alike, so then each is taken as a multiple of the first.
    let is_same_compiler = recorded_by == compiler()?;
    let recorded = |workload: &str, column: usize| {
        let mut lines = text.lines().skip(1).map(|line| line.splitn(3, ' ').collect::<Vec<_>>());
        let count = lines.find(|words| words.get(2) == Some(&workload))?[column].parse::<f64>();
        count.ok()
    };
    let unrecorded = |workload| format!("{RECORD} has no count for `{workload}`");
    let (first, [first_count, _]) = counts[0];
    let drift = first_count as f64 / recorded(first, 0).ok_or(unrecorded(first))?;
    let (scale, rise_max) =
        if is_same_compiler { (1.0, RISE_MAX) } else { (drift, 5.0 * RISE_MAX) };
    // The tables of flushes are seeded at random in each process, so that count does not repeat.
    for &(workload, counts) in counts.iter().filter(|(it, _)| !it.ends_with("flush_prefix")) {
        for (column, count) in counts.into_iter().enumerate() {
            let before = recorded(workload, column).ok_or(unrecorded(workload))? * scale;
            if count as f64 > before * (1.0 + rise_max) {
                return Err(format!("`{workload}` has risen from {before:.0} to {count}"));
            }
        }
    }
    Ok(())
}

fn main() -> ExitCode {
    let arguments: Vec<String> = env::args().skip(1).filter(|it| it != "--bench").collect();
    let outcome = match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["run", workload, threads, passes] => {
            run(workload, threads, passes.parse().unwrap());
            Ok(())
        }
        ["--record"] => measure().and_then(|counts| record(&counts)),
        ["--check"] => measure().and_then(|counts| check(&counts)),
        [] => measure().map(drop),
        _ => Err("expected --record, --check or nothing".into()),
    };
    outcome.map_or_else(
        |error| {
            eprintln!("{error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
