//! Runs one experiment on a fresh server of each kind.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::bench::cpus::Cpus;
use crate::bench::error::Error;
use crate::bench::progress::Progress;
use crate::bench::replay::Client;
use crate::bench::server::{Program, Server};

pub const THREADS: usize = 2;
pub const MIB: u64 = 1 << 20;
pub const DAY_S: u32 = 24 * 3600;
pub const TIMEOUT: Duration = Duration::from_secs(10);

pub struct Lab {
    pub quick: bool,
    programs: Vec<Program>,
    cpus: Cpus,
    versions: BTreeMap<&'static str, String>,
    /// Remarks for the table being measured.
    pub notes: Vec<String>,
    progress: Progress,
}

impl Lab {
    pub fn new(programs: Vec<Program>, quick: bool) -> Result<Self, Error> {
        Ok(Self {
            quick,
            programs,
            cpus: Cpus::allowed().map_err(Error::system("read the CPU affinity"))?,
            versions: BTreeMap::new(),
            notes: Vec::new(),
            progress: Progress::new(),
        })
    }

    /// Returns corecache's result, then memcached's if there is one.
    pub fn run<T>(
        &mut self,
        label: &str,
        memory_mib: u32,
        experiment: impl Fn(&mut Client, &Server) -> Result<T, Error>,
    ) -> Result<Vec<(&'static str, T)>, Error> {
        self.run_with(&[], label, memory_mib, experiment)
    }

    /// On corecache alone.
    pub fn run_own<T>(
        &mut self,
        flags: &[String],
        label: &str,
        memory_mib: u32,
        experiment: impl Fn(&mut Client, &Server) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let peers = self.programs.split_off(1);
        let results = self.run_with(flags, label, memory_mib, experiment);
        self.programs.extend(peers);
        Ok(results?.remove(0).1)
    }

    pub fn run_with<T>(
        &mut self,
        flags: &[String],
        label: &str,
        memory_mib: u32,
        experiment: impl Fn(&mut Client, &Server) -> Result<T, Error>,
    ) -> Result<Vec<(&'static str, T)>, Error> {
        let mut results = Vec::new();
        for mut program in self.programs.iter().cloned() {
            program.extra_args.extend_from_slice(flags);
            self.progress.show(&format!("{label}: {}", program.name));
            let mut server = Server::start(&program, &self.cpus, THREADS, memory_mib)?;
            let outcome = Client::connect(&server.address.to_string(), TIMEOUT)
                .and_then(|mut client| Ok((experiment(&mut client, &server)?, client.refused)));
            let (result, refused) = outcome.map_err(|error| server.blame(error))?;
            if refused > 0 {
                self.notes.push(format!("{label}: {} refused {refused} writes.", server.name));
            }
            self.versions.entry(server.name).or_insert_with(|| server.version.clone());
            results.push((server.name, result));
        }
        Ok(results)
    }

    /// The version that each server gave.
    pub fn finish(self) -> BTreeMap<&'static str, String> {
        self.versions
    }
}
