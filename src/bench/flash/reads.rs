//! How fast random gets come from flash, beside what the disk can do.

use std::time::Duration;

use super::fio;
use super::lab::Lab;
use super::stock::{DEPTH, Stock, random_reads};
use super::subject::Subject;
use crate::bench::columns::{Column, rows_and_ratios};
use crate::bench::error::Error;
use crate::bench::load::Plan;
use crate::bench::rounds::{Runs, run_load, take_turns};
use crate::bench::table::Table;

const PIPELINE: u32 = 16;

struct Run {
    per_s: f64,
    misses: f64,
    share_of: f64,
    cached_mib: f64,
}

const COLUMNS: [Column<Runs<Run>>; 5] = [
    Column::compared("requests/s", 0, |runs| runs.median(|it| it.per_s)),
    Column::plain("spread ±%", 1, |runs| runs.spread_percent(|it| it.per_s)),
    Column::plain("misses", 0, |runs| runs.sum(|it| it.misses)),
    Column::plain("from flash %", 1, |runs| runs.median(|it| it.share_of) * 100.0),
    Column::plain("page cache MiB", 1, |runs| runs.median(|it| it.cached_mib)),
];

pub fn measure(lab: &Lab, stock: &mut Stock) -> Result<Table, Error> {
    let Stock { subjects, items, run_time } = stock;
    let mut entrants: Vec<_> = subjects.iter().map(|subject| subject.server.name).collect();
    let plain = entrants.len();
    entrants.extend(subjects.iter().map(|subject| match subject.server.name {
        "corecache" => "corecache, pipelined",
        _ => "memcached, pipelined",
    }));
    entrants.extend(fio::is_installed().then_some("fio"));
    // A file fills from the front, and a block never written is read without the disk.
    let on_flash = subjects[0].run(|subject| subject.stat("extstore_objects_used"))?;
    let filled_bytes = on_flash as u64 * u64::from(items.value_bytes);
    let file = subjects[0].file.path();

    let mut fio_failure = None;
    let results =
        take_turns((&lab.progress, lab.settings.runs), "reads", &entrants, |index, round| {
            if let Some(&pipeline) = [1, PIPELINE].get(index / plain) {
                let subject = &mut subjects[index % plain];
                let plan = random_reads(subject, 2 * round + (index / plain) as u64);
                let plan = Plan { connections: DEPTH / pipeline, pipeline, ..plan };
                return subject.run(|subject| read_cold(subject, *run_time, &plan));
            }
            // fio is an extra, so its failure does not cost the servers' figures.
            let per_s = fio::random_reads(&file, filled_bytes, DEPTH, *run_time)
                .map_err(|error| fio_failure = Some(error))
                .unwrap_or(f64::NAN);
            Ok(Run { per_s, misses: f64::NAN, share_of: f64::NAN, cached_mib: f64::NAN })
        })?;

    let mut notes = vec![format!(
        "{} holds {} values of {} bytes. Uniform gets at a depth of {DEPTH}, one or {PIPELINE} to \
         a connection, with the file dropped from the page cache before each run of {run_time:?}. \
         Runs: {}.",
        lab.flags(),
        items.count,
        items.value_bytes,
        lab.settings.runs
    )];
    if entrants.len() > 2 * plain {
        notes.push(format!("fio reads the first {filled_bytes} bytes of {}'s file.", entrants[0]));
    }
    notes.extend(fio_failure.map(|error| format!("fio failed: {error}")));
    let rows = rows_and_ratios(&COLUMNS, &results);
    Ok(Table { title: "Reads", heading: "reader", rows, notes })
}

fn read_cold(subject: &mut Subject, duration: Duration, plan: &Plan) -> Result<Run, Error> {
    subject.file.drop_from_cache()?;
    let before = subject.stat("get_extstore")?;
    let tally = run_load(plan, duration)?;
    Ok(Run {
        per_s: tally.requests as f64 / tally.elapsed.as_secs_f64(),
        misses: tally.misses as f64,
        share_of: (subject.stat("get_extstore")? - before) / tally.requests as f64,
        cached_mib: subject.file.cached_mib()?,
    })
}
