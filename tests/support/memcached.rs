//! Starts the real memcached, which `MEMCACHED` names.

use std::net::{SocketAddr, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use super::process::Process;
use super::server::reserve_address;
use super::time::wait_until;

pub struct Memcached {
    _process: Process,
    pub address: SocketAddr,
}

/// With its crawler on, unlike that of the differential test.
pub fn memcached(flags: &str) -> Memcached {
    let (_held, address) = reserve_address();
    let mut command = Command::new(std::env::var_os("MEMCACHED").expect("MEMCACHED is set"));
    // `-u` is required of root and ignored for others.
    let flags = format!("-l 127.0.0.1 -p {} -u nobody -t 1 {flags}", address.port());
    let mut process = Process::spawn(command.args(flags.split_whitespace()));
    wait_until("memcached listens", || {
        assert_eq!(process.exit_status(), None, "memcached exited at start");
        TcpStream::connect(address).is_ok()
    });
    Memcached { _process: process, address }
}

/// For `-Y`, readable by the user that memcached becomes.
pub fn users_file(lines: &str) -> tempfile::NamedTempFile {
    let users = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&users, lines).unwrap();
    std::fs::set_permissions(&users, PermissionsExt::from_mode(0o644)).unwrap();
    users
}
