//! The proxy with a near cache, with encryption, and with neither.

use std::path::Path;
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use crate::bench::error::Error;
use crate::bench::load::{Load, Plan};
use crate::bench::proxy::Lab;
use crate::bench::proxy::routers::{plan, start_own};
use crate::bench::rounds::{run_load, take_turns};
use crate::bench::server::Server;
use crate::bench::table::{Row, Table};
use crate::bench::wire::{PATIENCE, Wire};
use crate::bench::workload::Popularity;

const NAMES: [&str; 3] = ["near", "encrypted", "plain"];
/// Each with whether it has one key, its share of sets, and its commands per write.
const LOADS: [(&str, bool, f64, u32); 3] = [
    ("one key, 1% sets", true, 0.01, 1),
    ("Zipf 1.2, 1% sets", false, 0.01, 1),
    ("Zipf 1.2, 1% sets, 16 per write", false, 0.01, 16),
];
const WRITES_PER_RUN: u32 = 50;

struct Run {
    per_s: f64,
    passed_percent: f64,
}

pub fn measure(lab: &Lab, corecache: &Path) -> Result<[Table; 2], Error> {
    let directory = tempfile::tempdir().map_err(Error::system("make a temporary directory"))?;
    let keys = directory.path().join("keys");
    fs::write(&keys, "5a".repeat(32)).map_err(Error::system("write a key file"))?;
    let encrypt = vec!["--encrypt=".into(), format!("--key-file={}", keys.display())];
    let flags = [vec!["--near-cache=".into()], encrypt, Vec::new()];
    let mut rows = Vec::new();
    for (label, is_one_key, set_share, pipeline) in LOADS {
        // Each run has a new proxy, so that its near cache starts empty.
        let results = take_turns((&lab.progress, lab.args.runs), label, &NAMES, |index, seed| {
            let mut proxy = start_own(lab, corecache, &flags[index])?;
            let mut plan = Plan { connections: 64, pipeline, seed, ..plan(lab, proxy.address, 1) };
            plan.workload.keys = if is_one_key { 1 } else { lab.args.keys };
            plan.workload.distribution = Popularity::Zipf { exponent: 1.2 };
            plan.workload.set_share = set_share;
            run_once(lab, &plan).map_err(|error| proxy.blame(error))
        })?;
        let row = Row::new(label.into())
            .each("requests/s", 0, &results, |runs| runs.median(|it| it.per_s))
            .each("±%", 0, &results, |runs| runs.spread_percent(|it| it.per_s))
            .each("% at nodes", 1, &results, |runs| runs.median(|it| it.passed_percent));
        rows.push(row);
    }
    let notes = vec!["64 connections. \"At nodes\" is their gets and sets ÷ the requests.".into()];
    let loads = Table { title: "Through the proxy", heading: "load", rows, notes };
    Ok([
        loads,
        delay(lab, [start_own(lab, corecache, &flags[0])?, start_own(lab, corecache, &[])?])?,
    ])
}

fn run_once(lab: &Lab, plan: &Plan) -> Result<Run, Error> {
    Load::connect(&Plan { connections: 1, ..plan.clone() })?.preload()?;
    let passed = || -> Result<f64, Error> {
        lab.nodes
            .iter()
            .map(|node| Wire::count(node.address, "stats", &["cmd_get", "cmd_set"]))
            .sum()
    };
    let before = passed()?;
    let tally = run_load(plan, lab.args.duration)?;
    let requests = tally.requests as f64;
    let passed_percent = 100.0 * (passed()? - before) / requests;
    Ok(Run { per_s: requests / tally.elapsed.as_secs_f64(), passed_percent })
}

/// From a write's acknowledgement through `other` to the first read through `near` that shows it.
fn delay(lab: &Lab, [near, other]: [Server; 2]) -> Result<Table, Error> {
    let time_writes = || -> io::Result<Vec<f64>> {
        let (mut reader, mut writer) = (Wire::open(near.address)?, Wire::open(other.address)?);
        let mut millis = Vec::new();
        for number in 0..lab.args.runs * WRITES_PER_RUN {
            // Out of step with the server's batches.
            thread::sleep(Duration::from_micros(u64::from(number) * 1237 % 11_000));
            writer.ask(&format!("set delay 0 0 8\r\n{number:08}\r\n"), "STORED\r\n")?;
            let (written, ending) = (Instant::now(), format!("{number:08}\r\nEND\r\n"));
            while !reader.ask("get delay\r\n", "END\r\n")?.ends_with(ending.as_bytes()) {
                if written.elapsed() > PATIENCE {
                    return Err(io::Error::other("it never showed"));
                }
            }
            millis.push(written.elapsed().as_secs_f64() * 1e3);
        }
        Ok(millis)
    };
    let mut millis = time_writes().map_err(Error::system("follow a write"))?;
    millis.sort_by(f64::total_cmp);
    let at = |percent| millis[(millis.len() - 1) * percent / 100];
    let row = Row::new(format!("{} of one key", millis.len()));
    let row =
        row.figure("p50 ms", 1, at(50)).figure("p95 ms", 1, at(95)).figure("most ms", 1, at(100));
    let title = "Until a write around the proxy shows there";
    Ok(Table { title, heading: "writes", rows: vec![row], notes: Vec::new() })
}
