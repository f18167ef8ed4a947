//! A blocking client for the few commands that the tool sends.

mod address;
mod items;
mod keys;
mod stream;

use std::io::{BufRead, BufReader, Read, Write};
use std::sync::Arc;
use std::time::Duration;

pub use address::Address;
pub use items::{Added, Expiry, Item, VALUE_BYTES_MAX};
pub use keys::{Key, Listed, percent_decoded};
use stream::Stream;
pub use stream::{Pem, tls_settings};

use super::error::Error;
use super::output::escaped;
use super::page::Page;

const LINE_BYTES_MAX: u64 = 8 << 10;
/// Room for `stats conns` on a server with 200,000 connections.
const PAGE_BYTES_MAX: usize = 32 << 20;
const QUOTED_BYTES_MAX: usize = 200;

/// A server, and all that it takes to reach it.
#[derive(Clone)]
pub struct Endpoint {
    pub address: Address,
    pub tls: Option<Arc<rustls::ClientConfig>>,
    pub tls_name: Option<String>,
    pub login: Option<Login>,
    pub timeout: Duration,
}

/// `user password`
#[derive(Clone)]
pub struct Login(Vec<u8>);

impl Login {
    pub fn new(user: &str, password: &[u8]) -> Result<Self, Error> {
        if !is_word(user.as_bytes()) {
            return Err(Error::Local("a user's name has 1 to 255 bytes and no spaces".into()));
        }
        if !(1..=255).contains(&password.len()) {
            return Err(Error::Local("a password has 1 to 255 bytes".into()));
        }
        Ok(Self([user.as_bytes(), password].join(&b' ')))
    }
}

/// Whether `word` stays one argument in a command line.
pub fn is_word(word: &[u8]) -> bool {
    (1..=255).contains(&word.len()) && !word.iter().any(|byte| b" \r\n\0".contains(byte))
}

/// After any error but [`Error::Refused`] it may be out of step, and must be dropped.
pub struct Connection {
    stream: BufReader<Stream>,
}

impl Connection {
    pub fn open(endpoint: &Endpoint) -> Result<Self, Error> {
        let mut connection = Self { stream: BufReader::new(Stream::open(endpoint)?) };
        // A login is a `set`. A server that wants none would store the password for all to read.
        let greeting = connection.ask(b"version\r\n")?;
        match (&greeting[..], &endpoint.login) {
            (b"CLIENT_ERROR unauthenticated", Some(login)) => connection.log_in(login)?,
            (b"CLIENT_ERROR unauthenticated", None) => {
                return Err(Error::Refused("the server wants a login: give --user".into()));
            }
            _ if greeting.starts_with(b"VERSION ") => {}
            _ => return Err(Error::Unreachable(answered(&greeting))),
        }
        Ok(connection)
    }

    fn log_in(&mut self, Login(token): &Login) -> Result<(), Error> {
        let line = format!("set auth 0 0 {}\r\n", token.len());
        match &self.ask(&[line.as_bytes(), token, b"\r\n"].concat())?[..] {
            b"STORED" => Ok(()),
            _ => Err(Error::Refused("the server refused the user or the password".into())),
        }
    }

    /// `page` is empty for the general statistics.
    pub fn stats(&mut self, page: &[&[u8]]) -> Result<Page, Error> {
        let mut line = self.ask(&command_line("stats", page))?;
        let (mut stats, mut bytes) = (Vec::new(), 0);
        // `stats reset` and `stats detail on` answer with one word.
        while !matches!(&line[..], b"END" | b"RESET" | b"OK") {
            let text = String::from_utf8_lossy(&line);
            let (name, value) = match text.split_once(' ') {
                Some(("STAT" | "ITEM" | "PREFIX", rest)) => {
                    rest.split_once(' ').unwrap_or((rest, ""))
                }
                _ if line == b"ERROR" => {
                    return Err(Error::Refused("the server has no such page".into()));
                }
                _ => return Err(unexpected(&line)),
            };
            stats.push((name.to_owned(), value.to_owned()));
            bytes += line.len();
            if bytes > PAGE_BYTES_MAX {
                return Err(Error::Unreachable("the statistics run past 32 MiB".into()));
            }
            line = self.read_line()?;
        }
        Ok(Page(stats))
    }

    /// An empty page from a server that lacks it, or keeps it from this user.
    pub fn stats_if_offered(&mut self, page: &str) -> Result<Page, Error> {
        match self.stats(&[page.as_bytes()]) {
            Err(Error::Refused(_)) => Ok(Page::default()),
            result => result,
        }
    }

    /// `command` is `flush_prefix` or `flush_tag`.
    pub fn flush(&mut self, command: &str, word: &[u8]) -> Result<(), Error> {
        match &self.ask(&command_line(command, &[word]))?[..] {
            b"OK" => Ok(()),
            b"ERROR" => {
                Err(Error::Refused(format!("the server lacks {command}, as memcached does")))
            }
            other => Err(unexpected(other)),
        }
    }

    fn ask(&mut self, request: &[u8]) -> Result<Vec<u8>, Error> {
        self.send(request)?;
        self.read_line()
    }

    fn send(&mut self, request: &[u8]) -> Result<(), Error> {
        self.restart_timeout();
        let stream = self.stream.get_mut();
        stream.write_all(request).and_then(|()| stream.flush()).map_err(stream::failure)
    }

    fn restart_timeout(&mut self) {
        self.stream.get_mut().restart_timeout();
    }

    fn read_line(&mut self) -> Result<Vec<u8>, Error> {
        let mut line = Vec::new();
        let mut bounded = self.stream.by_ref().take(LINE_BYTES_MAX);
        bounded.read_until(b'\n', &mut line).map_err(stream::failure)?;
        if line.pop_if(|last| *last == b'\n').is_none() {
            return Err(match bounded.limit() {
                0 => Error::Unreachable("the server sent a line of over 8 KiB".into()),
                _ => stream::closed(),
            });
        }
        line.pop_if(|last| *last == b'\r');
        Ok(line)
    }

    /// Memory grows with what arrives, not with what the server announces.
    fn read_block(&mut self, bytes: u64) -> Result<Vec<u8>, Error> {
        let mut block = Vec::new();
        self.stream.by_ref().take(bytes).read_to_end(&mut block).map_err(stream::failure)?;
        if !self.read_line()?.is_empty() {
            return Err(Error::Unreachable("a value is longer than the server said".into()));
        }
        Ok(block)
    }
}

fn command_line(command: &str, words: &[&[u8]]) -> Vec<u8> {
    let mut line = [&[command.as_bytes()], words].concat().join(&b' ');
    line.extend(b"\r\n");
    line
}

fn unexpected(line: &[u8]) -> Error {
    match line.split(|&byte| byte == b' ').next() {
        Some(b"ERROR" | b"CLIENT_ERROR" | b"SERVER_ERROR") => Error::Refused(answered(line)),
        _ => Error::Unreachable(answered(line)),
    }
}

fn answered(line: &[u8]) -> String {
    format!("the server answered \"{}\"", escaped(&line[..line.len().min(QUOTED_BYTES_MAX)]))
}

fn number<T: std::str::FromStr>(digits: &[u8]) -> Option<T> {
    str::from_utf8(digits).ok()?.parse().ok()
}
