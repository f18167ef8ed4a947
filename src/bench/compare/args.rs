//! The command line of `corecache-bench compare`.

use std::path::PathBuf;
use std::time::Duration;

use clap::builder::{PossibleValue, PossibleValuesParser};
use clap::{Args, value_parser};

use super::remote::Remote;
use super::rows::{ALL, ROWS};
use crate::bench::cpus::Cpus;
use crate::bench::server::ProgramArgs;
use crate::bench::units::parse_nonzero_duration;

#[derive(Args)]
pub struct CompareArgs {
    #[command(flatten)]
    pub programs: ProgramArgs,
    /// Also measure this Pogocache, on the rows in plain text
    #[arg(long, value_name = "PATH")]
    pub pogocache: Option<PathBuf>,
    /// Start nothing, and load this server, which is written to. Repeat it; the first is compared with the others
    #[arg(long, value_name = "NAME=HOST:PORT")]
    #[arg(conflicts_with_all = ["corecache", "corecache_args", "memcached", "pogocache", "server_cpus"])]
    pub remote: Vec<Remote>,
    /// The rows to measure, separated by commas [default: the first five, and four with several threads]
    #[arg(long, value_name = "NAMES", value_delimiter = ',', value_parser = row_names())]
    pub rows: Vec<String>,
    /// How long each run measures
    #[arg(short, long, value_name = "TIME", value_parser = parse_nonzero_duration)]
    #[arg(default_value = "3s", default_value_if("quick", "true", "200ms"))]
    pub duration: Duration,
    /// Runs of each server on each row
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=1000))]
    #[arg(default_value = "5", default_value_if("quick", "true", "1"))]
    pub runs: u32,
    /// A smoke test of a few seconds: one short run, on few keys
    #[arg(long)]
    pub quick: bool,
    /// CPUs for the servers, which get a thread on each [default: the first]
    #[arg(long, value_name = "LIST")]
    pub server_cpus: Option<Cpus>,
    /// CPUs for the load, which gets a thread on each [default: up to three on other cores]
    #[arg(long, value_name = "LIST")]
    pub load_cpus: Option<Cpus>,
    /// Print every run as JSON in place of the table
    #[arg(long)]
    pub json: bool,
    /// Write report.html, p99.svg and results.json to this directory
    #[arg(long, value_name = "DIR", overrides_with = "report")]
    pub report: Option<PathBuf>,
}

fn row_names() -> PossibleValuesParser {
    let names = ROWS.iter().map(|row| PossibleValue::new(row.name).help(row.about));
    PossibleValuesParser::new(names.chain([PossibleValue::new(ALL).help("every row")]))
}
