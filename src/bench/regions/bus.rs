//! A `nats-server` with a store of its own.

use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

use crate::bench::cpus::Cpus;
use crate::bench::error::{Error, shown_path};
use crate::bench::server::{confine, free_address};
use crate::bench::wire::wait_until;

/// Killed on drop.
pub struct Bus {
    pub address: SocketAddr,
    child: Child,
    _store: TempDir,
}

impl Bus {
    pub fn start(program: &Path, cpus: &Cpus) -> Result<Self, Error> {
        let (address, store) = (
            free_address()?,
            tempfile::tempdir().map_err(Error::system("make a temporary directory"))?,
        );
        let mut command = Command::new(program);
        command
            .args(["-js", "-a", "127.0.0.1", "-p", &address.port().to_string(), "-sd"])
            .arg(store.path());
        confine(command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()), cpus);
        let action = format!("start {}", shown_path(program));
        let bus = Self {
            address,
            child: command.spawn().map_err(Error::system(&action))?,
            _store: store,
        };
        wait_until(|| Ok(TcpStream::connect(address).is_ok()))
            .map_err(Error::system(action))
            .map(|()| bus)
    }
}

impl Drop for Bus {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}
