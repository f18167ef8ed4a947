//! Listening sockets.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::{fs, path};

use socket2::{Domain, SockAddr, Socket, Type};

use super::release::once_released;

/// One listener for each core. `address` gets the port that they share.
pub fn tcp(address: &mut SocketAddr, cores: usize, backlog: i32) -> io::Result<Vec<Socket>> {
    share_port(address, cores, Type::STREAM, |socket, address| {
        socket.set_reuse_address(true)?;
        // Connections inherit these.
        socket.set_tcp_nodelay(true)?;
        socket.set_keepalive(true)?;
        socket.bind(address)?;
        socket.listen(backlog)
    })
}

/// As [`tcp`], but without `SO_REUSEADDR`, which on UDP would let another program in.
pub fn udp(address: &mut SocketAddr, cores: usize) -> io::Result<Vec<Socket>> {
    share_port(address, cores, Type::DGRAM, Socket::bind)
}

fn share_port(
    address: &mut SocketAddr,
    cores: usize,
    kind: Type,
    bind: impl Fn(&Socket, &SockAddr) -> io::Result<()>,
) -> io::Result<Vec<Socket>> {
    let mut sockets = Vec::new();
    for core in 0..cores {
        let socket = Socket::new(Domain::for_address(*address), kind.nonblocking(), None)?;
        if address.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        // The first claims the port alone, so it fails if another server is there, and only
        // then lets the others in.
        socket.set_reuse_port(core > 0)?;
        once_released(|| bind(&socket, &(*address).into()))?;
        socket.set_reuse_port(true)?;
        *address = socket.local_addr()?.as_socket().unwrap_or(*address);
        sockets.push(socket);
    }
    Ok(sockets)
}

/// Replaces a socket file that no server answers on.
pub fn unix(path: &Path, mode: u32, backlog: i32) -> io::Result<(Socket, SocketFile)> {
    let address = SockAddr::unix(path)?;
    let new_socket = || Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None);
    if let Ok(existing) = fs::symlink_metadata(path) {
        if !existing.file_type().is_socket() {
            return Err(io::Error::other("the file exists and is not a socket"));
        }
        once_released(|| match new_socket()?.connect(&address) {
            Err(error) if error.kind() == ErrorKind::ConnectionRefused => fs::remove_file(path),
            // `WouldBlock` comes from a server whose backlog is full.
            Err(error) if error.kind() != ErrorKind::WouldBlock => Err(error),
            _ => Err(io::Error::new(ErrorKind::AddrInUse, "another server answers there")),
        })?;
    }
    let socket = new_socket()?;
    socket.bind(&address)?;
    let file = SocketFile { path: path::absolute(path)?, identity: identity(path)? };
    // Nobody can connect before `listen`, so the mode that `bind` gave the file does no harm.
    fs::set_permissions(path, fs::Permissions::from_mode(mode))?;
    socket.listen(backlog)?;
    Ok((socket, file))
}

/// Removes a Unix socket's file when dropped, unless another has taken its place.
pub struct SocketFile {
    path: PathBuf,
    identity: (u64, u64),
}

fn identity(path: &Path) -> io::Result<(u64, u64)> {
    fs::symlink_metadata(path).map(|file| (file.dev(), file.ino()))
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if identity(&self.path).is_ok_and(|identity| identity == self.identity) {
            let _ = fs::remove_file(&self.path);
        }
    }
}
