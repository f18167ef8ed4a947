//! A blocking text connection, for the few commands around a load.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::time::{Duration, Instant};

use super::connect::Link;
use crate::bench::error::Quoted;
use crate::bench::login;

const MAX_LINE_BYTES: u64 = 4096;
const MAX_STATS: usize = 100_000;
const LISTING_LIMIT: Duration = Duration::from_secs(120);

pub struct Control(BufReader<Link>);

impl Control {
    pub fn new(link: Link) -> Self {
        Self(BufReader::new(link))
    }

    pub fn into_link(self) -> Link {
        self.0.into_inner()
    }

    /// Sends `commands`, and reads one line, which must start with `expected`. Returns the rest.
    pub fn ask(&mut self, commands: &[u8], expected: &str) -> io::Result<String> {
        self.send(commands)?;
        let line = self.line()?;
        line.strip_prefix(expected).map(str::to_owned).ok_or_else(|| unexpected(&line))
    }

    /// The answer to `version`, escaped.
    pub fn version(&mut self) -> io::Result<String> {
        Ok(self.ask(b"version\r\n", "VERSION ")?.as_bytes().escape_ascii().to_string())
    }

    /// The answer to a `stats` command, which is empty if the server does not know it.
    pub fn stats(&mut self, command: &str) -> io::Result<BTreeMap<String, String>> {
        let mut stats = BTreeMap::new();
        let listed = self.list(command, "STAT ", |line| {
            if let Some((name, value)) = line.split_once(' ').filter(|_| stats.len() < MAX_STATS) {
                stats.insert(name.to_owned(), value.to_owned());
            }
        });
        match listed {
            Err(error) if error.kind() != ErrorKind::Unsupported => Err(error),
            _ => Ok(stats),
        }
    }

    /// Sends `command`, and passes on each line before `END` without its `prefix`.
    pub fn list(
        &mut self,
        command: &str,
        prefix: &str,
        mut each: impl FnMut(&str),
    ) -> io::Result<()> {
        self.send(format!("{command}\r\n").as_bytes())?;
        let deadline = Instant::now() + LISTING_LIMIT;
        while Instant::now() < deadline {
            match self.line()?.as_str() {
                "END" => return Ok(()),
                "ERROR" => return Err(ErrorKind::Unsupported.into()),
                line => each(line.strip_prefix(prefix).ok_or_else(|| unexpected(line))?),
            }
        }
        Err(ErrorKind::TimedOut.into())
    }

    fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.get_mut().write_all(bytes).and_then(|()| self.0.get_mut().flush())
    }

    fn line(&mut self) -> io::Result<String> {
        let mut line = Vec::new();
        match self.0.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut line) {
            Ok(0) => Err(io::Error::other("the server closed the connection")),
            Ok(_) => Ok(String::from_utf8_lossy(line.trim_ascii_end()).into_owned()),
            Err(error) if error.kind() == ErrorKind::WouldBlock => Err(ErrorKind::TimedOut.into()),
            Err(error) => Err(error),
        }
    }
}

fn unexpected(line: &str) -> io::Error {
    match login::is_wanted_by(line.as_bytes()) {
        true => io::Error::other(login::WANTED),
        false => io::Error::other(format!("it said {}", Quoted::new(line.as_bytes()))),
    }
}
