//! The socket of `--cluster-listen`, and the real network as seeds need it.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use async_trait::async_trait;
use socket2::SockRef;
use tokio::io::Interest;
use tokio::sync::Mutex;

use super::frame::{Body, Frame, Keys};
use super::seeds::Scout;
use super::wire::Network;
use crate::config;
use crate::io::once_released;

/// For several long messages at once. The kernel may grant less.
const BUFFER_BYTES: usize = 1 << 20;
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(10);
const REFUSAL_WAIT: Duration = Duration::from_millis(200);

/// Writes the port in use back into `address`.
pub fn bind(address: &mut SocketAddr) -> io::Result<UdpSocket> {
    let socket = once_released(|| UdpSocket::bind(*address))?;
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

pub struct SystemScout {
    own: SocketAddr,
    /// A node with the same key reads it and does nothing. The lock keeps probes to one socket.
    probe: Mutex<Vec<u8>>,
}

impl SystemScout {
    pub fn new(settings: &config::Fleet) -> Self {
        let (own, body) = (settings.address, Body::Missing(0));
        let frame = Frame { sender: own, origin: 0, recipient: 0, message: 0, body };
        Self { own, probe: Keys::new(&settings.keys).seal(&frame).into() }
    }
}

#[async_trait]
impl Scout for SystemScout {
    async fn resolve(&self, name: &str) -> io::Result<Vec<SocketAddr>> {
        Ok(tokio::net::lookup_host(name).await?.collect())
    }

    /// Only a connected socket hears of a refusal.
    async fn is_refused(&self, address: SocketAddr) -> bool {
        let probe = self.probe.lock().await;
        let attempt = async {
            let socket = tokio::net::UdpSocket::bind((self.own.ip(), 0)).await?;
            socket.connect(address).await?;
            socket.send(&probe).await?;
            let _ = tokio::time::timeout(REFUSAL_WAIT, socket.ready(Interest::ERROR)).await;
            socket.take_error()
        };
        matches!(attempt.await, Ok(Some(error)) if error.kind() == io::ErrorKind::ConnectionRefused)
    }
}
