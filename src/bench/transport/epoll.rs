//! The transport that works everywhere: a system call per send and per receive.

use std::io::{self, ErrorKind, Read, Write};
use std::time::Duration;

use mio::net::TcpStream;
use mio::{Events, Interest, Poll, Token};

use super::{OnData, Transport};
use crate::bench::error::Failure;

const INBOX_BYTES: usize = 64 * 1024;
const EVENTS_PER_POLL: usize = 256;

pub struct Epoll {
    poll: Poll,
    /// Events not yet acted on.
    events: Events,
    links: Vec<Link>,
    inbox: Box<[u8]>,
}

struct Link {
    socket: TcpStream,
    outbox: Vec<u8>,
    sent_bytes: usize,
}

impl Epoll {
    pub fn new(sockets: Vec<std::net::TcpStream>) -> io::Result<Self> {
        let poll = Poll::new()?;
        let mut links = Vec::with_capacity(sockets.len());
        for (connection, socket) in sockets.into_iter().enumerate() {
            socket.set_nonblocking(true)?;
            let mut socket = TcpStream::from_std(socket);
            let both = Interest::READABLE | Interest::WRITABLE;
            poll.registry().register(&mut socket, Token(connection), both)?;
            links.push(Link { socket, outbox: Vec::new(), sent_bytes: 0 });
        }
        Ok(Self {
            poll,
            events: Events::with_capacity(EVENTS_PER_POLL),
            links,
            inbox: vec![0; INBOX_BYTES].into(),
        })
    }

    fn poll(&mut self, limit: Duration) -> io::Result<()> {
        match self.poll.poll(&mut self.events, Some(limit)) {
            Err(error) if error.kind() == ErrorKind::Interrupted => Ok(()),
            outcome => outcome,
        }
    }
}

impl Transport for Epoll {
    fn outbox(&mut self, connection: usize) -> &mut Vec<u8> {
        &mut self.links[connection].outbox
    }

    fn flush(&mut self, connection: usize) -> Result<(), Failure> {
        self.links[connection].send()
    }

    fn exchange(&mut self, on_data: OnData) -> Result<bool, Failure> {
        if self.events.is_empty() {
            self.poll(Duration::ZERO)?;
        }
        for event in &self.events {
            let Token(connection) = event.token();
            let link = &mut self.links[connection];
            let mut readable = event.is_readable();
            while readable {
                match link.socket.read(&mut self.inbox) {
                    Ok(0) => return Err(Failure::Closed),
                    Ok(count) => {
                        on_data(connection, &self.inbox[..count])?;
                        // A short read emptied the socket, so another could only find a close.
                        readable = count == INBOX_BYTES || event.is_read_closed();
                    }
                    Err(error) if error.kind() == ErrorKind::WouldBlock => readable = false,
                    Err(error) => return Err(error.into()),
                }
            }
            link.send()?;
        }
        let exchanged = !self.events.is_empty();
        self.events.clear();
        Ok(exchanged)
    }

    fn sleep(&mut self, limit: Duration) -> io::Result<()> {
        // epoll counts whole milliseconds, and rounding up would oversleep.
        self.poll(Duration::from_millis(limit.as_millis() as u64))
    }
}

impl Link {
    fn send(&mut self) -> Result<(), Failure> {
        while self.sent_bytes < self.outbox.len() {
            match self.socket.write(&self.outbox[self.sent_bytes..]) {
                Ok(count) => self.sent_bytes += count,
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    self.drop_sent_half();
                    return Ok(());
                }
                Err(error) => return Err(error.into()),
            }
        }
        self.outbox.clear();
        self.sent_bytes = 0;
        Ok(())
    }

    /// Keeps an outbox that never quite empties from growing for ever.
    fn drop_sent_half(&mut self) {
        if self.sent_bytes > self.outbox.len() / 2 {
            self.outbox.drain(..self.sent_bytes);
            self.sent_bytes = 0;
        }
    }
}
