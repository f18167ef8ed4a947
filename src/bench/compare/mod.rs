//! `corecache-bench compare`: starts corecache and memcached, and loads them in turn.

mod activity;
mod args;
mod cpu_time;
mod placement;
mod results;
mod rows;

use std::io::{self, Write};
use std::time::Duration;

pub use args::CompareArgs;

use super::error::Error;
use super::load::{DEFAULT_SPIN, Load, Plan};
use super::machine::describe_machine;
use super::report::Report;
use super::server::Server;
use super::transport::Io;
use super::units::{brief, rounded};
use placement::Placement;
use results::{Comparison, RowResult, Run, Series, THROUGHPUT};
use rows::{Pace, Row};

/// Room for every row's keys, so that nothing is evicted.
const MEMORY_MIB: u32 = 1024;
const QUICK_KEYS: u32 = 10_000;
const MAX_WARM_UP: Duration = Duration::from_millis(500);
const TIMEOUT: Duration = Duration::from_secs(10);

pub fn run(args: &CompareArgs) -> Result<(), Error> {
    let placement = Placement::choose(args.server_cpus.as_ref(), args.load_cpus.as_ref())?;
    let pinning = ["--cpus".to_owned(), placement.server_cpus.to_string()];
    let programs = args.programs.programs(&pinning)?;
    let mut comparison = Comparison {
        machine: describe_machine(),
        placement,
        corecache_startup: None,
        memcached_version: None,
        rows: Vec::new(),
    };
    for row in rows::select(&args.rows) {
        // Fresh servers for each row, so that its figures do not depend on which rows ran before.
        let cpus = &comparison.placement.server_cpus;
        let start = |program| Server::start(program, cpus, cpus.as_slice().len(), MEMORY_MIB);
        let mut servers = programs.iter().map(start).collect::<Result<Vec<_>, _>>()?;
        let plan = plan(row, args, &comparison);
        let result = measure_row(row, &plan, &mut servers, &comparison.placement, args)?;
        comparison.rows.push(result);
        comparison.corecache_startup = servers[0].logged_line();
        comparison.memcached_version = servers.get(1).map(|server| server.version.clone());
    }
    super::print(&comparison, args.json)
}

/// The load of a row, not yet aimed at a server.
fn plan(row: &Row, args: &CompareArgs, so_far: &Comparison) -> Plan {
    let mut workload = row.workload.clone();
    if args.quick {
        workload.keys = workload.keys.min(QUICK_KEYS);
    }
    let rate = match row.pace {
        Pace::Closed => None,
        Pace::Open { share, of_row } => {
            let earlier = so_far.rows.iter().find(|row| row.name == of_row);
            let baseline = earlier.and_then(|row| row.servers.last());
            let peak = baseline.expect("`select` adds that row").median(THROUGHPUT);
            Some(((peak * share) as u32).max(1))
        }
    };
    let placement = &so_far.placement;
    Plan {
        server: String::new(),
        workload,
        rate,
        connections: row.connections,
        pipeline: row.pipeline,
        threads: row.connections.min(placement.load_cpus.as_slice().len() as u32),
        seed: 0,
        cpus: Some(placement.load_cpus.clone()),
        io: Io::Auto,
        spin: if placement.is_shared() { Duration::ZERO } else { DEFAULT_SPIN },
        timeout: TIMEOUT,
    }
}

fn measure_row(
    row: &Row,
    plan: &Plan,
    servers: &mut [Server],
    placement: &Placement,
    args: &CompareArgs,
) -> Result<RowResult, Error> {
    let aim = |server: &Server, seed: u32| Plan {
        server: server.address.to_string(),
        seed: seed.into(),
        ..plan.clone()
    };
    let mut all_series = Vec::new();
    for server in &mut *servers {
        let preloaded = Load::connect(&aim(server, 0)).and_then(|mut load| load.preload());
        preloaded.map_err(|error| server.blame(error))?;
        if !args.quick {
            server.await_quiet(placement)?;
        }
        all_series.push(Series { server: server.name, runs: Vec::new() });
    }
    for round in 1..=args.runs {
        // Who goes first alternates too, so that a machine that drifts favours neither.
        for turn in 0..servers.len() {
            let index = (turn + round as usize) % servers.len();
            let server = &mut servers[index];
            let run = measure_run(&aim(server, round), server, placement, args.duration)
                .map_err(|error| server.blame(error))?;
            let _ = writeln!(
                io::stderr(),
                "{} {round}/{}: {} {} requests/s, p99 {} µs",
                row.name,
                args.runs,
                server.name,
                brief(run.report.requests_per_s),
                rounded(run.report.latency_us.p99)
            );
            all_series[index].runs.push(run);
        }
    }
    Ok(RowResult { name: row.name, about: row.about, servers: all_series })
}

fn measure_run(
    plan: &Plan,
    server: &Server,
    placement: &Placement,
    duration: Duration,
) -> Result<Run, Error> {
    let mut load = Load::connect(plan)?;
    load.warm_up(MAX_WARM_UP.min(duration / 4))?;
    let cpu_before = server.cpu_time(placement)?;
    let tally = load.measure(duration);
    let cpu = server.cpu_time(placement)?;
    let report = Report::new(plan, load.io(), &tally);
    tally.verdict(&plan.server)?;
    Ok(Run {
        server_cpu_s: cpu.server_since(&cpu_before).as_secs_f64(),
        others_cpu_s: cpu.others_since(&cpu_before).as_secs_f64(),
        report,
    })
}
