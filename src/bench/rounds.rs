//! Runs taken in turns, and what they come to.

use std::time::Duration;

use crate::bench::compare::{median, spread};
use crate::bench::error::Error;
use crate::bench::load::{Load, Plan};
use crate::bench::progress::Progress;
use crate::bench::tally::Tally;

/// The runs of one entrant. There is at least one.
pub struct Runs<T>(Vec<T>);

impl<T> Runs<T> {
    pub fn median(&self, figure: fn(&T) -> f64) -> f64 {
        median(&self.sorted(figure))
    }

    pub fn spread_percent(&self, figure: fn(&T) -> f64) -> f64 {
        spread(&self.sorted(figure)) * 100.0
    }

    pub fn sum(&self, figure: fn(&T) -> f64) -> f64 {
        self.0.iter().map(figure).sum()
    }

    fn sorted(&self, figure: fn(&T) -> f64) -> Vec<f64> {
        let mut figures: Vec<_> = self.0.iter().map(figure).collect();
        figures.sort_by(f64::total_cmp);
        figures
    }
}

/// Calls `run` with the index of each entrant and the number of each round.
pub fn take_turns<T>(
    (progress, rounds): (&Progress, u32),
    label: &str,
    entrants: &[&'static str],
    mut run: impl FnMut(usize, u64) -> Result<T, Error>,
) -> Result<Vec<(&'static str, Runs<T>)>, Error> {
    let mut results: Vec<_> = entrants.iter().map(|&name| (name, Runs(Vec::new()))).collect();
    for round in 1..=rounds {
        // Who goes first changes too, so that a machine that drifts favours nobody.
        for turn in 0..entrants.len() {
            let index = (turn + round as usize) % entrants.len();
            let (name, Runs(runs)) = &mut results[index];
            progress.show(&format!("{label} {round}/{rounds}: {name}"));
            runs.push(run(index, round.into())?);
        }
    }
    Ok(results)
}

/// One run of a load, which fails on any bad reply.
pub fn run_load(plan: &Plan, duration: Duration) -> Result<Tally, Error> {
    let tally = Load::connect(plan)?.measure(duration);
    if tally.errors > 0 || tally.failure.is_some() {
        return Err(tally.verdict(&plan.server).expect_err("it has an error or a failure"));
    }
    Ok(tally)
}
