//! `corecache-bench proxy`: one thread of corecache-proxy beside twemproxy, and the client library.

mod library;
mod near;
mod routers;

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, value_parser};

use super::compare::Placement;
use super::cpus::Cpus;
use super::error::Error;
use super::machine::describe_machine;
use super::progress::Progress;
use super::server::{CorecacheArgs, Server};
use super::table::Tables;
use super::units::parse_nonzero_duration;

const NODES: usize = 3;
const NODE_MEMORY_MIB: u32 = 256;

#[derive(Args)]
pub struct ProxyArgs {
    #[command(flatten)]
    corecache: CorecacheArgs,
    /// The corecache-proxy to start [default: the one beside corecache]
    #[arg(long, value_name = "PATH")]
    proxy: Option<PathBuf>,
    /// The twemproxy to start [default: nutcracker on PATH or in /usr/sbin, if any]
    #[arg(long, value_name = "PATH")]
    twemproxy: Option<PathBuf>,
    /// Measure the near cache, the change feed and encryption instead
    #[arg(long, conflicts_with = "twemproxy")]
    near: bool,
    /// Runs of each proxy and each call
    #[arg(long, value_name = "N", default_value_t = 7, value_parser = value_parser!(u32).range(1..=1000))]
    #[arg(default_value_if("quick", "true", "1"))]
    runs: u32,
    /// The length of one run
    #[arg(short, long, value_name = "TIME", default_value = "1s", value_parser = parse_nonzero_duration)]
    #[arg(default_value_if("quick", "true", "50ms"))]
    duration: Duration,
    /// Distinct keys
    #[arg(short, long, value_name = "N", default_value_t = 100_000, value_parser = value_parser!(u32).range(1..=1_000_000))]
    #[arg(default_value_if("quick", "true", "1000"))]
    keys: u32,
    /// A smoke test: one short run of each, on few keys
    #[arg(long)]
    quick: bool,
    /// CPUs for the proxy or the library [default: the first]
    #[arg(long, value_name = "LIST")]
    server_cpus: Option<Cpus>,
    /// CPUs for the nodes and the load [default: up to three on other cores]
    #[arg(long, value_name = "LIST")]
    load_cpus: Option<Cpus>,
    /// Print the tables as JSON
    #[arg(long)]
    json: bool,
}

/// What the tables are measured with.
struct Lab<'a> {
    args: &'a ProxyArgs,
    placement: Placement,
    nodes: Vec<Server>,
    progress: Progress,
}

pub fn run(args: &ProxyArgs) -> Result<(), Error> {
    let placement = Placement::choose(args.server_cpus.as_ref(), args.load_cpus.as_ref())?;
    let program = args.corecache.program(&[])?;
    let node = |_| Server::start(&program, &placement.load_cpus, 1, NODE_MEMORY_MIB);
    let nodes = (0..NODES).map(node).collect::<Result<Vec<_>, _>>()?;
    let servers = [("nodes", nodes[0].command.clone())].into();
    let lab = Lab { args, placement, nodes, progress: Progress::new() };
    let tables = match args.near {
        true => near::measure(&lab, &program.path)?,
        false => vec![routers::measure(&lab, &program.path)?, library::measure(&lab)?],
    };
    drop(lab);
    super::print(&Tables { machine: describe_machine(), servers, tables }, args.json)
}
