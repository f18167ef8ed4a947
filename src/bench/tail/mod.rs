//! `corecache-bench tail`: how long corecache's heavy chores hold a core, and what a light client
//! feels meanwhile.

mod chores;
mod subject;

use std::fmt;

use clap::{Args, value_parser};
use serde::Serialize;

use super::compare::Placement;
use super::cpus::Cpus;
use super::error::Error;
use super::machine::describe_machine;
use super::markdown::write_markdown;
use super::report::Percentiles;
use super::server::ProgramArgs;
use super::units::rounded;
use chores::Chore;
use subject::Subject;

#[derive(Args)]
// Only corecache reports its ticks.
#[command(mut_arg("memcached", |arg| arg.hide(true)), mut_arg("no_memcached", |arg| arg.hide(true)))]
pub struct TailArgs {
    #[command(flatten)]
    programs: ProgramArgs,
    /// The chores to measure, separated by commas [default: all]
    #[arg(long, value_name = "NAMES", value_enum, value_delimiter = ',')]
    chores: Vec<Chore>,
    /// Items in the cache
    #[arg(long, value_name = "N", default_value_t = 1_000_000, value_parser = value_parser!(u32).range(1000..=1_000_000_000))]
    items: u32,
    /// CPUs for the server, which gets a thread on each [default: the first]
    #[arg(long, value_name = "LIST")]
    server_cpus: Option<Cpus>,
    /// CPUs for the clients [default: up to three on other cores]
    #[arg(long, value_name = "LIST")]
    load_cpus: Option<Cpus>,
    /// Print JSON in place of the table
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Tails {
    machine: String,
    #[serde(flatten)]
    placement: Placement,
    items: u32,
    chores: Vec<Tail>,
}

#[derive(Serialize)]
struct Tail {
    chore: Chore,
    /// The largest over the shards.
    longest_tick_us: u64,
    light_requests: u64,
    light_latency_us: Percentiles,
    /// Evidence that the chore took place.
    work: String,
}

pub fn run(args: &TailArgs) -> Result<(), Error> {
    let placement = Placement::choose(args.server_cpus.as_ref(), args.load_cpus.as_ref())?;
    placement.load_cpus.confine_thread().map_err(Error::system("move to the load's CPUs"))?;
    let pinning = ["--cpus".to_owned(), placement.server_cpus.to_string()];
    let corecache = args.programs.programs(&pinning)?.swap_remove(0);
    let all = <Chore as clap::ValueEnum>::value_variants();
    let mut chores = Vec::new();
    for &chore in if args.chores.is_empty() { all } else { &args.chores } {
        let memory_mib = chore.memory_mib(args.items);
        let mut subject =
            Subject::start(&corecache, &placement.server_cpus, memory_mib, args.items)?;
        chores.push(measure(chore, &mut subject).map_err(|error| subject.blame(error))?);
    }
    super::print(
        &Tails { machine: describe_machine(), placement, items: args.items, chores },
        args.json,
    )
}

fn measure(chore: Chore, subject: &mut Subject) -> Result<Tail, Error> {
    chore.prepare(subject)?;
    let (work, light) = subject.beside_light_client(|subject| chore.perform(subject))?;
    Ok(Tail {
        chore,
        longest_tick_us: subject.longest_tick_us()?,
        light_requests: light.len(),
        light_latency_us: Percentiles::in_micros(&light),
        work,
    })
}

impl fmt::Display for Tails {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Placement { server_cpus, load_cpus } = &self.placement;
        writeln!(f, "machine    {}", self.machine)?;
        writeln!(f, "CPUs       server on {server_cpus}, clients on {load_cpus}")?;
        writeln!(f, "items      {}\n", self.items)?;
        let heading = ["chore", "work", "longest tick µs", "light p99 µs", "light max µs"];
        let mut lines = vec![heading.map(String::from).to_vec()];
        lines.extend(self.chores.iter().map(|tail| {
            vec![
                tail.chore.to_string(),
                tail.work.clone(),
                tail.longest_tick_us.to_string(),
                rounded(tail.light_latency_us.p99),
                rounded(tail.light_latency_us.max),
            ]
        }));
        write_markdown(f, &lines, 2)
    }
}
