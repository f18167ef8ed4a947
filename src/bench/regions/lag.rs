//! How soon a write shows in the other region, beside a steady load of changes.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use std::{io, thread};

use super::lab::{Lab, count};
use crate::bench::columns::{Column, rows};
use crate::bench::error::Error;
use crate::bench::load::Plan;
use crate::bench::rounds::{Runs, run_load, take_turns};
use crate::bench::server::Server;
use crate::bench::table::Table;
use crate::bench::wire::{Wire, wait_until};

const RATES: [(&str, u32); 4] =
    [("5,000", 5000), ("50,000", 50_000), ("100,000", 100_000), ("200,000", 200_000)];

struct Run {
    applied_per_s: f64,
    p50_millis: f64,
    p99_millis: f64,
    losses: f64,
}

const COLUMNS: [Column<Runs<Run>>; 5] = [
    Column::plain("applied/s", 0, |runs| runs.median(|it| it.applied_per_s)),
    Column::plain("p50 ms", 1, |runs| runs.median(|it| it.p50_millis)),
    Column::plain("p99 ms", 1, |runs| runs.median(|it| it.p99_millis)),
    Column::plain("±%", 0, |runs| runs.spread_percent(|it| it.p99_millis)),
    Column::plain("losses", 0, |runs| runs.sum(|it| it.losses)),
];

pub fn measure(lab: &Lab) -> Result<Table, Error> {
    let results =
        take_turns((&lab.progress, lab.args.runs), "lag", &RATES.map(|it| it.0), |index, seed| {
            let (buses, rule) = (lab.buses()?, Some("bench:=copies"));
            let (eu, us) = (lab.node("eu", &buses, rule)?, lab.node("us", &buses, rule)?);
            run_once(
                lab,
                &Plan {
                    rate: Some(RATES[index].1),
                    connections: 4,
                    pipeline: 256,
                    ..lab.sets(&eu, seed)
                },
                [&eu, &us],
            )
        })?;
    let notes = vec![
        "The lag is from the reply to a set until a get in the other region shows it.".into(),
        "Losses are values that travelled as deletes, and flushes.".into(),
    ];
    Ok(Table {
        title: "From one region to another",
        heading: "sets/s offered",
        rows: rows(&COLUMNS, &results),
        notes,
    })
}

fn run_once(lab: &Lab, plan: &Plan, [eu, us]: [&Server; 2]) -> Result<Run, Error> {
    let mut probe = Probe::meet(eu, us).map_err(Error::system("reach the other region"))?;
    let (is_over, before, started) =
        (AtomicBool::new(false), count(us, &["eu:changes_received"])?, Instant::now());
    let mut millis = thread::scope(|scope| {
        let prober = scope.spawn(|| -> io::Result<_> {
            let mut millis = vec![probe.time()?];
            while !is_over.load(Relaxed) {
                // Out of step with the node's batches.
                thread::sleep(Duration::from_micros(millis.len() as u64 * 1237 % 5000));
                millis.push(probe.time()?);
            }
            Ok(millis)
        });
        let loaded = run_load(plan, lab.args.duration);
        is_over.store(true, Relaxed);
        loaded
            .and(prober.join().expect("it does not panic").map_err(Error::system("follow a write")))
    })?;
    let applied_per_s =
        (count(us, &["eu:changes_received"])? - before) / started.elapsed().as_secs_f64();
    millis.sort_by(f64::total_cmp);
    let [p50_millis, p99_millis] =
        [50, 99].map(|percent| millis[(millis.len() * percent).div_ceil(100) - 1]);
    let losses = count(eu, &["values_withheld", "collapses"])? + count(us, &["eu:flushes"])?;
    Ok(Run { applied_per_s, p50_millis, p99_millis, losses })
}

struct Probe {
    writer: Wire,
    reader: Wire,
    number: u32,
}

impl Probe {
    fn meet(eu: &Server, us: &Server) -> io::Result<Self> {
        let mut probe =
            Self { writer: Wire::open(eu.address)?, reader: Wire::open(us.address)?, number: 0 };
        // What is written before a node has begun to listen only removes its key there.
        wait_until(|| {
            probe.write()?;
            thread::sleep(Duration::from_millis(50));
            probe.is_shown()
        })?;
        Ok(probe)
    }

    fn write(&mut self) -> io::Result<()> {
        self.number += 1;
        self.writer
            .ask(&format!("set bench:probe 0 0 8\r\n{:08}\r\n", self.number), "STORED\r\n")
            .map(drop)
    }

    fn is_shown(&mut self) -> io::Result<bool> {
        let ending = format!("{:08}\r\nEND\r\n", self.number);
        Ok(self.reader.ask("get bench:probe\r\n", "END\r\n")?.ends_with(ending.as_bytes()))
    }

    /// In milliseconds.
    fn time(&mut self) -> io::Result<f64> {
        let written = self.write().map(|()| Instant::now())?;
        wait_until(|| self.is_shown()).map(|()| written.elapsed().as_secs_f64() * 1e3)
    }
}
