//! A corecache under observation, and the clients that work on it.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use hdrhistogram::Histogram;

use crate::bench::cpus::Cpus;
use crate::bench::error::Error;
use crate::bench::load::connect::Link;
use crate::bench::load::{Control, Load, Plan};
use crate::bench::server::{Program, Server};
use crate::bench::workload::{Popularity, ValueSizes, Workload};

const LIGHT_RATE: u32 = 2000;
const LIGHT_CONNECTIONS: u32 = 4;
/// The light client runs in stretches of this length until the chore is over.
const LIGHT_STRETCH: Duration = Duration::from_millis(200);

pub struct Subject {
    server: Server,
    pub control: Control,
    pub memory_mib: u32,
    /// Gets of the items, on one connection.
    pub plan: Plan,
}

impl Subject {
    pub fn start(
        program: &Program,
        cpus: &Cpus,
        memory_mib: u32,
        items: u32,
    ) -> Result<Self, Error> {
        let server = Server::start(program, cpus, cpus.as_slice().len(), memory_mib)?;
        let workload = Workload {
            keys: items,
            key_size: 20,
            distribution: Popularity::Uniform,
            value_size: ValueSizes::fixed(100),
            set_share: 0.0,
            multiget: 1,
        };
        let plan = Plan::plain(server.address.to_string(), workload);
        let link = Link::first(&plan).map_err(Error::system("connect to corecache"))?;
        Ok(Self { server, control: Control::new(link), memory_mib, plan })
    }

    pub fn blame(&mut self, error: Error) -> Error {
        self.server.blame(error)
    }

    /// Stores each key of `workload`.
    pub fn fill(&self, workload: Workload) -> Result<(), Error> {
        Load::connect(&Plan { workload, ..self.plan.clone() })?.preload()
    }

    pub fn ask(&mut self, commands: &[u8], expected: &str) -> Result<(), Error> {
        self.control.ask(commands, expected).map(drop).map_err(Error::system("run a command"))
    }

    pub fn stat(&mut self, name: &str) -> Result<u64, Error> {
        let stats = self.control.stats("stats").map_err(Error::system("read stats"))?;
        stats.get(name).and_then(|value| value.parse().ok()).ok_or_else(|| missing(name))
    }

    pub fn longest_tick_us(&mut self) -> Result<u64, Error> {
        let stats =
            self.control.stats("stats shards").map_err(Error::system("read stats shards"))?;
        let ticks = stats.iter().filter(|(name, _)| name.ends_with(":longest_tick_us"));
        ticks
            .filter_map(|(_, tick)| tick.parse().ok())
            .max()
            .ok_or_else(|| missing("longest_tick_us"))
    }

    /// Resets the stats and runs `chore`. Also returns the light client's latencies meanwhile.
    pub fn beside_light_client<T>(
        &mut self,
        chore: impl FnOnce(&mut Self) -> Result<T, Error>,
    ) -> Result<(T, Histogram<u64>), Error> {
        let plan =
            Plan { rate: Some(LIGHT_RATE), connections: LIGHT_CONNECTIONS, ..self.plan.clone() };
        let mut load = Load::connect(&plan)?;
        self.ask(b"stats reset\r\n", "RESET")?;
        let over = AtomicBool::new(false);
        let (outcome, tally) = thread::scope(|scope| {
            let light = scope.spawn(|| {
                let mut total = load.measure(LIGHT_STRETCH);
                while !over.load(Relaxed) && total.failure.is_none() {
                    total.merge(load.measure(LIGHT_STRETCH));
                }
                total
            });
            let outcome = chore(self);
            over.store(true, Relaxed);
            (outcome, light.join().expect("the light client panicked"))
        });
        let (outcome, latency_ns) = (outcome?, tally.latency_ns.clone());
        tally.verdict(&plan.server)?;
        Ok((outcome, latency_ns))
    }
}

fn missing(stat: &str) -> Error {
    Error::system(format!("read {stat}"))(std::io::Error::other("the server does not report it"))
}
