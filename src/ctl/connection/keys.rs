//! Keys on the wire, and the list of a server's keys.

use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};

use super::{Connection, answered, is_word, number, unexpected};
use crate::ctl::error::Error;

const KEY_BYTES_MAX: usize = 250;
/// memcached has one crawler, which also runs by itself, and no dump while its index grows.
const CRAWLER_PATIENCE: Duration = Duration::from_secs(120);
const CRAWLER_RETRY: Duration = Duration::from_millis(200);

#[derive(Clone)]
pub struct Key {
    pub(super) word: Vec<u8>,
    pub(super) is_base64: bool,
}

impl Key {
    pub fn new(bytes: &[u8]) -> Result<Self, Error> {
        if !(1..=KEY_BYTES_MAX).contains(&bytes.len()) {
            return Err(Error::Local(format!("a key has 1 to 250 bytes, not {}", bytes.len())));
        }
        let plain = Self { word: bytes.into(), is_base64: false };
        let key = if is_word(bytes) { plain } else { plain.in_base64() };
        if key.word.len() > KEY_BYTES_MAX {
            let limit = "a key with a space, a line break or a NUL has at most 186 bytes";
            return Err(Error::Local(limit.into()));
        }
        Ok(key)
    }

    pub(super) fn in_base64(self) -> Self {
        match self.is_base64 {
            true => self,
            false => Self { word: BASE64_STANDARD.encode(self.word).into(), is_base64: true },
        }
    }

    /// A meta command's line.
    pub(super) fn line(&self, command: &str, arguments: &str) -> Vec<u8> {
        let ending = if self.is_base64 { " b\r\n" } else { "\r\n" };
        [command.as_bytes(), b" ", &self.word, arguments.as_bytes(), ending.as_bytes()].concat()
    }
}

/// One line of `lru_crawler metadump`.
pub struct Listed {
    pub key: Vec<u8>,
    pub fetched: bool,
    pub accessed_at_unix: u64,
    pub size_bytes: u32,
}

impl Listed {
    fn parse(line: &[u8]) -> Option<Self> {
        let field = |name: &[u8]| {
            line.split(|&byte| byte == b' ').find_map(|field| field.strip_prefix(name))
        };
        Some(Self {
            key: Some(percent_decoded(field(b"key=")?)).filter(|key| key.len() <= KEY_BYTES_MAX)?,
            fetched: field(b"fetch=") == Some(b"yes"),
            accessed_at_unix: field(b"la=").and_then(number).unwrap_or(0),
            size_bytes: field(b"size=").and_then(number).unwrap_or(0),
        })
    }
}

impl Connection {
    /// Takes the connection, because memcached hands it to another thread for the dump.
    pub fn list_keys(
        mut self,
        mut each: impl FnMut(Listed) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut line = self.start_dump()?;
        while line != b"END" {
            each(Listed::parse(&line).ok_or_else(|| unexpected(&line))?)?;
            self.restart_timeout();
            line = self.read_line()?;
        }
        Ok(())
    }

    /// Returns the dump's first line.
    fn start_dump(&mut self) -> Result<Vec<u8>, Error> {
        let give_up_at = Instant::now() + CRAWLER_PATIENCE;
        loop {
            // On memcached `all` walks the LRU lists, and misses items that move meanwhile.
            let mut line = self.ask(b"lru_crawler metadump hash\r\n")?;
            if line == b"OK" {
                line = self.read_line()?;
            }
            if !line.starts_with(b"BUSY") && !line.starts_with(b"ERROR locked") {
                return Ok(line);
            }
            if Instant::now() > give_up_at {
                return Err(Error::Refused(answered(&line)));
            }
            std::thread::sleep(CRAWLER_RETRY);
        }
    }
}

pub fn percent_decoded(mut text: &[u8]) -> Vec<u8> {
    let digit = |byte: u8| char::from(byte).to_digit(16);
    let mut bytes = Vec::with_capacity(text.len());
    while let [first, rest @ ..] = text {
        if let [b'%', high, low, after @ ..] = text
            && let (Some(high), Some(low)) = (digit(*high), digit(*low))
        {
            bytes.push((high * 16 + low) as u8);
            text = after;
        } else {
            bytes.push(*first);
            text = rest;
        }
    }
    bytes
}
