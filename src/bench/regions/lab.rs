//! The options, and the servers that the tables are measured with.

use std::env;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, value_parser};

use super::bus::Bus;
use crate::bench::compare::Placement;
use crate::bench::cpus::Cpus;
use crate::bench::error::Error;
use crate::bench::load::Plan;
use crate::bench::progress::Progress;
use crate::bench::server::{CorecacheArgs, Server};
use crate::bench::units::parse_nonzero_duration;
use crate::bench::wire::Wire;
use crate::bench::workload::{Popularity, ValueSizes, Workload};

const MEMORY_MIB: u32 = 256;

#[derive(Args)]
pub struct RegionsArgs {
    #[command(flatten)]
    corecache: CorecacheArgs,
    /// The nats-server to start [default: the one on PATH or in /usr/sbin]
    #[arg(long, value_name = "PATH")]
    nats_server: Option<PathBuf>,
    /// Runs of each load
    #[arg(long, value_name = "N", default_value_t = 7, value_parser = value_parser!(u32).range(1..=1000))]
    #[arg(default_value_if("quick", "true", "1"))]
    pub runs: u32,
    /// The length of one run
    #[arg(short, long, value_name = "TIME", default_value = "2s", value_parser = parse_nonzero_duration)]
    #[arg(default_value_if("quick", "true", "50ms"))]
    pub duration: Duration,
    /// A smoke test: one short run of each
    #[arg(long)]
    quick: bool,
    /// CPUs for the node that takes the writes [default: the first]
    #[arg(long, value_name = "LIST")]
    server_cpus: Option<Cpus>,
    /// CPUs for the load, the buses and the other region [default: up to three on other cores]
    #[arg(long, value_name = "LIST")]
    load_cpus: Option<Cpus>,
    /// Print the tables as JSON
    #[arg(long)]
    pub json: bool,
}

pub struct Lab<'a> {
    pub args: &'a RegionsArgs,
    pub placement: Placement,
    pub progress: Progress,
}

impl<'a> Lab<'a> {
    pub fn new(args: &'a RegionsArgs) -> Result<Self, Error> {
        let placement = Placement::choose(args.server_cpus.as_ref(), args.load_cpus.as_ref())?;
        Ok(Self { args, placement, progress: Progress::new() })
    }

    /// Those of `eu` and `us`.
    pub fn buses(&self) -> Result<[Bus; 2], Error> {
        let folders =
            env::split_paths(&env::var_os("PATH").unwrap_or_default()).collect::<Vec<_>>();
        let found = folders
            .into_iter()
            .chain(["/usr/sbin".into()])
            .map(|it| it.join("nats-server"))
            .find(|it| it.is_file());
        let program = self.args.nats_server.clone().or(found);
        let program = program.ok_or_else(|| {
            Error::Usage("install nats-server, or name it with --nats-server".into())
        })?;
        Ok([
            Bus::start(&program, &self.placement.load_cpus)?,
            Bus::start(&program, &self.placement.load_cpus)?,
        ])
    }

    /// Without a rule it is in no region.
    pub fn node(
        &self,
        region: &str,
        [eu, us]: &[Bus; 2],
        rule: Option<&str>,
    ) -> Result<Server, Error> {
        let flags = rule.map(|it| {
            format!(
                "--region={region} --region-bus=eu={} --region-bus=us={} --replicate={it}",
                eu.address, us.address
            )
        });
        let flags = Vec::from_iter(flags.iter().flat_map(|it| it.split(' ')).map(String::from));
        let cpus =
            if region == "eu" { &self.placement.server_cpus } else { &self.placement.load_cpus };
        Server::start(&self.args.corecache.program(&flags)?, cpus, 1, MEMORY_MIB)
    }

    /// Of 100-byte values, to 100,000 keys of 20 bytes that start with `bench:`.
    pub fn sets(&self, server: &Server, seed: u64) -> Plan {
        let (distribution, value_size) = (Popularity::Uniform, ValueSizes::fixed(100));
        let workload = Workload {
            keys: 100_000,
            key_size: 20,
            distribution,
            value_size,
            set_share: 1.0,
            multiget: 1,
        };
        let cpus = Some(self.placement.load_cpus.clone());
        Plan {
            cpus,
            roam: true,
            connections: 64,
            seed,
            ..Plan::plain(server.address.to_string(), workload)
        }
    }
}

/// The sum of these lines of `stats regions`.
pub fn count(server: &Server, names: &[&str]) -> Result<f64, Error> {
    Wire::count(server.address, "stats regions", names)
}
