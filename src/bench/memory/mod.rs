//! `corecache-bench memory`: what corecache and memcached make of the same memory.

mod crowds;
mod curve;
mod dead;
mod density;
mod idle;
mod lab;
mod misses;
mod neighbours;
mod room;
mod shapes;
mod shift;
mod synthetic;

use std::path::PathBuf;

use clap::{Args, ValueEnum, value_parser};

use super::error::Error;
use super::machine::describe_machine;
use super::server::ProgramArgs;
use super::table::Tables;
use super::workload::shapes::Sizes;
use lab::Lab;
use misses::Subject;

#[derive(Args)]
pub struct MemoryArgs {
    /// Traces for the misses table, in any form that replay reads
    #[arg(value_name = "TRACE")]
    traces: Vec<PathBuf>,
    #[command(flatten)]
    programs: ProgramArgs,
    /// The tables to measure, separated by commas [default: all]
    #[arg(long, value_name = "NAMES", value_delimiter = ',', value_enum)]
    tables: Vec<Kind>,
    /// The least -m at which misses are measured. More means larger values and a longer run
    #[arg(long, value_name = "MIB", default_value_t = 8, value_parser = value_parser!(u32).range(4..=1024))]
    least_memory: u32,
    /// The sizes of values in the shapes table, separated by commas
    #[arg(long, value_name = "NAMES", value_delimiter = ',', value_enum, default_value = "medium")]
    sizes: Vec<Sizes>,
    /// The -m of the shapes table
    #[arg(long, value_name = "MIB", default_value_t = 64, value_parser = value_parser!(u32).range(8..=1024))]
    shape_memory: u32,
    /// A smoke test: little memory, few sizes and short traces
    #[arg(long)]
    quick: bool,
    /// Print the tables as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Kind {
    /// Readable items per MiB of peak resident memory
    Density,
    /// Miss ratios on the traces given
    Misses,
    /// Miss ratios on a loop, on Zipf with scans and on a shifting hot set
    Synthetic,
    /// `stats mrc` beside real replays of the traces given
    Curve,
    /// Hit ratios after the size of values changes
    Shift,
    /// Evictions while expired items hold memory
    Dead,
    /// Resident bytes per idle connection
    Idle,
    /// Hit ratios on bulk loads, sessions, scans and other shapes, also beside `--eviction lru`
    Shapes,
    /// Closed connections, waits and memory under crowds of slow clients with large requests
    Crowds,
    /// One tenant's wait while another writes very large values
    Tenants,
}

pub fn run(args: &MemoryArgs) -> Result<(), Error> {
    if args.tables.iter().any(|it| matches!(it, Kind::Misses | Kind::Curve))
        && args.traces.is_empty()
    {
        return Err(Error::Usage(
            "the misses and curve tables need at least one trace file".into(),
        ));
    }
    // Reading the traces first reports a bad line at once, and not minutes into the run.
    let survey = |path: &PathBuf| Subject::from_file(path, args.quick);
    let traces = args.traces.iter().map(survey).collect::<Result<Vec<_>, _>>()?;
    let mut lab = Lab::new(args.programs.programs(&[])?, args.quick)?;
    let mut tables = Vec::new();
    let is_wanted = |kind: &&Kind| args.tables.is_empty() || args.tables.contains(kind);
    for kind in Kind::value_variants().iter().filter(is_wanted) {
        tables.push(match kind {
            Kind::Density => density::measure(&mut lab)?,
            Kind::Misses | Kind::Curve if traces.is_empty() => continue,
            Kind::Curve => curve::measure(&mut lab, &traces)?,
            Kind::Misses => misses::measure(&mut lab, "Misses", &traces, args.least_memory)?,
            Kind::Synthetic => {
                let traces = Subject::synthetic(args.quick)?;
                misses::measure(&mut lab, "Misses on synthetic traces", &traces, args.least_memory)?
            }
            Kind::Shapes => shapes::measure(&mut lab, &args.sizes, args.shape_memory)?,
            Kind::Crowds => crowds::measure(&mut lab)?,
            Kind::Tenants => neighbours::measure(&mut lab)?,
            Kind::Shift => shift::measure(&mut lab)?,
            Kind::Idle => idle::measure(&mut lab)?,
            Kind::Dead => dead::measure(&mut lab)?,
        });
    }
    let report = Tables { machine: describe_machine(), servers: lab.finish(), tables };
    super::print(&report, args.json)
}
