//! `corecache-bench`: a load generator for any memcached server.
//!
//! `workload` decides what to ask, `conversation` puts it on the wire and checks the replies,
//! `transport` moves the bytes, and `load` paces and times it all. `compare` runs the same load
//! against servers that it starts itself, `floor` among them, and `tail` times corecache's chores.
//! `replay` plays a trace cache-aside, and `memory` uses it to measure
//! what servers make of their memory. `soak` looks for wrong values and leaks over a long run.
//! `failover` measures clients while a node dies, `proxy` the proxy and the client library,
//! `flash` the second tier, and `regions` replication.

mod cli;
mod columns;
mod compare;
mod conversation;
mod cpus;
mod error;
mod failover;
mod flash;
mod floor;
mod load;
mod login;
mod machine;
mod markdown;
mod memory;
mod numbered;
mod progress;
mod proxy;
mod regions;
mod replay;
mod report;
mod rounds;
mod server;
mod soak;
mod table;
mod tail;
mod tally;
mod transport;
mod wire;
mod workload;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::Parser;

pub use workload::shapes;

use crate::units;
use cli::{Cli, LoadArgs, Mode};
use error::Error;
use load::Load;
use report::Report;

/// Runs `corecache-bench` with the arguments of the process.
pub fn main() -> ExitCode {
    let cli = Cli::parse();
    let outcome = match cli.mode {
        Some(Mode::Compare(args)) => compare::run(&args),
        Some(Mode::Replay(args)) => replay::run(&args),
        Some(Mode::Memory(args)) => memory::run(&args),
        Some(Mode::Flash(args)) => flash::run(&args),
        Some(Mode::Floor(args)) => floor::run(&args),
        Some(Mode::Tail(args)) => tail::run(&args),
        Some(Mode::Soak(args)) => soak::run(&args),
        Some(Mode::Failover(args)) => failover::run(&args),
        Some(Mode::Proxy(args)) => proxy::run(&args),
        Some(Mode::Regions(args)) => regions::run(&args),
        None => measure(&cli.load),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            // With stderr gone, the exit status is all that is left to say it.
            let _ = writeln!(io::stderr(), "corecache-bench: {error}");
            error.exit_code()
        }
    }
}

fn measure(args: &LoadArgs) -> Result<(), Error> {
    let plan = args.plan()?;
    let mut load = Load::connect(&plan)?;
    if !args.no_preload {
        load.preload()?;
    }
    load.warm_up(args.warmup)?;
    let tally = load.measure(args.duration);
    // A server that never answered has earned one line, not a report.
    if tally.requests > 0 || tally.failure.is_none() {
        print(&Report::new(&plan, load.io(), &tally), args.json)?;
    }
    tally.verdict(&plan.server)
}

fn print(report: &(impl std::fmt::Display + serde::Serialize), json: bool) -> Result<(), Error> {
    let mut stdout = io::stdout().lock();
    let written = if json {
        serde_json::to_writer_pretty(&mut stdout, report)
            .map_err(io::Error::from)
            .and_then(|()| writeln!(stdout))
    } else {
        write!(stdout, "{report}")
    };
    written.map_err(Error::system("write the report"))
}
