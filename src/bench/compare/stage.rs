//! The preloaded servers of rows that have the same setup and data.

use super::activity::await_quiet;
use super::args::CompareArgs;
use super::certificate::Certificate;
use super::lineup::threads;
use super::placement::Placement;
use super::rows::{Entrant, Row, Setup};
use crate::bench::error::Error;
use crate::bench::load::connect::{Link, raise_file_limit};
use crate::bench::load::{Control, DEFAULT_SPIN, Load, Plan};
use crate::bench::server::Server;
use crate::bench::workload::Workload;

const QUICK_KEYS: u32 = 10_000;
const QUICK_BYTES: u32 = 10_000_000;

pub struct Stage<'a> {
    args: &'a CompareArgs,
    first_row: &'static Row,
    pub placement: Placement,
    certificate: Option<Certificate>,
    /// Each by the label of its entrant.
    servers: Vec<(&'static str, Server)>,
    preloaded: Vec<String>,
}

/// A server as one row sees it.
pub struct Target {
    pub label: String,
    pub is_baseline: bool,
    pub plan: Plan,
    /// The program's name and its version.
    pub version: (String, String),
    /// The process and its command, unless the server is remote.
    pub process: Option<(u32, String)>,
}

impl<'a> Stage<'a> {
    pub fn new(
        row: &'static Row,
        args: &'a CompareArgs,
        placement: &Placement,
    ) -> Result<Self, Error> {
        // The servers inherit the limit.
        raise_file_limit();
        let Setup { tls, shared_threads, .. } = row.setup;
        Ok(Self {
            args,
            first_row: row,
            placement: if shared_threads.is_some() {
                placement.shared()
            } else {
                placement.clone()
            },
            certificate: tls.then(Certificate::generate).transpose()?,
            servers: Vec::new(),
            preloaded: Vec::new(),
        })
    }

    pub fn suits(&self, row: &Row) -> bool {
        let data = |row: &Row| (row.setup, row.workload.keys, row.workload.value_size.clone());
        data(self.first_row) == data(row)
    }

    /// Starts and preloads those of the row's servers that no earlier row has.
    pub fn prepare(&mut self, row: &Row) -> Result<Vec<Target>, Error> {
        let targets = if self.args.remote.is_empty() { self.start(row)? } else { self.reach(row)? };
        let mut busy = Vec::new();
        for target in &targets {
            if self.preloaded.contains(&target.plan.server) {
                continue;
            }
            let plan = Plan { idle: 0, ..target.plan.clone() };
            let loaded = Load::connect(&plan).and_then(|mut load| load.preload());
            loaded.map_err(|error| self.blame(target, error))?;
            self.preloaded.push(plan.server);
            busy.extend(target.process.as_ref().filter(|_| !self.args.quick).map(|(id, _)| id));
        }
        await_quiet(busy, &self.placement)?;
        Ok(targets)
    }

    /// Names the server in the error of a run, or tells of its death if that was the cause.
    pub fn blame(&mut self, target: &Target, error: Error) -> Error {
        match self.servers.iter_mut().find(|(label, _)| *label == target.label) {
            Some((_, server)) => server.blame(error),
            None => error,
        }
    }

    pub fn corecache_startup(&self) -> Option<String> {
        self.servers.iter().find(|(_, server)| server.name == "corecache")?.1.logged_line()
    }

    fn start(&mut self, row: &Row) -> Result<Vec<Target>, Error> {
        let mut targets = Vec::new();
        for &entrant in row.entrants {
            let label = entrant.label();
            if !self.servers.iter().any(|(found, _)| *found == label) {
                let Some(server) = self.launch(entrant, row)? else { continue };
                self.servers.push((label, server));
            }
            let (_, server) =
                self.servers.iter().find(|(found, _)| *found == label).expect("it is started");
            let plan = Plan {
                shard_ports: entrant == Entrant::Routed,
                check_values: entrant != Entrant::Floor,
                idle: if let Entrant::Idling(idle) = entrant { idle } else { 0 },
                ..self.plan(row, server.address.to_string())
            };
            targets.push(Target {
                label: label.into(),
                is_baseline: entrant.is_baseline(),
                plan,
                version: (server.name.into(), server.version.clone()),
                process: Some((server.process_id(), server.command.clone())),
            });
        }
        Ok(targets)
    }

    fn launch(&self, entrant: Entrant, row: &Row) -> Result<Option<Server>, Error> {
        let (placement, certificate) = (&self.placement, self.certificate.as_ref());
        let trust = certificate.map(|certificate| &certificate.trust);
        let (threads, memory_mib) = (threads(row, placement), row.setup.memory_mib);
        let start = |program| {
            Server::start_with(&program, &placement.server_cpus, threads, memory_mib, trust)
        };
        entrant.program(row, self.args, placement, certificate)?.map(start).transpose()
    }

    fn reach(&self, row: &Row) -> Result<Vec<Target>, Error> {
        let mut targets = Vec::new();
        for remote in &self.args.remote {
            let plan = self.plan(row, remote.address.clone());
            let version = Link::first(&plan)
                .and_then(|link| Control::new(link).version())
                .map_err(Error::system(format!("reach {}", remote.address)))?;
            targets.push(Target {
                label: remote.name.clone(),
                is_baseline: !targets.is_empty(),
                plan,
                version: (remote.name.clone(), version),
                process: None,
            });
        }
        Ok(targets)
    }

    fn plan(&self, row: &Row, server: String) -> Plan {
        let quick_keys = QUICK_KEYS.min(QUICK_BYTES / row.workload.value_size.max());
        let keys =
            if self.args.quick { row.workload.keys.min(quick_keys) } else { row.workload.keys };
        let cpus = &self.placement.load_cpus;
        let plain = Plan::plain(server, Workload { keys, ..row.workload.clone() });
        let shared = self.placement.is_shared() && self.args.remote.is_empty();
        Plan {
            protocol: row.protocol,
            tls: self.certificate.as_ref().map(|certificate| certificate.trust.clone()),
            connections: row.connections,
            pipeline: row.pipeline,
            threads: row.connections.min(cpus.as_slice().len() as u32),
            cpus: Some(cpus.clone()),
            roam: row.setup.shared_threads.is_some(),
            spin: if shared { plain.spin } else { DEFAULT_SPIN },
            ..plain
        }
    }
}
