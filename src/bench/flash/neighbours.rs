//! Whether reads from flash delay another client's hits in RAM.

use std::thread;
use std::time::Duration;

use super::lab::Lab;
use super::stock::{Stock, random_reads};
use super::subject::{Items, KEY_BYTES, Subject};
use crate::bench::columns::{Column, rows};
use crate::bench::error::Error;
use crate::bench::load::{Load, Plan};
use crate::bench::report::Percentiles;
use crate::bench::rounds::{Runs, run_load, take_turns};
use crate::bench::table::Table;
use crate::bench::tally::Tally;
use crate::bench::workload::Workload;

const SMALL: Items = Items { count: 1000, value_bytes: 100 };
const LIGHT_RATE: u32 = 2000;
const LIGHT_CONNECTIONS: u32 = 4;
/// Of gets from flash that leave the machine some idle time.
const PACED_RATE: u32 = 4000;
/// Keeps the seeds apart from those of the reads table, which uses the same servers.
const FIRST_SEED: u64 = 1 << 32;

/// The light load's p99 beside gets from flash, and beside the same gets of values in RAM.
struct Beside {
    flash_us: f64,
    ram_us: f64,
    /// How late the light load itself was in sending, which no server can make up for.
    lag_us: f64,
    misses: f64,
    flash_per_s: f64,
}

struct Run {
    alone_us: f64,
    paced: Beside,
    full: Beside,
}

const COLUMNS: [Column<Runs<Run>>; 13] = [
    Column::plain("p99 alone µs", 0, |runs| runs.median(|it| it.alone_us)),
    Column::plain("spread alone ±%", 1, |runs| runs.spread_percent(|it| it.alone_us)),
    Column::plain("p99 paced µs", 0, |runs| runs.median(|it| it.paced.flash_us)),
    Column::plain("spread paced ±%", 1, |runs| runs.spread_percent(|it| it.paced.flash_us)),
    Column::plain("paced ratio", 2, |runs| {
        runs.median(|it| it.paced.flash_us) / runs.median(|it| it.alone_us)
    }),
    Column::plain("p99 paced RAM µs", 0, |runs| runs.median(|it| it.paced.ram_us)),
    Column::plain("p99 beside µs", 0, |runs| runs.median(|it| it.full.flash_us)),
    Column::plain("spread beside ±%", 1, |runs| runs.spread_percent(|it| it.full.flash_us)),
    Column::plain("ratio", 2, |runs| {
        runs.median(|it| it.full.flash_us) / runs.median(|it| it.alone_us)
    }),
    Column::plain("p99 beside RAM µs", 0, |runs| runs.median(|it| it.full.ram_us)),
    Column::plain("p99 send lag µs", 0, |runs| runs.median(|it| it.full.lag_us)),
    Column::plain("misses", 0, |runs| runs.sum(|it| it.paced.misses + it.full.misses)),
    Column::plain("flash requests/s", 0, |runs| runs.median(|it| it.full.flash_per_s)),
];

pub fn measure(lab: &Lab, stock: &mut Stock) -> Result<Table, Error> {
    let entrants: Vec<_> = stock.subjects.iter().map(|subject| subject.server.name).collect();
    let results =
        take_turns((&lab.progress, lab.settings.runs), "neighbours", &entrants, |index, round| {
            let seed = FIRST_SEED + round;
            stock.subjects[index].run(|subject| alone_and_beside(subject, stock.run_time, seed))
        })?;
    let notes = vec![format!(
        "{LIGHT_RATE} gets a second of {}-byte values, for {:?} alone, beside {PACED_RATE} gets a \
         second from flash, and beside the load of the reads table. The columns for RAM have the \
         same loads on the small values. Runs: {}.",
        SMALL.value_bytes, stock.run_time, lab.settings.runs
    )];
    Ok(Table { title: "Neighbours", heading: "server", rows: rows(&COLUMNS, &results), notes })
}

fn alone_and_beside(subject: &Subject, duration: Duration, seed: u64) -> Result<Run, Error> {
    // Keys of another length are other keys.
    let workload = Workload { key_size: KEY_BYTES - 1, ..SMALL.workload() };
    let light = Plan {
        workload,
        rate: Some(LIGHT_RATE),
        connections: LIGHT_CONNECTIONS,
        seed,
        ..subject.plan.clone()
    };
    // Anew for each run, since items that came up from flash may have pushed them out.
    Load::connect(&light)?.preload()?;
    subject.file.drop_from_cache()?;
    let alone = run_load(&light, duration)?;

    let paced = Plan { rate: Some(PACED_RATE), ..random_reads(subject, !seed) };
    Ok(Run {
        alone_us: Percentiles::in_micros(&alone.latency_ns).p99,
        paced: beside(&light, &paced, duration)?,
        full: beside(&light, &random_reads(subject, seed), duration)?,
    })
}

fn beside(light: &Plan, heavy: &Plan, duration: Duration) -> Result<Beside, Error> {
    let in_ram = Plan { workload: light.workload.clone(), ..heavy.clone() };
    let (control, _) = run_beside(light, &in_ram, duration)?;
    let (light, heavy) = run_beside(light, heavy, duration)?;
    Ok(Beside {
        flash_us: Percentiles::in_micros(&light.latency_ns).p99,
        ram_us: Percentiles::in_micros(&control.latency_ns).p99,
        lag_us: Percentiles::in_micros(&light.send_lag_ns).p99,
        misses: (control.misses + light.misses) as f64,
        flash_per_s: heavy.requests as f64 / heavy.elapsed.as_secs_f64(),
    })
}

fn run_beside(light: &Plan, heavy: &Plan, duration: Duration) -> Result<(Tally, Tally), Error> {
    thread::scope(|scope| {
        // It starts earlier and ends later, so that no light request finds the server idle.
        let margin = duration / 20;
        let heavy = scope.spawn(move || run_load(heavy, duration + 2 * margin));
        thread::sleep(margin);
        Ok((run_load(light, duration)?, heavy.join().expect("the load does not panic")?))
    })
}
