//! Turns a row's entrants into the programs to start.

use std::env;
use std::net::{Ipv4Addr, TcpListener};

use super::args::CompareArgs;
use super::certificate::Certificate;
use super::placement::Placement;
use super::rows::{Entrant, Row};
use crate::bench::error::Error;
use crate::bench::floor;
use crate::bench::server::{Flags, Program};

/// The servers' default, which an idle row raises by its connections.
const CONNECTION_LIMIT: u32 = 1024;
const PORT_ATTEMPTS: usize = 100;

impl Entrant {
    pub fn label(self) -> &'static str {
        match self {
            Self::Corecache | Self::Plain => "corecache",
            Self::Driver(name) => name,
            Self::Routed => "routed",
            Self::Unpinned => "unpinned",
            Self::Idling(_) => "with idle",
            Self::Memcached => "memcached",
            Self::Pogocache => "pogocache",
            Self::Floor => "floor",
        }
    }

    pub fn is_baseline(self) -> bool {
        matches!(self, Self::Plain | Self::Memcached | Self::Pogocache | Self::Floor)
    }

    /// `None` for a peer that is not to be had.
    pub fn program(
        self,
        row: &Row,
        args: &CompareArgs,
        placement: &Placement,
        certificate: Option<&Certificate>,
    ) -> Result<Option<Program>, Error> {
        let mut ours = match row.setup.shared_threads {
            Some(_) => Vec::new(),
            None => vec!["--cpus".to_owned(), placement.server_cpus.to_string()],
        };
        match self {
            Self::Driver(name) => ours.push(format!("--io={name}")),
            Self::Unpinned => ours.push("--no-pin".into()),
            Self::Idling(idle) => ours.extend(["-c".into(), (CONNECTION_LIMIT + idle).to_string()]),
            Self::Routed => {
                ours.push(format!("--shard-ports={}", free_ports(threads(row, placement))?))
            }
            Self::Floor => return floor_program(row, placement),
            Self::Pogocache => {
                let program = |path| Program {
                    name: "pogocache",
                    path,
                    flags: Flags::Pogocache,
                    extra_args: Vec::new(),
                };
                return Ok(args.pogocache.clone().map(program));
            }
            Self::Corecache | Self::Plain | Self::Memcached => {}
        }
        let name = if self == Self::Memcached { "memcached" } else { "corecache" };
        let mut program =
            args.programs.programs(&ours)?.into_iter().find(|found| found.name == name);
        if let (Some(program), Some(certificate)) = (&mut program, certificate) {
            program.extra_args.extend(certificate.server_args());
        }
        Ok(program)
    }
}

pub fn threads(row: &Row, placement: &Placement) -> usize {
    row.setup.shared_threads.unwrap_or(placement.server_cpus.as_slice().len())
}

/// The floor has one thread, so it is no floor for a server with more.
fn floor_program(row: &Row, placement: &Placement) -> Result<Option<Program>, Error> {
    if threads(row, placement) > 1 || !floor::is_available() {
        return Ok(None);
    }
    let path = env::current_exe().map_err(Error::system("find this program"))?;
    let mut extra_args = vec![format!("--value-size={}", row.workload.value_size.max())];
    extra_args.extend(placement.is_shared().then(|| "--spin=0".into()));
    Ok(Some(Program { name: "floor", path, flags: Flags::Floor, extra_args }))
}

/// The first of `count` free ports in a row.
fn free_ports(count: usize) -> Result<u16, Error> {
    let bind = |port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).ok();
    let attempt = |_| {
        let first = bind(0)?;
        let base = first.local_addr().ok()?.port();
        (1..count as u16)
            .all(|step| base.checked_add(step).and_then(bind).is_some())
            .then_some(base)
    };
    let none = || Error::system("find free ports for the shards")(std::io::ErrorKind::AddrInUse);
    (0..PORT_ATTEMPTS).find_map(attempt).ok_or_else(none)
}
