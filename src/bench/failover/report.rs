//! What the runs measured, and the table that sums it up.
//!
//! A hit is a read that ran no load of its own, even if it waited for another's lease. Latency runs
//! from when a read was due, and a request belongs to the phase in which it was due. Stale and
//! wrong reads are sums over the runs, and the other figures are medians.

use std::fmt;

use serde::Serialize;

use super::application::LEASE;
use super::args::{Fault, Scenario, Setup, name_of};
use super::database::VALUE_BYTES;
use super::nodes::NODE_COUNT;
use crate::bench::compare::{Placement, median};
use crate::bench::error::Error;
use crate::bench::markdown::write_markdown;
use crate::bench::report::Percentiles;

const PHASES: [&str; 3] = ["before", "during", "after"];

/// A heading, its decimals, and its figure.
type Column = (&'static str, usize, fn(&Figures) -> f64);

const COLUMNS: [Column; 5] = [
    ("hits %", 1, |it| it.hit_ratio * 100.0),
    ("p50 ms", 2, |it| it.latency_us.p50 / 1000.0),
    ("p99 ms", 2, |it| it.latency_us.p99 / 1000.0),
    ("p99.9 ms", 1, |it| it.latency_us.p99_9 / 1000.0),
    ("loads/s", 0, |it| it.loads_per_s),
];

#[derive(Serialize)]
pub struct Report {
    machine: String,
    #[serde(flatten)]
    placement: Placement,
    load: String,
    client: String,
    cases: Vec<Case>,
}

#[derive(Serialize)]
pub struct Case {
    pub fault: Fault,
    pub setup: Setup,
    pub runs: Vec<Run>,
}

#[derive(Serialize)]
pub struct Run {
    pub before: Figures,
    pub during: Figures,
    pub after: Figures,
    pub wrong_in_warm_up: u64,
    pub timeouts: u64,
    pub gutter_requests: u64,
}

#[derive(Serialize)]
pub struct Figures {
    #[serde(flatten)]
    pub counts: Counts,
    pub hit_ratio: f64,
    pub loads_per_s: f64,
    pub latency_us: Percentiles,
}

#[derive(Clone, Copy, Default, Serialize)]
pub struct Counts {
    pub reads: u64,
    pub writes: u64,
    pub loads: u64,
    pub stale: u64,
    pub wrong: u64,
}

impl Run {
    fn phases(&self) -> [&Figures; 3] {
        [&self.before, &self.during, &self.after]
    }

    fn wrong(&self) -> u64 {
        self.wrong_in_warm_up + self.phases().iter().map(|it| it.counts.wrong).sum::<u64>()
    }
}

impl Report {
    pub fn new(
        machine: String,
        placement: Placement,
        scenario: Scenario,
        cases: Vec<Case>,
    ) -> Self {
        let Scenario { phase, rate, keys, distribution, database_latency, .. } = scenario;
        let Scenario { timeout, probe_interval, gutter_ttl, .. } = scenario;
        let load = format!(
            "{rate} requests/s, {:.2}% writes, {keys} keys ({distribution}) of {VALUE_BYTES} bytes, \
             database {database_latency:?}, phases of {phase:?}",
            scenario.write_share * 100.0
        );
        let client = format!(
            "{NODE_COUNT} nodes, timeout {timeout:?}, probe every {probe_interval:?}, \
             lease {LEASE:?}, gutter TTL {gutter_ttl:?}, {} repair",
            if scenario.no_repair { "without" } else { "with" }
        );
        Self { machine, placement, load, client, cases }
    }

    pub fn verdict(&self) -> Result<(), Error> {
        match self.cases.iter().flat_map(|case| &case.runs).map(Run::wrong).sum() {
            0u64 => Ok(()),
            count => {
                let problem = format!("returned {count} wrong values");
                Err(Error::Process { server: "the cache".into(), problem })
            }
        }
    }
}

impl Case {
    fn line(&self, phase: usize) -> Vec<String> {
        let runs = || self.runs.iter().map(|run| run.phases()[phase]);
        let mut line = vec![name_of(self.fault), name_of(self.setup), PHASES[phase].into()];
        for (_, decimals, figure) in COLUMNS {
            line.push(median_with_spread(runs().map(figure).collect(), decimals));
        }
        line.push(runs().map(|it| it.counts.stale).sum::<u64>().to_string());
        line.push(runs().map(|it| it.counts.wrong).sum::<u64>().to_string());
        line
    }
}

/// The spread is half the range. It is not relative, since a median can be zero.
fn median_with_spread(mut values: Vec<f64>, decimals: usize) -> String {
    values.sort_by(f64::total_cmp);
    let middle = format!("{:.decimals$}", median(&values));
    match values[..] {
        [least, .., most] => format!("{middle} ±{:.decimals$}", (most - least) / 2.0),
        _ => middle,
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Placement { server_cpus, load_cpus } = &self.placement;
        let runs = self.cases.first().map_or(0, |case| case.runs.len());
        writeln!(f, "machine    {}", self.machine)?;
        writeln!(f, "CPUs       nodes on {server_cpus}, client on {load_cpus}")?;
        writeln!(f, "load       {}", self.load)?;
        writeln!(f, "client     {}", self.client)?;
        writeln!(
            f,
            "runs       {runs}: median ± half the range; stale and wrong reads are sums\n"
        )?;
        let figures = COLUMNS.map(|(heading, ..)| heading);
        let heading = [&["fault", "setup", "phase"][..], &figures, &["stale", "wrong"]].concat();
        let mut lines = vec![heading.into_iter().map(String::from).collect()];
        for case in &self.cases {
            lines.extend((0..PHASES.len()).map(|phase| case.line(phase)));
        }
        write_markdown(f, &lines, 3)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spread_needs_two_runs() {
        assert_eq!(median_with_spread(vec![9.0, 0.0, 0.0], 1), "0.0 ±4.5");
        assert_eq!(median_with_spread(vec![2.0], 0), "2");
    }
}
