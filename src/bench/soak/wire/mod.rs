//! One blocking connection, in one protocol.

mod binary;
mod meta;
mod text;

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::str::FromStr;
use std::time::Duration;

use super::request::{Change, Content, Names, Reply, Request};
use super::value;
use crate::bench::conversation::Protocol;
use crate::bench::error::Failure;
use crate::bench::load::connect::connect_all;

const LINE_BYTES_MAX: u64 = 1024;
/// Beyond any value that the soak builds.
const VALUE_BYTES_MAX: usize = 16 << 20;

pub struct Connection {
    pub protocol: Protocol,
    names: Names,
    incoming: Incoming,
}

impl Connection {
    pub fn open(
        server: &str,
        protocol: Protocol,
        names: Names,
        timeout: Duration,
    ) -> Result<Self, Failure> {
        let socket = connect_all(server, 1, timeout)?.remove(0);
        socket.set_read_timeout(Some(timeout))?;
        socket.set_write_timeout(Some(timeout))?;
        Ok(Self { protocol, names, incoming: Incoming(BufReader::new(socket)) })
    }

    /// Sends all of `requests` in one write, and reads their replies.
    pub fn exchange(&mut self, requests: &[Request]) -> Result<Vec<Reply>, Failure> {
        let mut out = Vec::new();
        requests.iter().for_each(|request| self.encode(request, &mut out));
        self.incoming.0.get_mut().write_all(&out)?;
        requests.iter().map(|request| self.read_reply(request)).collect()
    }

    /// Closes in the middle of `request`, which must then have no effect.
    pub fn break_off(mut self, request: &Request) -> Result<(), Failure> {
        let mut out = Vec::new();
        self.encode(request, &mut out);
        Ok(self.incoming.0.get_mut().write_all(&out[..out.len() * 3 / 4])?)
    }

    fn encode(&self, request: &Request, out: &mut Vec<u8>) {
        match request {
            Request::Get { keys, with_tokens } => {
                let names: Vec<_> = keys.iter().map(|&key| self.names.of(key)).collect();
                match self.protocol {
                    Protocol::Text => text::write_get(&names, *with_tokens, out),
                    Protocol::Meta => meta::write_get(&names, *with_tokens, out),
                    Protocol::Binary => binary::write_get(&names, out),
                }
            }
            &Request::Change(key, change) => {
                let name = self.names.of(key);
                let (value, flags) = match change {
                    Change::Set { content, .. } => value::spell(&name, content),
                    Change::Swap { piece, .. } | Change::Append(piece) => {
                        value::spell(&name, Content::Piece(piece))
                    }
                    Change::Increment(_) | Change::Touch { .. } | Change::Delete => (Vec::new(), 0),
                };
                let write = match self.protocol {
                    Protocol::Text => text::write_change,
                    Protocol::Meta => meta::write_change,
                    Protocol::Binary => binary::write_change,
                };
                write(&name, change, &value, flags, out);
            }
        }
    }

    fn read_reply(&mut self, request: &Request) -> Result<Reply, Failure> {
        let incoming = &mut self.incoming;
        match request {
            Request::Get { keys, .. } => {
                let names: Vec<_> = keys.iter().map(|&key| self.names.of(key)).collect();
                Ok(Reply::Values(match self.protocol {
                    Protocol::Text => text::read_values(incoming, &names)?,
                    Protocol::Meta => meta::read_values(incoming, &names)?,
                    Protocol::Binary => binary::read_values(incoming, &names)?,
                }))
            }
            &Request::Change(_, change) => Ok(Reply::Changed(match self.protocol {
                Protocol::Text => text::read_outcome(incoming, change)?,
                Protocol::Meta => meta::read_outcome(incoming, change)?,
                Protocol::Binary => binary::read_outcome(incoming, change)?,
            })),
        }
    }
}

struct Incoming(BufReader<TcpStream>);

impl Incoming {
    fn line(&mut self) -> Result<String, Failure> {
        let mut line = Vec::new();
        if self.0.by_ref().take(LINE_BYTES_MAX).read_until(b'\n', &mut line)? == 0 {
            return Err(Failure::Closed);
        }
        let text = line.strip_suffix(b"\r\n").and_then(|text| str::from_utf8(text).ok());
        text.map(str::to_owned).ok_or_else(|| unexpected(&line))
    }

    /// A value, without the line end that follows it.
    fn block(&mut self, bytes: usize) -> Result<Vec<u8>, Failure> {
        let value = self.bytes(bytes)?;
        let rest = self.line()?;
        if rest.is_empty() { Ok(value) } else { Err(unexpected(rest)) }
    }

    fn bytes(&mut self, count: usize) -> Result<Vec<u8>, Failure> {
        if count > VALUE_BYTES_MAX {
            return Err(unexpected(format!("a value of {count} bytes")));
        }
        let mut bytes = vec![0; count];
        match self.0.read_exact(&mut bytes) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(Failure::Closed),
            read => Ok(read.map(|()| bytes)?),
        }
    }
}

pub fn number<T: FromStr>(digits: impl AsRef<[u8]>) -> Option<T> {
    str::from_utf8(digits.as_ref()).ok()?.parse().ok()
}

fn unexpected(reply: impl AsRef<[u8]>) -> Failure {
    Failure::unexpected(reply.as_ref())
}

/// A command line, and the value that goes with it if there is one.
fn write_command(line: &str, value: &[u8], out: &mut Vec<u8>) {
    for part in [line.as_bytes(), value].into_iter().filter(|part| !part.is_empty()) {
        out.extend_from_slice(part);
        out.extend_from_slice(b"\r\n");
    }
}
