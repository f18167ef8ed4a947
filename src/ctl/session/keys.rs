//! Keys, and the list of a server's keys.

use std::time::{Duration, Instant};

use super::exchange::Session;
use crate::client::wire::{
    BINARY_KEY_BYTES_MAX, KEY_BYTES_MAX, WireKey, needs_base64, number, unexpected,
};
use crate::ctl::error::Error;
use crate::protocol::listing::percent_decoded;

/// memcached has one crawler, which also runs by itself, and no dump while its index grows.
const CRAWLER_PATIENCE: Duration = Duration::from_secs(120);
const CRAWLER_RETRY: Duration = Duration::from_millis(200);

/// Exactly the bytes that the operator or a dump named. Unlike an application's, it is never hashed.
#[derive(Clone)]
pub struct Key {
    pub(super) bytes: Vec<u8>,
    pub(super) is_base64: bool,
}

impl Key {
    pub fn new(bytes: &[u8]) -> Result<Self, Error> {
        if !(1..=KEY_BYTES_MAX).contains(&bytes.len()) {
            return Err(Error::Local(format!("a key has 1 to 250 bytes, not {}", bytes.len())));
        }
        let is_base64 = needs_base64(bytes);
        if is_base64 && bytes.len() > BINARY_KEY_BYTES_MAX {
            let limit = "a key with a space, a line break or a NUL has at most 186 bytes";
            return Err(Error::Local(limit.into()));
        }
        Ok(Self { bytes: bytes.into(), is_base64 })
    }
}

impl<'a> From<&'a Key> for WireKey<'a> {
    fn from(key: &'a Key) -> Self {
        Self { bytes: &key.bytes, is_base64: key.is_base64 }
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

impl Session {
    /// Takes the connection, because memcached hands it to another thread for the dump.
    pub fn list_keys(
        mut self,
        mut each: impl FnMut(Listed) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut line = self.start_dump()?;
        while line != b"END" {
            each(Listed::parse(&line).ok_or_else(|| unexpected(&line))?)?;
            line = self.line()?;
        }
        Ok(())
    }

    /// Returns the dump's first line.
    fn start_dump(&mut self) -> Result<Vec<u8>, Error> {
        let give_up_at = Instant::now() + CRAWLER_PATIENCE;
        loop {
            // On memcached `all` walks the LRU lists, and misses items that move meanwhile.
            self.send(b"lru_crawler metadump hash\r\n")?;
            let mut line = self.line()?;
            if line == b"OK" {
                line = self.line()?;
            }
            if !line.starts_with(b"BUSY") && !line.starts_with(b"ERROR locked") {
                return Ok(line);
            }
            if Instant::now() > give_up_at {
                return Err(Error::Refused(unexpected(&line).to_string()));
            }
            std::thread::sleep(CRAWLER_RETRY);
        }
    }
}
