//! The socket of `--cluster-listen`.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use async_trait::async_trait;
use socket2::SockRef;

use super::wire::Network;

/// For several long messages at once. The kernel may grant less.
const BUFFER_BYTES: usize = 1 << 20;
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(10);

/// Writes the port in use back into `address`.
pub fn bind(address: &mut SocketAddr) -> io::Result<UdpSocket> {
    let socket = UdpSocket::bind(*address)?;
    socket.set_nonblocking(true)?;
    SockRef::from(&socket).set_recv_buffer_size(BUFFER_BYTES)?;
    SockRef::from(&socket).set_send_buffer_size(BUFFER_BYTES)?;
    *address = socket.local_addr()?;
    Ok(socket)
}

pub struct Udp {
    receiver: tokio::net::UdpSocket,
    /// The same socket. Through tokio, a send would have to be awaited.
    sender: UdpSocket,
}

impl Udp {
    /// Inside the runtime.
    pub fn new(socket: UdpSocket) -> io::Result<Self> {
        Ok(Self { receiver: tokio::net::UdpSocket::from_std(socket.try_clone()?)?, sender: socket })
    }
}

#[async_trait]
impl Network for Udp {
    fn send(&self, to: SocketAddr, datagram: &[u8]) {
        if let Err(error) = self.sender.send_to(datagram, to) {
            log::debug!("cannot gossip with {to}: {error}");
        }
    }

    async fn receive(&mut self, buffer: &mut [u8]) -> (usize, SocketAddr) {
        loop {
            match self.receiver.recv_from(buffer).await {
                Ok(received) => return received,
                Err(error) => log::debug!("cannot receive gossip: {error}"),
            }
            tokio::time::sleep(PAUSE_AFTER_ERROR).await;
        }
    }
}
