//! `corecache-bench failover`: what an application feels while one of three nodes is dead.
//!
//! A `run` offers requests to an `application`, which reads a simulated `database` through
//! `corecache::client` or a `stock` client and the proxy, while one of the `nodes` dies and returns.

mod application;
mod args;
mod database;
mod nodes;
mod report;
mod run;
mod stock;

use std::io::{self, Write};

pub use args::FailoverArgs;

use super::compare::Placement;
use super::error::Error;
use super::machine::describe_machine;
use args::{chosen, name_of};
use nodes::Nodes;
use report::{Case, Report};

pub fn run(args: &FailoverArgs) -> Result<(), Error> {
    let placement = Placement::choose(args.server_cpus.as_ref(), args.load_cpus.as_ref())?;
    placement.load_cpus.confine_thread().map_err(Error::system("move to the load's CPUs"))?;
    let (program, scenario) = (args.corecache.program(&[])?, args.scenario);
    let (mut setups, mut cases) = (chosen(&args.setups), Vec::new());
    if args.python.is_none() && args.setups.iter().any(|it| it.has_proxy()) {
        return Err(Error::Usage("the setups with a proxy need --python".into()));
    }
    setups.retain(|it| !it.has_proxy() || args.python.is_some());
    for fault in chosen(&args.faults) {
        let case = |setup| Case { fault, setup, runs: Vec::new() };
        cases.extend(setups.iter().copied().map(case));
    }
    let count = cases.len();
    for round in 1..=args.runs {
        // Who goes first changes too, so that a machine that drifts favours nobody.
        for turn in 0..count {
            let Case { fault, setup, runs } = &mut cases[(turn + round as usize - 1) % count];
            let progress = format!("{round}/{}: {}", args.runs, name_of(*fault));
            let _ = writeln!(io::stderr(), "{progress}, {}", name_of(*setup));
            let nodes = Nodes::start(&program, &placement.server_cpus, *setup, scenario.keys)?;
            runs.push(run::measure(
                nodes,
                *fault,
                scenario,
                (round.into(), args.python.as_deref()),
            )?);
        }
    }
    let report = Report::new(describe_machine(), placement, scenario, cases);
    super::print(&report, args.json)?;
    report.verdict()
}
