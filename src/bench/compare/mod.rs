//! `corecache-bench compare`: starts corecache and its peers, and loads them in turn.

mod activity;
mod args;
mod certificate;
mod cpu_time;
mod lineup;
mod page;
mod placement;
mod remote;
mod results;
mod rounds;
mod rows;
mod stage;

use std::{env, fs};

pub use args::CompareArgs;
pub use cpu_time::Snapshot as CpuTime;
pub use placement::Placement;
pub use results::{median, spread};

use super::error::{Error, shown_path};
use super::machine::describe_machine;
use super::server::shown_command;
use results::{Comparison, RowResult, THROUGHPUT};
use rounds::Rounds;
use rows::{PEAK, Pace, Row};
use stage::Stage;

/// A sweep has many points, so each gets fewer and shorter runs than a row.
const MAX_SWEEP_RUNS: u32 = 3;
const SWEEP_SHORTENING: u32 = 3;

pub fn run(args: &CompareArgs) -> Result<(), Error> {
    let rows = choose_rows(args)?;
    let mut comparison = Comparison {
        machine: describe_machine(),
        command: shown_command(env::args_os()),
        placement: Placement::choose(args.server_cpus.as_ref(), args.load_cpus.as_ref())?,
        remote: !args.remote.is_empty(),
        versions: Vec::new(),
        corecache_startup: None,
        rows: Vec::new(),
        sweep: Vec::new(),
    };
    if let Some(directory) = &args.report {
        fs::create_dir_all(directory)
            .map_err(Error::system(format!("create {}", shown_path(directory))))?;
    }
    let outcome = measure_rows(&rows, args, &mut comparison);
    // A late failure should not cost the minutes before it.
    if !comparison.rows.is_empty() {
        super::print(&comparison, args.json)?;
        args.report.iter().try_for_each(|directory| page::write_files(&comparison, directory))?;
    }
    outcome
}

fn choose_rows(args: &CompareArgs) -> Result<Vec<&'static Row>, Error> {
    let mut rows = rows::select(&args.rows);
    if !args.remote.is_empty() {
        let is_named = |row: &Row| args.rows.iter().any(|name| name == row.name);
        if let Some(row) = rows.iter().find(|row| is_named(row) && !row.suits_remote()) {
            return Err(Error::Usage(format!(
                "the row {} starts servers of its own: drop it or --remote",
                row.name
            )));
        }
        rows.retain(|row| row.suits_remote());
    }
    Ok(rows)
}

fn measure_rows(
    rows: &[&'static Row],
    args: &CompareArgs,
    comparison: &mut Comparison,
) -> Result<(), Error> {
    let mut stage = Stage::new(rows[0], args, &comparison.placement)?;
    for &row in rows {
        if !stage.suits(row) {
            stage = Stage::new(row, args, &comparison.placement)?;
        }
        measure_row(row, &mut stage, args, comparison)?;
        if comparison.corecache_startup.is_none()
            && let Some(line) = stage.corecache_startup()
        {
            comparison.note_startup(line);
        }
    }
    Ok(())
}

fn measure_row(
    row: &Row,
    stage: &mut Stage,
    args: &CompareArgs,
    comparison: &mut Comparison,
) -> Result<(), Error> {
    let mut targets = stage.prepare(row)?;
    for target in &targets {
        if comparison.versions.iter().all(|(name, _)| *name != target.version.0) {
            comparison.versions.push(target.version.clone());
        }
    }
    let rounds = Rounds { row: row.name, count: args.runs, duration: args.duration };
    // The peak row has the same servers in the same order, and then the floor.
    let rate = |comparison: &Comparison, server: usize, share: f64| {
        let peak = comparison.row(PEAK).expect("`select` adds that row").servers[server]
            .median(THROUGHPUT);
        Some(((peak * share) as u32).max(1))
    };
    match row.pace {
        Pace::Closed => {}
        Pace::Open(share) => {
            let baseline = targets.iter().position(|target| target.is_baseline).unwrap_or(0);
            targets
                .iter_mut()
                .for_each(|target| target.plan.rate = rate(comparison, baseline, share));
        }
        Pace::Sweep(shares) => {
            let rounds = Rounds {
                count: args.runs.min(MAX_SWEEP_RUNS),
                duration: args.duration / SWEEP_SHORTENING,
                ..rounds
            };
            let mut curves: Vec<_> = targets.iter().map(|_| Vec::new()).collect();
            for &share in shares {
                for (server, target) in targets.iter_mut().enumerate() {
                    target.plan.rate = rate(comparison, server, share);
                }
                for (curve, series) in curves.iter_mut().zip(rounds.run(stage, &targets)?) {
                    curve.push(series);
                }
            }
            comparison.sweep = curves;
            return Ok(());
        }
    }
    let servers = rounds.run(stage, &targets)?;
    comparison.rows.push(RowResult { name: row.name, about: row.about, servers });
    Ok(())
}
