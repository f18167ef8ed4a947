//! The servers named on the command line.

use std::thread;

use super::error::Error;
use super::session::Session;
use crate::client::wire::{Address, Endpoint, stat};

/// Each takes a thread and a file descriptor.
pub const SERVERS_MAX: usize = 512;

#[derive(Clone)]
pub struct Pool {
    pub endpoints: Vec<Endpoint>,
    /// The servers that were named, if the pool is their fleet.
    seeds: Vec<Endpoint>,
    /// `stats cluster` of the node that listed the fleet.
    cluster: Vec<(String, String)>,
}

impl Pool {
    pub fn new(endpoints: Vec<Endpoint>) -> Result<Self, Error> {
        if endpoints.len() > SERVERS_MAX {
            return Err(Error::Local(format!("a pool has at most {SERVERS_MAX} servers")));
        }
        for (index, Endpoint { address, .. }) in endpoints.iter().enumerate() {
            if endpoints[..index].iter().any(|earlier| earlier.address == *address) {
                return Err(Error::Local(format!("{address} is named twice")));
            }
        }
        Ok(Self { endpoints, seeds: Vec::new(), cluster: Vec::new() })
    }

    /// The fleet as it is now, by the first server that answers.
    pub fn fleet(&self) -> Result<Self, Error> {
        let mut failure = Error::Local("--fleet needs a server to ask".into());
        for asked in self.endpoints.iter().chain(&self.seeds) {
            let ask = |mut it: Session| Ok((it.fleet()?, it.stats_if_offered("cluster")?.0));
            match Session::open(asked).and_then(ask) {
                Ok((nodes, cluster)) => {
                    let node = |address| Endpoint { address, ..asked.clone() };
                    let seeds = if self.is_fleet() { &self.seeds } else { &self.endpoints }.clone();
                    let pool = Self::new(nodes.into_iter().map(node).collect())?;
                    return Ok(Self { seeds, cluster, ..pool });
                }
                Err(error) => failure = error.at(&asked.address),
            }
        }
        Err(failure)
    }

    /// The pool with the nodes that its fleet has lost, which come last.
    pub fn with_lost_nodes(&self) -> Self {
        let mut pool = self.clone();
        let lost = self.cluster.iter().filter(|(name, _)| name.starts_with("lost:"));
        for (_, address) in lost.take(SERVERS_MAX - self.endpoints.len()) {
            let model = &self.endpoints[0];
            let scheme = if model.address.is_tls() { "tls://" } else { "" };
            if let Ok(address @ Address::Tcp { .. }) = format!("{scheme}{address}").parse()
                && pool.endpoints.iter().all(|known| known.address != address)
            {
                pool.endpoints.push(Endpoint { address, ..model.clone() });
            }
        }
        pool
    }

    /// A number from the fleet's `stats cluster`.
    pub fn cluster_count(&self, name: &str) -> Option<u64> {
        stat(&self.cluster, name)?.parse().ok()
    }

    pub fn is_fleet(&self) -> bool {
        !self.seeds.is_empty()
    }

    pub fn names(&self) -> Vec<String> {
        self.endpoints.iter().map(|endpoint| endpoint.address.to_string()).collect()
    }

    /// Connects to each server and runs `request` there.
    pub fn ask<T: Send>(
        &self,
        request: impl Fn(&mut Session) -> Result<T, Error> + Sync,
    ) -> Vec<Result<T, Error>> {
        side_by_side(&self.endpoints, |endpoint| request(&mut Session::open(endpoint)?))
    }
}

/// Runs all jobs at once, so that dead servers cost one timeout together.
pub fn side_by_side<J: Send, T: Send>(
    jobs: impl IntoIterator<Item = J>,
    work: impl Fn(J) -> Result<T, Error> + Sync,
) -> Vec<Result<T, Error>> {
    thread::scope(|scope| {
        let start = |job| thread::Builder::new().spawn_scoped(scope, || work(job));
        let threads: Vec<_> = jobs.into_iter().map(start).collect();
        let finish = |thread: std::io::Result<thread::ScopedJoinHandle<_>>| {
            let thread = thread.map_err(Error::cannot("start a thread"))?;
            thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        };
        threads.into_iter().map(finish).collect()
    })
}
