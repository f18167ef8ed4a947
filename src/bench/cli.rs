//! The command line.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand, value_parser};

use super::compare::CompareArgs;
use super::conversation::Protocol;
use super::cpus::Cpus;
use super::error::Error;
use super::failover::FailoverArgs;
use super::flash::FlashArgs;
use super::floor::FloorArgs;
use super::load::{DEFAULT_SPIN, Plan};
use super::login::LoginArgs;
use super::memory::MemoryArgs;
use super::proxy::ProxyArgs;
use super::regions::RegionsArgs;
use super::replay::ReplayArgs;
use super::soak::SoakArgs;
use super::tail::TailArgs;
use super::transport::Io;
use super::transport::tls::Trust;
use super::units::{parse_duration, parse_nonzero_duration, parse_share};
use super::workload::{Popularity, ValueSizes, Workload};

/// Measures the throughput and latency of a memcached server, and checks every reply.
#[derive(Parser)]
#[command(name = "corecache-bench", version)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
pub struct Cli {
    #[command(subcommand)]
    pub mode: Option<Mode>,
    #[command(flatten)]
    pub load: LoadArgs,
}

#[derive(Subcommand)]
pub enum Mode {
    /// Start corecache and memcached, load them in turn, and print one table
    Compare(Box<CompareArgs>),
    /// Answer gets and sets without storing anything, as the floor of a comparison
    Floor(FloorArgs),
    /// Start corecache, give it heavy chores, and print how long each holds a core
    Tail(TailArgs),
    /// Play a trace against a server, cache-aside, and print the miss ratio
    Replay(ReplayArgs),
    /// Start corecache and memcached, and compare their density and misses
    Memory(MemoryArgs),
    /// Start corecache and memcached with a flash file each, and compare what they hold and serve
    Flash(FlashArgs),
    /// Start corecache, check every reply to mixed traffic, and print the trend of its memory
    Soak(SoakArgs),
    /// Start three nodes, take one away under load, and print hits and latency for each client setup
    Failover(FailoverArgs),
    /// Start three nodes, compare corecache-proxy with twemproxy, and measure the client library
    Proxy(ProxyArgs),
    /// Start two regions with their buses, and measure the lag between them and the cost to writes
    Regions(RegionsArgs),
}

#[derive(Args)]
pub struct LoadArgs {
    /// The server to load. It is written to, which may evict what it holds
    #[arg(short, long, value_name = "HOST:PORT", required = true)]
    server: Option<String>,
    /// How long to measure
    #[arg(short, long, value_name = "TIME", default_value = "10s", value_parser = parse_nonzero_duration)]
    pub duration: Duration,
    /// How long to run the load before measuring
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = parse_duration)]
    pub warmup: Duration,
    /// Do not store every key first
    #[arg(long)]
    pub no_preload: bool,
    /// Offer N requests a second, each timed from when it was due [default: closed loop]
    #[arg(short, long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    rate: Option<u32>,
    /// Connections, over all threads
    #[arg(short, long, value_name = "N", default_value_t = 64, value_parser = value_parser!(u32).range(1..=1_000_000))]
    connections: u32,
    /// Commands per write; with --rate, the most that a connection has in flight
    #[arg(short, long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..=100_000))]
    pipeline: u32,
    /// Give up when a connection attempt or a reply takes this long
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = parse_nonzero_duration)]
    timeout: Duration,
    /// Print the report as JSON
    #[arg(long)]
    pub json: bool,

    /// The protocol to speak
    #[arg(long, value_name = "NAME", value_enum, default_value_t = Protocol::Text, help_heading = "Connections")]
    protocol: Protocol,
    /// Use TLS, and trust the certificates in this PEM file
    #[arg(long, value_name = "FILE", help_heading = "Connections")]
    tls_ca: Option<PathBuf>,
    /// Use TLS, and do not verify the server's certificate
    #[arg(long, conflicts_with = "tls_ca", help_heading = "Connections")]
    tls_skip_verify: bool,
    #[command(flatten)]
    login: LoginArgs,
    /// Send each key to the port of its shard, as `stats shards` gives them
    #[arg(long, help_heading = "Connections")]
    shard_ports: bool,
    /// Hold N more connections open, with no load on them
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = value_parser!(u32).range(..=1_000_000))]
    #[arg(help_heading = "Connections")]
    idle: u32,

    /// Keys per get
    #[arg(short, long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..=100_000))]
    #[arg(help_heading = "Workload")]
    multiget: u32,
    /// Distinct keys
    #[arg(short, long, value_name = "N", default_value_t = 100_000, value_parser = value_parser!(u32).range(1..))]
    #[arg(help_heading = "Workload")]
    keys: u32,
    /// Length of a key, from 8 to 250
    #[arg(long, value_name = "BYTES", default_value_t = 20, value_parser = value_parser!(u8).range(8..=250))]
    #[arg(help_heading = "Workload")]
    key_size: u8,
    /// Popularity of keys: uniform, zipf (exponent 0.99) or zipf:EXPONENT
    #[arg(long, value_name = "KIND", default_value = "uniform")]
    #[arg(help_heading = "Workload")]
    distribution: Popularity,
    /// Length of a value: fixed (100), a range (32-4k) or a list (32,100,1m)
    #[arg(long, value_name = "BYTES", default_value = "100")]
    #[arg(help_heading = "Workload")]
    value_size: ValueSizes,
    /// The share of requests that are sets, as 0.1 or 10%
    #[arg(long, value_name = "SHARE", default_value = "0.1", value_parser = parse_share)]
    #[arg(help_heading = "Workload")]
    set_share: f64,
    /// Seed of the request sequence
    #[arg(long, value_name = "N", default_value_t = 1)]
    #[arg(help_heading = "Workload")]
    seed: u64,

    /// Accept any bytes as a value, as the floor needs
    #[arg(long, help_heading = "Generator")]
    no_check_values: bool,
    /// Threads that generate load
    #[arg(short, long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..=1024))]
    #[arg(help_heading = "Generator")]
    threads: u32,
    /// Pin the threads to these CPUs, as 0,2-3
    #[arg(long, value_name = "LIST", help_heading = "Generator")]
    cpus: Option<Cpus>,
    /// How to reach the sockets
    #[arg(long, value_name = "KIND", value_enum, default_value_t = Io::Auto)]
    #[arg(help_heading = "Generator")]
    io: Io,
    /// Poll this long before sleeping; use 0 when sharing CPUs with the server [default: 500us]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    #[arg(help_heading = "Generator")]
    spin: Option<Duration>,
}

impl LoadArgs {
    pub fn plan(&self) -> Result<Plan, Error> {
        let plan = Plan {
            server: self.server.clone().unwrap_or_default(),
            workload: Workload {
                keys: self.keys,
                key_size: self.key_size,
                distribution: self.distribution,
                value_size: self.value_size.clone(),
                set_share: self.set_share,
                multiget: self.multiget,
            },
            protocol: self.protocol,
            tls: match &self.tls_ca {
                Some(path) => Some(Trust::in_file(path)?),
                None => self.tls_skip_verify.then(Trust::anyone),
            },
            login: self.login.read()?,
            shard_ports: self.shard_ports,
            check_values: !self.no_check_values,
            idle: self.idle,
            rate: self.rate,
            connections: self.connections,
            pipeline: self.pipeline,
            threads: self.threads,
            seed: self.seed,
            cpus: self.cpus.clone(),
            roam: false,
            io: self.io,
            spin: self.spin.unwrap_or(DEFAULT_SPIN),
            timeout: self.timeout,
        };
        plan.check()?;
        Ok(plan)
    }
}
