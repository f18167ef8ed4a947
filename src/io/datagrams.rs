//! UDP for every driver, which only has to say when a socket is readable.
//!
//! A datagram is a connection that ends its input at once. Its reply is collected first, because
//! every datagram of it carries the total.

use std::collections::VecDeque;
use std::io::{ErrorKind, IoSlice};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use socket2::SockRef;

use super::Slots;
use crate::protocol::udp;
use crate::worker::{Clients, ConnectionId, Origin};

/// No datagram is longer.
const READ_BYTES: usize = 64 << 10;
/// Requests of one core that are not yet answered. More wait in the kernel, or are dropped there.
const REQUESTS_MAX: usize = 64;
const REPLY_BYTES_MAX: usize = 2 << 20;
/// Of all the replies that one core is collecting or sending.
const HELD_BYTES_MAX: usize = 4 << 20;
/// Larger reply buffers are not kept for the next request.
const SPARE_BYTES_MAX: usize = 2 << 10;

const _: () = assert!(REPLY_BYTES_MAX <= udp::MESSAGE_BYTES_MAX);

struct Port {
    listener: usize,
    socket: UdpSocket,
    may_have_input: bool,
}

struct Exchange {
    port: usize,
    peer: SocketAddr,
    request: udp::Request,
    reply: Vec<u8>,
    is_too_large: bool,
    datagrams_sent: u16,
}

#[derive(Default)]
pub struct Datagrams {
    ports: Vec<Port>,
    /// Where the next round of reading starts, so that a busy port starves no other.
    first_port: usize,
    buffer: Vec<u8>,
    collecting: Slots<Exchange>,
    /// Whole replies that wait for room in their socket.
    unsent: VecDeque<Exchange>,
    requests: usize,
    held_bytes: usize,
    spare_replies: Vec<Vec<u8>>,
}

impl Datagrams {
    /// Each socket comes with its listener's index.
    pub fn new(sockets: Vec<(usize, UdpSocket)>) -> Self {
        let port = |(listener, socket)| Port { listener, socket, may_have_input: true };
        let buffer = vec![0; if sockets.is_empty() { 0 } else { READ_BYTES }];
        Self { ports: sockets.into_iter().map(port).collect(), buffer, ..Self::default() }
    }

    /// A socket's position here is the `port` of the other methods.
    pub fn sockets(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.ports.iter().map(|port| port.socket.as_fd())
    }

    pub fn note_readable(&mut self, port: usize) {
        self.ports[port].may_have_input = true;
    }

    #[cfg(feature = "glommio")]
    pub fn is_drained(&self, port: usize) -> bool {
        !self.ports[port].may_have_input
    }

    #[inline]
    pub(super) fn has_input(&self) -> bool {
        self.ports.iter().any(|port| port.may_have_input) && self.has_room()
    }

    /// A socket was full, and [`Self::turn`] should come again soon.
    #[inline]
    pub(super) fn has_unsent(&self) -> bool {
        !self.unsent.is_empty()
    }

    fn has_room(&self) -> bool {
        self.requests < REQUESTS_MAX && !self.has_unsent()
    }

    /// Sends what had to wait, and starts new requests.
    #[inline]
    pub(super) fn turn(&mut self, clients: &mut Clients) {
        if self.ports.is_empty() {
            return;
        }
        self.flush();
        self.first_port = (self.first_port + 1) % self.ports.len();
        for port in (self.first_port..self.ports.len()).chain(0..self.first_port) {
            for _ in 0..REQUESTS_MAX {
                if !self.ports[port].may_have_input || !self.has_room() {
                    break;
                }
                self.receive(clients, port);
            }
        }
    }

    fn receive(&mut self, clients: &mut Clients, port: usize) {
        let Port { listener, socket, may_have_input } = &mut self.ports[port];
        let (bytes, peer) = match socket.recv_from(&mut self.buffer) {
            Ok(received) => received,
            Err(error) => return *may_have_input = error.kind() != ErrorKind::WouldBlock,
        };
        let Some((request, commands)) = udp::Request::parse(&self.buffer[..bytes]) else { return };
        let origin = Origin { listener: *listener, peer: Some(peer), fd: socket.as_raw_fd() };
        let Some(id) = clients.open(origin) else { return };
        clients.receive(id, commands);
        clients.end_input(id);
        let reply = self.spare_replies.pop().unwrap_or_default();
        let exchange =
            Exchange { port, peer, request, reply, is_too_large: false, datagrams_sent: 0 };
        self.collecting.insert(id, exchange);
        self.requests += 1;
    }

    #[inline]
    pub(super) fn owns(&self, id: ConnectionId) -> bool {
        self.collecting.get(id).is_some()
    }

    /// Takes a changed connection's output, and sends the reply once it is whole.
    pub(super) fn attend(&mut self, clients: &mut Clients, id: ConnectionId) {
        let Some(exchange) = self.collecting.get_mut(id) else { return };
        if let Some(mut output) = clients.take_output(id) {
            let bytes = output.len();
            exchange.is_too_large |= exchange.reply.len() + bytes > REPLY_BYTES_MAX
                || self.held_bytes + bytes > HELD_BYTES_MAX;
            if exchange.is_too_large {
                self.held_bytes -= std::mem::take(&mut exchange.reply).len();
            } else {
                exchange.reply.reserve(bytes);
                output.pieces().for_each(|piece| exchange.reply.extend_from_slice(piece));
                output.advance(bytes);
                self.held_bytes += bytes;
            }
            clients.sent(id, output);
        }
        if clients.is_finished(id)
            && let Some(mut exchange) = self.collecting.remove(id)
        {
            clients.close(id);
            if exchange.is_too_large {
                exchange.request.write_too_large(&mut exchange.reply);
                self.held_bytes += exchange.reply.len();
            }
            self.unsent.push_back(exchange);
            self.flush();
        }
    }

    fn flush(&mut self) {
        while let Some(mut exchange) = self.unsent.pop_front() {
            if !exchange.send(&self.ports[exchange.port].socket) {
                return self.unsent.push_front(exchange);
            }
            self.requests -= 1;
            self.held_bytes -= exchange.reply.len();
            if exchange.reply.capacity() <= SPARE_BYTES_MAX {
                exchange.reply.clear();
                self.spare_replies.push(exchange.reply);
            }
        }
    }
}

impl Exchange {
    /// False if the socket is full. Any other failure loses the reply, as the network might.
    fn send(&mut self, socket: &UdpSocket) -> bool {
        let (socket, peer) = (SockRef::from(socket), self.peer.into());
        while let Some((header, payload)) = self.request.datagram(&self.reply, self.datagrams_sent)
        {
            match socket.send_to_vectored(&[IoSlice::new(&header), IoSlice::new(payload)], &peer) {
                Ok(_) => self.datagrams_sent += 1,
                Err(error) => return error.kind() != ErrorKind::WouldBlock,
            }
        }
        true
    }
}
