//! `corecache-bench flash`: what corecache and memcached make of the same memory and flash file.
//!
//! memcached flushes in a background thread, and evicts when writes outrun it. So writing starts
//! only once its page mover has begun to work, and goes in bursts at `--fill-rate`. Reading starts
//! once `extstore_objects_written` has stood still. Before each run of reads, the file is synced
//! and dropped from the page cache, which memcached writes through and corecache does not.

mod density;
mod file;
mod fio;
mod lab;
mod neighbours;
#[allow(unsafe_code)]
mod page_cache;
mod prefetch;
mod reads;
mod stock;
mod subject;
mod values;
mod writes;

use std::env;
use std::path::PathBuf;

use clap::{Args, ValueEnum, value_parser};

use super::error::Error;
use super::machine::describe_machine;
use super::server::ProgramArgs;
use super::table::Tables;
use lab::{Lab, Settings};
use stock::Stock;

#[derive(Args)]
pub struct FlashArgs {
    #[command(flatten)]
    programs: ProgramArgs,
    /// Measure memcached alone
    #[arg(long, conflicts_with_all = ["corecache", "corecache_args", "no_memcached"])]
    no_corecache: bool,
    /// The tables to measure, separated by commas [default: all]
    #[arg(long, value_name = "NAMES", value_delimiter = ',', value_enum)]
    tables: Vec<Kind>,
    /// Where to put the flash files, which take up to 4 GiB [default: the temporary directory]
    #[arg(long, value_name = "PATH")]
    dir: Option<PathBuf>,
    /// Runs of each server in the reads and neighbours tables [default: 5; 1 with --quick]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=1000))]
    runs: Option<u32>,
    /// How fast to fill the servers, except in the writes table [default: 50; 200 with --quick]
    #[arg(long, value_name = "MB/S", value_parser = value_parser!(u32).range(1..))]
    fill_rate: Option<u32>,
    /// A smoke test: little memory, small files and short runs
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
    /// Random gets from flash with a cold page cache, also beside fio
    Reads,
    /// The p99 of hits in RAM, alone and beside those gets
    Neighbours,
    /// Items lost under steady writes while flash has room
    Writes,
    /// corecache's gets from flash in the order written, and at random
    Prefetch,
}

impl FlashArgs {
    fn wants(&self, kind: Kind) -> bool {
        self.tables.is_empty() || self.tables.contains(&kind)
    }

    fn settings(&self) -> Settings {
        let (runs, fill_mb_per_s) = if self.quick { (1, 200) } else { (5, 50) };
        Settings {
            quick: self.quick,
            dir: self.dir.clone().unwrap_or_else(env::temp_dir),
            runs: self.runs.unwrap_or(runs),
            fill_mb_per_s: self.fill_rate.unwrap_or(fill_mb_per_s),
        }
    }
}

pub fn run(args: &FlashArgs) -> Result<(), Error> {
    let programs = args.programs.programs(&[])?.split_off(args.no_corecache.into());
    if programs.is_empty() {
        return Err(Error::Usage("there is no memcached on PATH: give --memcached".into()));
    }
    if args.no_corecache && args.tables.contains(&Kind::Prefetch) {
        return Err(Error::Usage("the prefetch table needs corecache".into()));
    }
    let mut lab = Lab::new(programs, args.settings())?;
    let mut tables = Vec::new();
    if args.wants(Kind::Density) {
        tables.push(density::measure(&mut lab)?);
    }
    if args.wants(Kind::Reads) || args.wants(Kind::Neighbours) {
        // Filling takes longer than either table, so they share it.
        let mut stock = Stock::fill(&mut lab)?;
        if args.wants(Kind::Reads) {
            tables.push(reads::measure(&lab, &mut stock)?);
        }
        if args.wants(Kind::Neighbours) {
            tables.push(neighbours::measure(&lab, &mut stock)?);
        }
    }
    if args.wants(Kind::Writes) {
        tables.push(writes::measure(&mut lab)?);
    }
    if args.wants(Kind::Prefetch) {
        tables.extend(prefetch::measure(&mut lab)?);
    }
    let report = Tables { machine: describe_machine(), servers: lab.finish(), tables };
    super::print(&report, args.json)
}
