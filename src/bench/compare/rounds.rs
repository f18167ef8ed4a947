//! Has the servers of a row take turns under its load.

use std::io::{self, Write};
use std::time::Duration;

use super::cpu_time::Snapshot;
use super::placement::Placement;
use super::results::{Run, Series};
use super::stage::{Stage, Target};
use crate::bench::error::Error;
use crate::bench::load::{Load, Plan};
use crate::bench::report::Report;
use crate::bench::units::{brief, rounded};

const MAX_WARM_UP: Duration = Duration::from_millis(250);

#[derive(Clone, Copy)]
pub struct Rounds {
    pub row: &'static str,
    pub count: u32,
    pub duration: Duration,
}

impl Rounds {
    /// A series for each target.
    pub fn run(self, stage: &mut Stage, targets: &[Target]) -> Result<Vec<Series>, Error> {
        let empty = |target: &Target| Series {
            server: target.label.clone(),
            is_baseline: target.is_baseline,
            command: target.process.as_ref().map(|(_, command)| command.clone()),
            runs: Vec::new(),
        };
        let mut all_series: Vec<_> = targets.iter().map(empty).collect();
        for round in 1..=self.count {
            // Who goes first changes too, so that a machine that drifts favours nobody.
            for turn in 0..targets.len() {
                let index = (turn + round as usize) % targets.len();
                let target = &targets[index];
                let run = self
                    .measure(target, round, &stage.placement)
                    .map_err(|error| stage.blame(target, error))?;
                let _ = writeln!(
                    io::stderr(),
                    "{} {round}/{}: {} {} requests/s, p99 {} µs",
                    self.row,
                    self.count,
                    target.label,
                    brief(run.report.requests_per_s),
                    rounded(run.report.latency_us.p99)
                );
                all_series[index].runs.push(run);
            }
        }
        Ok(all_series)
    }

    fn measure(self, target: &Target, round: u32, placement: &Placement) -> Result<Run, Error> {
        let plan = Plan { seed: round.into(), ..target.plan.clone() };
        let snapshot =
            || target.process.as_ref().map(|&(id, _)| Snapshot::take(id, placement)).transpose();
        let mut load = Load::connect(&plan)?;
        load.warm_up(MAX_WARM_UP.min(self.duration / 8))?;
        let before = snapshot()?;
        let tally = load.measure(self.duration);
        let cpu = snapshot()?.zip(before);
        let report = Report::new(&plan, load.io(), &tally);
        // memcached refuses some writes when they come faster than it evicts. A note says so.
        if tally.errors > tally.out_of_memory || tally.failure.is_some() {
            tally.verdict(&plan.server)?;
        }
        Ok(Run {
            server_cpu_s: cpu.as_ref().map(|(now, before)| now.server_since(before).as_secs_f64()),
            others_cpu_s: cpu.as_ref().map(|(now, before)| now.others_since(before).as_secs_f64()),
            report,
        })
    }
}
