//! `corecache-bench replay`: plays a trace against a server, cache-aside.

mod client;
mod counts;
mod decompress;
mod pace;
mod player;
mod record;
mod trace;
mod values;

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, value_parser};

pub use client::Client;
pub use player::{Options, play};
pub use record::Record;
pub use trace::Trace;
pub use values::ValueFormat;

use super::error::Error;
use super::login::LoginArgs;
use super::progress::Progress;
use super::units::{brief, parse_duration, parse_nonzero_duration};
use super::workload::ValueSizes;
use counts::Summary;
use record::Format;

const PROGRESS_REQUESTS: usize = 1 << 14;

#[derive(Args)]
pub struct ReplayArgs {
    /// Trace files, played one after another: plain, gzip, xz or zstd
    #[arg(value_name = "TRACE", required = true)]
    traces: Vec<PathBuf>,
    /// The server. It is written to, which may evict what it holds
    #[arg(short, long, value_name = "HOST:PORT")]
    server: String,
    /// What the lines hold [default: told from the first]
    #[arg(long, value_name = "KIND", value_enum)]
    format: Option<Format>,
    /// Length of a value: fixed (100), a range (32-4k) or a list (32,100,1m) [default: the trace's, or 100]
    #[arg(long, value_name = "BYTES")]
    value_size: Option<ValueSizes>,
    /// TTL of a value stored after a miss, where the trace gives none; 0 is no expiry
    #[arg(long, value_name = "TIME", default_value = "0", value_parser = parse_duration)]
    ttl: Duration,
    /// Follow the trace's timestamps N times as fast, and divide TTLs by N [default: no pauses]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    speed: Option<u32>,
    /// Send up to N gets of different keys together, and store their misses afterwards
    #[arg(short, long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u16).range(1..=256))]
    pipeline: u16,
    /// Give up when a connection attempt or a reply takes this long
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = parse_nonzero_duration)]
    timeout: Duration,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    login: LoginArgs,
}

pub fn run(args: &ReplayArgs) -> Result<(), Error> {
    let open = |path: &PathBuf| Trace::open(path, args.format);
    let traces = args.traces.iter().map(open).collect::<Result<Vec<_>, _>>()?;
    let options = Options {
        value_size: args.value_size.clone(),
        ttl_s: args.ttl.as_secs_f64().ceil() as u32,
        pipeline: args.pipeline.into(),
        speed: args.speed,
    };
    let mut client = Client::connect(&args.server, args.timeout)?;
    args.login.read()?.iter().try_for_each(|login| client.log_in(login))?;
    let progress = Progress::new();
    let records = traces.into_iter().flatten().enumerate().map(|(played, record)| {
        if played % PROGRESS_REQUESTS == 0 {
            progress.show(&format!("{} requests", brief(played as f64)));
        }
        record
    });
    let counts = play(&mut client, records, &options)?;
    drop(progress);
    super::print(&Summary::from(counts), args.json)
}
