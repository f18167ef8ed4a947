//! One blocking connection that checks every reply.
//!
//! Writes wait in a buffer and go out ahead of the next read, which keeps their order and saves
//! their round trips.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use super::values::{Pieces, ValueFormat};
use crate::bench::error::{Error, Failure, Quoted};
use crate::bench::load::connect::connect_all;
use crate::bench::login;
use crate::bench::workload::MAX_VALUE_BYTES;
use crate::client::wire::Login;

const MAX_LINE_BYTES: u64 = 1024;
const MAX_STATS_LINES: usize = 10_000;
const BUFFER_BYTES: usize = 256 << 10;
/// Few enough that their replies fit a socket's buffer, so neither side waits for the other.
const MAX_QUEUED_WRITES: usize = 512;
/// A server takes anything longer for a Unix time.
const MAX_TTL_S: u32 = 30 * 24 * 3600;

pub struct Client {
    server: String,
    timeout: Duration,
    socket: BufReader<TcpStream>,
    out: Vec<u8>,
    /// The replies that each queued write may get.
    queued: Vec<&'static [&'static [u8]]>,
    line: Vec<u8>,
    value: Vec<u8>,
    format: Box<dyn ValueFormat>,
    /// Writes answered with `SERVER_ERROR`: too large, or out of memory.
    pub refused: u64,
}

impl Client {
    pub fn connect(server: &str, timeout: Duration) -> Result<Self, Error> {
        let open = || -> io::Result<_> {
            let socket = connect_all(server, 1, timeout)?.remove(0);
            socket.set_read_timeout(Some(timeout))?;
            socket.set_write_timeout(Some(timeout))?;
            Ok(socket)
        };
        let server = server.escape_debug().to_string();
        let socket = open().map_err(Error::system(format!("connect to {server}")))?;
        Ok(Self {
            server,
            timeout,
            socket: BufReader::with_capacity(BUFFER_BYTES, socket),
            out: Vec::new(),
            queued: Vec::new(),
            line: Vec::new(),
            value: Vec::new(),
            format: Box::new(Pieces::default()),
            refused: 0,
        })
    }

    pub fn with_values(self, format: impl ValueFormat + 'static) -> Self {
        Self { format: Box::new(format), ..self }
    }

    /// Before any other command.
    pub fn log_in(&mut self, login: &Login) -> Result<(), Error> {
        login::in_text(self.socket.get_mut(), login).map_err(|error| self.error(error.into()))
    }

    pub fn store(
        &mut self,
        command: &str,
        key: &[u8],
        bytes: u32,
        ttl_s: u32,
    ) -> Result<(), Error> {
        let (mut ttl, mut length) = (itoa::Buffer::new(), itoa::Buffer::new());
        let (ttl, length) = (ttl.format(ttl_s.min(MAX_TTL_S)), length.format(bytes));
        self.write(&[command.as_bytes(), b" ", key, b" 0 "]);
        self.write(&[ttl.as_bytes(), b" ", length.as_bytes(), b"\r\n"]);
        self.format.write(key, bytes as usize, &mut self.out);
        self.queue(if command == "set" { &[b"STORED"] } else { &[b"STORED", b"NOT_STORED"] })
    }

    pub fn delete(&mut self, key: &[u8]) -> Result<(), Error> {
        self.write(&[b"delete ", key]);
        self.queue(&[b"DELETED", b"NOT_FOUND"])
    }

    /// Sends the queued writes and waits for their replies.
    pub fn settle(&mut self) -> Result<(), Error> {
        self.send().map_err(|failure| self.error(failure))
    }

    /// Asks for all of `keys` in one get, and returns the length of each value found.
    pub fn get(&mut self, keys: &[impl AsRef<[u8]>]) -> Result<Vec<Option<usize>>, Error> {
        self.write(&[b"get"]);
        keys.iter().for_each(|key| self.write(&[b" ", key.as_ref()]));
        self.write(&[b"\r\n"]);
        self.send().and_then(|()| self.read_values(keys)).map_err(|failure| self.error(failure))
    }

    /// One counter of `stats`.
    pub fn stat(&mut self, name: &str) -> Result<u64, Error> {
        self.write(&[b"stats\r\n"]);
        self.send().and_then(|()| self.read_stat(name)).map_err(|failure| self.error(failure))
    }

    pub fn error(&self, failure: Failure) -> Error {
        let failure = match failure {
            Failure::Io(error) => match error.kind() {
                io::ErrorKind::WouldBlock => Failure::Silent(self.timeout),
                io::ErrorKind::UnexpectedEof => Failure::Closed,
                _ => Failure::Io(error),
            },
            other => other,
        };
        Error::Run { server: self.server.clone(), failure }
    }

    fn write(&mut self, parts: &[&[u8]]) {
        parts.iter().for_each(|part| self.out.extend_from_slice(part));
    }

    fn queue(&mut self, replies: &'static [&'static [u8]]) -> Result<(), Error> {
        self.write(&[b"\r\n"]);
        self.queued.push(replies);
        if self.queued.len() >= MAX_QUEUED_WRITES || self.out.len() >= BUFFER_BYTES {
            self.settle()?;
        }
        Ok(())
    }

    fn send(&mut self) -> Result<(), Failure> {
        self.socket.get_mut().write_all(&self.out)?;
        self.out.clear();
        for replies in std::mem::take(&mut self.queued) {
            self.read_line()?;
            if self.line.starts_with(b"SERVER_ERROR") {
                self.refused += 1;
            } else if !replies.contains(&&self.line[..]) {
                return Err(self.unexpected());
            }
        }
        Ok(())
    }

    fn read_values(&mut self, keys: &[impl AsRef<[u8]>]) -> Result<Vec<Option<usize>>, Failure> {
        let mut found = vec![None; keys.len()];
        // Values come in the order asked, so each search goes on from the last.
        let mut unanswered = keys.iter().map(AsRef::as_ref).enumerate();
        loop {
            self.read_line()?;
            if self.line == b"END" {
                return Ok(found);
            }
            let asked = value_line(&self.line).and_then(|(name, length)| {
                Some((unanswered.find(|&(_, key)| key == name)?, length))
            });
            let ((index, key), length) = asked.ok_or_else(|| self.unexpected())?;
            self.value.resize(length + 2, 0);
            self.socket.read_exact(&mut self.value)?;
            let value = self.value.strip_suffix(b"\r\n");
            if !value.is_some_and(|value| self.format.is_intact(key, value)) {
                return Err(Failure::WrongValue(Quoted::new(key)));
            }
            found[index] = Some(length);
        }
    }

    fn read_stat(&mut self, name: &str) -> Result<u64, Failure> {
        let (prefix, mut found) = (format!("STAT {name} "), None);
        for _ in 0..MAX_STATS_LINES {
            self.read_line()?;
            if let Some(digits) = self.line.strip_prefix(prefix.as_bytes()) {
                found = number(digits);
            } else if self.line == b"END" {
                return found.ok_or_else(|| io::Error::other(format!("stats lacks {name}")).into());
            } else if !self.line.starts_with(b"STAT ") {
                break;
            }
        }
        Err(self.unexpected())
    }

    fn read_line(&mut self) -> Result<(), Failure> {
        self.line.clear();
        if self.socket.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut self.line)? == 0 {
            return Err(Failure::Closed);
        }
        let text = self.line.strip_suffix(b"\r\n").ok_or_else(|| self.unexpected())?;
        self.line.truncate(text.len());
        Ok(())
    }

    fn unexpected(&self) -> Failure {
        Failure::unexpected(&self.line)
    }
}

fn value_line(line: &[u8]) -> Option<(&[u8], usize)> {
    let rest = line.strip_prefix(b"VALUE ")?;
    let (key, rest) = rest.split_at(memchr::memchr(b' ', rest)?);
    let length = number(rest.strip_prefix(b" 0 ")?)?;
    (length <= MAX_VALUE_BYTES.into()).then_some((key, length as usize))
}

fn number(digits: &[u8]) -> Option<u64> {
    str::from_utf8(digits).ok()?.parse().ok()
}
