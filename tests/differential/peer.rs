//! The real memcached.

use std::ffi::OsStr;
use std::net::{SocketAddr, TcpStream};
use std::process::Command;

use crate::support::client::Client;
use crate::support::process::Process;
use crate::support::server::reserve_address;
use crate::support::time::wait_until;

/// The release that corecache follows.
const REFERENCE_VERSION: [u32; 3] = [1, 6, 45];

pub struct Memcached {
    _process: Process,
    pub address: SocketAddr,
    pub version: String,
}

impl Memcached {
    pub fn start(binary: &OsStr) -> Self {
        let (_held, address) = reserve_address();
        let mut command = Command::new(binary);
        command
            .args(["-l", "127.0.0.1", "-p", &address.port().to_string()])
            // `-u` is required of root and ignored for others.
            .args(["-u", "nobody", "-t", "1", "-m", "256"])
            // Background threads briefly hold items, which changes what incr and flush_all do.
            .args(["-o", "no_lru_maintainer,no_lru_crawler"]);
        let mut process = Process::spawn(&mut command);
        wait_until("memcached listens", || {
            assert_eq!(process.exit_status(), None, "memcached exited at start");
            TcpStream::connect(address).is_ok()
        });
        let version = Client::connect(address).stats("stats")["version"].clone();
        Self { _process: process, address, version }
    }

    pub fn connect(&self) -> Client {
        Client::connect(self.address)
    }

    /// False for an older release, such as Debian 12's 1.6.18.
    pub fn is_reference(&self) -> bool {
        let numbers = self.version.split('.').map(|n| n.parse().unwrap_or(0));
        numbers.ge(REFERENCE_VERSION)
    }
}
