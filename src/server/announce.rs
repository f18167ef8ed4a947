//! Telling supervisors about the server: the PID file, the port file and systemd.
//!
//! As in memcached, a failure here is a warning, since the server itself works.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::{Path, PathBuf};

use crate::config::{Address, Listener};

/// Removes the file when dropped.
pub struct PidFile(PathBuf);

impl PidFile {
    pub fn write(path: PathBuf) -> Option<Self> {
        publish(&path, &pid_line()).then(|| Self(path))
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        // A successor may have put its own there already.
        if fs::read_to_string(&self.0).is_ok_and(|text| text == pid_line()) {
            let _ = fs::remove_file(&self.0);
        }
    }
}

fn pid_line() -> String {
    format!("{}\n", std::process::id())
}

/// In the format that memcached's test tools read.
pub fn write_ports(path: &Path, listeners: &[Listener]) {
    let line = |listener: &Listener| {
        let (transport, address) = match listener.address {
            Address::Tcp(address) => ("TCP", address),
            Address::Udp(address) => ("UDP", address),
            Address::Unix { .. } => return None,
        };
        let family = if address.is_ipv4() { "INET" } else { "INET6" };
        Some(format!("{transport} {family}: {}\n", address.port()))
    };
    let text: String = listeners.iter().filter_map(line).collect();
    if !text.is_empty() {
        publish(path, &text);
    }
}

/// By renaming, so that whoever waits for the file never finds it empty.
fn publish(path: &Path, text: &str) -> bool {
    let draft = path.with_added_extension("tmp");
    // Made afresh, so that a link left in a shared directory is not followed.
    let _ = fs::remove_file(&draft);
    let written = File::create_new(&draft)
        .and_then(|mut file| file.write_all(text.as_bytes()))
        .and_then(|()| fs::rename(&draft, path));
    if let Err(error) = &written {
        let _ = fs::remove_file(&draft);
        log::warn!("cannot write {path:?}: {error}");
    }
    written.is_ok()
}

/// Sends a state such as `READY=1`, if systemd listens.
pub fn notify_systemd(state: &str) {
    if let Some(socket) = std::env::var_os("NOTIFY_SOCKET")
        && let Err(error) = send(&socket, state)
    {
        log::warn!("cannot send {state} to NOTIFY_SOCKET {socket:?}: {error}");
    }
}

fn send(socket: &OsStr, state: &str) -> io::Result<()> {
    let address = match socket.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name)?,
        None => SocketAddr::from_pathname(socket)?,
    };
    UnixDatagram::unbound()?.send_to_addr(state.as_bytes(), &address).map(drop)
}
