//! `corecache-bench soak`: mixed traffic for a long time, with every reply checked.
//!
//! Each `client` draws requests from the `mix`, sends them over the `wire`, and holds the replies
//! against its `model` of the keys. Meanwhile the main thread samples the server's process.

mod client;
mod mix;
mod model;
mod report;
mod request;
mod value;
mod wire;

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::Ordering;
use std::thread;
use std::time::{Duration, Instant};

use clap::{Args, value_parser};

use super::conversation::Protocol;
use super::cpus::Cpus;
use super::error::{Error, Failure};
use super::machine::describe_machine;
use super::progress::Progress;
use super::replay;
use super::server::{CorecacheArgs, Server};
use super::units::{brief, parse_nonzero_duration};
use client::{Client, Counts, Shared};
use report::{Report, Sample, late_trend};
use request::Names;

const SAMPLES: u32 = 20;
/// How soon a sleeping thread notices that the run is over.
const POLL: Duration = Duration::from_millis(100);

#[derive(Args)]
pub struct SoakArgs {
    /// How long to run
    #[arg(short, long, value_name = "TIME", default_value = "1m", value_parser = parse_nonzero_duration)]
    duration: Duration,
    /// At most N operations a second, with a multiget counted by its keys [default: no limit]
    #[arg(short, long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    rate: Option<u32>,
    /// Connections at a time, each with a thread
    #[arg(short, long, value_name = "N", default_value_t = 8, value_parser = value_parser!(u32).range(1..=1000))]
    connections: u32,
    /// Distinct keys. Their values average about 2 KiB
    #[arg(short, long, value_name = "N", default_value_t = 100_000, value_parser = value_parser!(u32).range(1..=100_000_000))]
    keys: u32,
    /// Speak only this protocol [default: all three]
    #[arg(long, value_name = "NAME", value_enum)]
    protocol: Option<Protocol>,
    /// Seed of the request sequence
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Give up when a connection attempt or a reply takes this long
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = parse_nonzero_duration)]
    timeout: Duration,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    corecache: CorecacheArgs,
    /// The server's -m
    #[arg(short, long, value_name = "MIB", default_value_t = 32)]
    memory: u32,
    /// The server's -t
    #[arg(short, long, value_name = "N", default_value_t = 4)]
    threads: usize,
    /// Soak a running server instead, and sample nothing. The writes may evict what it holds
    #[arg(short, long, value_name = "HOST:PORT")]
    #[arg(conflicts_with_all = ["corecache", "corecache_args", "memory", "threads"])]
    server: Option<String>,
}

pub fn run(args: &SoakArgs) -> Result<(), Error> {
    if let Some(address) = &args.server {
        let (report, outcome) = soak(args, address, None);
        return conclude(args, &report, outcome);
    }
    let cpus = Cpus::allowed().map_err(Error::system("read the CPU affinity"))?;
    let mut server =
        Server::start(&args.corecache.program(&[])?, &cpus, args.threads, args.memory)?;
    let (mut report, outcome) = soak(args, &server.address.to_string(), Some(server.process_id()));
    report.server = server.command.clone();
    report.peak_resident_bytes = server.peak_memory().ok();
    conclude(args, &report, outcome.map_err(|error| server.blame(error)))
}

/// A run that broke off is reported too, since what led up to the failure may explain it.
fn conclude(args: &SoakArgs, report: &Report, outcome: Result<(), Error>) -> Result<(), Error> {
    if report.operations > 0 || outcome.is_ok() {
        super::print(report, args.json)?;
    }
    outcome?;
    let Some(first) = report.counts.first_wrong.clone() else { return Ok(()) };
    let count = report.counts.wrong.values().sum();
    Err(Error::BadReplies { server: report.server.clone(), count, first })
}

fn soak(args: &SoakArgs, address: &str, process_id: Option<u32>) -> (Report, Result<(), Error>) {
    let (shared, started) = (&Shared::default(), Instant::now());
    let run = RandomState::new().hash_one(()) as u32;
    let play = |client| {
        let mut client = Client::new(args, shared, Names { run, client });
        let outcome = client.run(address);
        shared.is_over.store(true, Ordering::Relaxed);
        (client.counts, outcome)
    };
    let (mut counts, mut outcome) = (Counts::default(), Ok::<(), Failure>(()));
    let samples = thread::scope(|scope| {
        let clients: Vec<_> =
            (0..args.connections).map(|client| scope.spawn(move || play(client))).collect();
        let samples = watch(args.duration, shared, process_id);
        shared.is_over.store(true, Ordering::Relaxed);
        for client in clients {
            let (its_counts, its_outcome) = client.join().expect("a client does not panic");
            counts.add(its_counts);
            if outcome.is_ok() {
                outcome = its_outcome;
            }
        }
        samples
    });
    let server = address.escape_debug().to_string();
    let evictions = || replay::Client::connect(address, args.timeout)?.stat("evictions");
    let report = Report {
        machine: describe_machine(),
        server: server.clone(),
        seconds: started.elapsed().as_secs_f64(),
        operations: shared.operations.load(Ordering::Relaxed),
        counts,
        evictions: outcome.is_ok().then(evictions).and_then(Result::ok),
        peak_resident_bytes: None,
        resident_bytes_per_minute: late_trend(&samples),
        samples,
    };
    (report, outcome.map_err(|failure| Error::Run { server, failure }))
}

/// Samples the process at even steps, until the time is up or a client has failed.
fn watch(duration: Duration, shared: &Shared, process_id: Option<u32>) -> Vec<Sample> {
    let (started, progress, mut samples) = (Instant::now(), Progress::new(), Vec::new());
    let operations = || shared.operations.load(Ordering::Relaxed);
    for step in 1..=SAMPLES {
        while let Some(left) = (duration * step / SAMPLES).checked_sub(started.elapsed()) {
            if shared.is_over.load(Ordering::Relaxed) {
                return samples;
            }
            let (passed, done) = (started.elapsed().as_secs(), brief(operations() as f64));
            progress.show(&format!("{passed} of {} s: {done} operations", duration.as_secs()));
            thread::sleep(left.min(POLL));
        }
        // A process that cannot be sampled has died, which the clients will report.
        let sample = |id| Sample::take(id, started.elapsed().as_secs_f64(), operations()).ok();
        samples.extend(process_id.and_then(sample));
    }
    samples
}
