//! Listening sockets.

use std::io;
use std::net::SocketAddr;

use socket2::{Domain, Socket, Type};

const BACKLOG: i32 = 1024;

/// One `SO_REUSEPORT` listener for each core, and the address that they share.
pub fn tcp(mut address: SocketAddr, cores: usize) -> io::Result<(Vec<Socket>, SocketAddr)> {
    let mut listeners = Vec::new();
    for core in 0..cores {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
        socket.set_reuse_address(true)?;
        // The first claims the port alone, so it fails if another server is there, and only
        // then lets the others in.
        socket.set_reuse_port(core > 0)?;
        // Connections inherit these.
        socket.set_tcp_nodelay(true)?;
        socket.set_keepalive(true)?;
        socket.bind(&address.into())?;
        socket.listen(BACKLOG)?;
        socket.set_reuse_port(true)?;
        address = socket.local_addr()?.as_socket().unwrap_or(address);
        listeners.push(socket);
    }
    Ok((listeners, address))
}
