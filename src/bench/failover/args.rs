//! The options of `failover`.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, ValueEnum, value_parser};
use serde::Serialize;

use crate::bench::cpus::Cpus;
use crate::bench::server::CorecacheArgs;
use crate::bench::units::{parse_duration, parse_nonzero_duration, parse_share};
use crate::bench::workload::Popularity;

#[derive(Args)]
pub struct FailoverArgs {
    #[command(flatten)]
    pub corecache: CorecacheArgs,
    /// How the node dies, separated by commas [default: all]
    #[arg(long, value_name = "NAMES", value_enum, value_delimiter = ',')]
    pub faults: Vec<Fault>,
    /// How the client is set up, separated by commas [default: all]
    #[arg(long, value_name = "NAMES", value_enum, value_delimiter = ',')]
    pub setups: Vec<Setup>,
    /// A Python that has pymemcache, for the setups with a proxy. Without it they are left out
    #[arg(long, value_name = "PATH")]
    pub python: Option<PathBuf>,
    /// Runs of each setup under each fault
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u32).range(1..=1000))]
    #[arg(default_value_if("quick", "true", "1"))]
    pub runs: u32,
    /// A smoke test: one short run of each, on few keys
    #[arg(long)]
    quick: bool,
    /// CPUs for the nodes, which get one thread each [default: the first]
    #[arg(long, value_name = "LIST")]
    pub server_cpus: Option<Cpus>,
    /// CPUs for the client [default: up to three on other cores]
    #[arg(long, value_name = "LIST")]
    pub load_cpus: Option<Cpus>,
    /// Print every run as JSON in place of the table
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub scenario: Scenario,
}

/// What all runs have in common.
#[derive(Args, Clone, Copy)]
#[command(next_help_heading = "Scenario")]
pub struct Scenario {
    /// The length of each phase: before, during and after the outage
    #[arg(long, value_name = "TIME", default_value = "4s", value_parser = parse_nonzero_duration)]
    #[arg(default_value_if("quick", "true", "100ms"))]
    pub phase: Duration,
    /// Requests a second, each timed from when it was due
    #[arg(short, long, value_name = "N", default_value_t = 5000, value_parser = value_parser!(u32).range(1..=1_000_000))]
    #[arg(default_value_if("quick", "true", "1000"))]
    pub rate: u32,
    /// Distinct keys
    #[arg(short, long, value_name = "N", default_value_t = 100_000, value_parser = value_parser!(u32).range(1..=10_000_000))]
    #[arg(default_value_if("quick", "true", "500"))]
    pub keys: u32,
    /// Popularity of keys: uniform, zipf (exponent 0.99) or zipf:EXPONENT
    #[arg(long, value_name = "KIND", default_value = "zipf")]
    pub distribution: Popularity,
    /// The share of requests that change a row and delete its key
    #[arg(long, value_name = "SHARE", default_value = "0.5%", value_parser = parse_share)]
    pub write_share: f64,
    /// How long the database takes for a load or a write, up to 500ms
    #[arg(long, value_name = "TIME", default_value = "5ms", value_parser = parse_latency)]
    pub database_latency: Duration,
    /// The client's timeout, up to 5s
    #[arg(long, value_name = "TIME", default_value = "100ms", value_parser = parse_timeout)]
    #[arg(default_value_if("quick", "true", "20ms"))]
    pub timeout: Duration,
    /// How often the client's open circuit breaker probes a node
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = parse_nonzero_duration)]
    #[arg(default_value_if("quick", "true", "20ms"))]
    pub probe_interval: Duration,
    /// The longest TTL in the gutter
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = parse_nonzero_duration)]
    pub gutter_ttl: Duration,
    /// Do not repair the writes that a node missed. The proxy always does
    #[arg(long)]
    pub no_repair: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Fault {
    /// SIGKILL. Connections are refused, and the node returns empty
    Kill,
    /// SIGSTOP. Calls time out, and the node returns with its old items
    Stop,
}

#[derive(Clone, Copy, PartialEq, ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Setup {
    /// Each key on one node
    Plain,
    /// A spare node stands in for a dead one
    Gutter,
    /// Each key on two nodes
    Replicas,
    /// Both
    ReplicasGutter,
    /// pymemcache through corecache-proxy
    Proxy,
    /// The same, with each key on two nodes
    ProxyReplicas,
}

impl Setup {
    pub fn replicas(self) -> usize {
        if matches!(self, Self::Replicas | Self::ReplicasGutter | Self::ProxyReplicas) {
            2
        } else {
            1
        }
    }

    pub fn has_proxy(self) -> bool {
        matches!(self, Self::Proxy | Self::ProxyReplicas)
    }

    pub fn has_gutter(self) -> bool {
        matches!(self, Self::Gutter | Self::ReplicasGutter)
    }
}

/// As it is written on the command line.
pub fn name_of(choice: impl ValueEnum) -> String {
    choice.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}

/// Those named, each once, or else all.
pub fn chosen<T: ValueEnum + PartialEq + Copy>(named: &[T]) -> Vec<T> {
    let all = T::value_variants().iter().copied();
    all.filter(|choice| named.is_empty() || named.contains(choice)).collect()
}

/// A load must fit well within its lease.
fn parse_latency(text: &str) -> Result<Duration, String> {
    at_most(parse_duration(text)?, Duration::from_millis(500))
}

/// A request that meets several timeouts must end before its run is given up.
fn parse_timeout(text: &str) -> Result<Duration, String> {
    at_most(parse_nonzero_duration(text)?, Duration::from_secs(5))
}

fn at_most(duration: Duration, limit: Duration) -> Result<Duration, String> {
    if duration <= limit { Ok(duration) } else { Err(format!("must be at most {limit:?}")) }
}
