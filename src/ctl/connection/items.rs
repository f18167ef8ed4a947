//! Reading and writing items.

use super::{Connection, Key, number, unexpected};
use crate::ctl::error::Error;

/// The largest `-I`.
pub const VALUE_BYTES_MAX: u64 = 1 << 30;
const RELATIVE_SECS_MAX: u64 = 30 * 24 * 3600;

pub struct Item {
    pub key: Key,
    pub value: Vec<u8>,
    pub flags: u32,
    /// `None` if it never expires.
    pub ttl_secs: Option<u64>,
    /// Invalidated, or an empty stand-in for a value that a client is computing.
    pub is_stale: bool,
}

/// An expiry as the protocol states it.
#[derive(Clone, Copy)]
pub struct Expiry(u64);

impl Expiry {
    pub const NEVER: Self = Self(0);

    /// Beyond 30 days the protocol wants a Unix time, by the server's clock and in 31 bits.
    pub fn after(secs: u64, server_unix_secs: u64) -> Self {
        match secs {
            ..=RELATIVE_SECS_MAX => Self(secs),
            _ => Self(server_unix_secs.saturating_add(secs).min(i32::MAX as u64)),
        }
    }
}

pub enum Added {
    Stored,
    AlreadyThere,
    /// Too large, or no memory.
    Refused,
}

impl Connection {
    /// Passes on each key's item as it arrives, without counting as an access. All requests go out
    /// before a reply is read, so they must be few enough for the socket's buffer.
    pub fn peek(
        &mut self,
        keys: &[Key],
        mut each: impl FnMut(Option<Item>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        // `k` tells if a plain key was stored in base64. For others it could echo a line break.
        let flags = |key: &Key| if key.is_base64 { " u v f t c" } else { " u v f t c k" };
        self.send(&keys.iter().flat_map(|key| key.line("mg", flags(key))).collect::<Vec<_>>())?;
        let mut leases = Vec::new();
        for key in keys {
            self.restart_timeout();
            each(self.read_item(key, &mut leases)?)?;
        }
        // The first reader of a stale item wins the duty to refresh it. Hand that on to the next.
        for (key, cas) in leases {
            self.ask(&key.line("md", &format!(" I C{cas}")))?;
        }
        Ok(())
    }

    fn read_item(
        &mut self,
        key: &Key,
        leases: &mut Vec<(Key, u64)>,
    ) -> Result<Option<Item>, Error> {
        let line = self.read_line()?;
        let words: Vec<_> = line.split(|&byte| byte == b' ').collect();
        let (length, flags) = match &words[..] {
            [b"EN", ..] => return Ok(None),
            [b"VA", length, flags @ ..] => (length, flags),
            _ => return Err(unexpected(&line)),
        };
        let flag = |letter: u8| flags.iter().find_map(|word| word.strip_prefix(&[letter]));
        let (Some(length @ ..=VALUE_BYTES_MAX), Some(client_flags), Some(ttl)) =
            (number(length), flag(b'f').and_then(number), flag(b't').and_then(number::<i64>))
        else {
            return Err(unexpected(&line));
        };
        if let (Some(_), Some(cas)) = (flag(b'W'), flag(b'c').and_then(number)) {
            leases.push((key.clone(), cas));
        }
        Ok(Some(Item {
            key: if flag(b'b').is_some() { key.clone().in_base64() } else { key.clone() },
            value: self.read_block(length)?,
            flags: client_flags,
            ttl_secs: ttl.try_into().ok(),
            is_stale: flag(b'X').is_some() || flag(b'Z').is_some() && length == 0,
        }))
    }

    pub fn set(
        &mut self,
        key: &Key,
        value: &[u8],
        flags: u32,
        Expiry(expiry): Expiry,
        tags: &[String],
    ) -> Result<(), Error> {
        let mut arguments = format!(" {} F{flags} T{expiry}", value.len());
        if !tags.is_empty() {
            arguments += &format!(" G{}", tags.join(","));
        }
        match &self.ask(&[&key.line("ms", &arguments), value, b"\r\n"].concat())?[..] {
            [b'H', b'D', ..] => Ok(()),
            other => Err(unexpected(other)),
        }
    }

    /// Returns whether the key was there.
    pub fn delete(&mut self, key: &Key) -> Result<bool, Error> {
        match &self.ask(&key.line("md", ""))?[..] {
            [b'H', b'D', ..] => Ok(true),
            [b'N', b'F', ..] => Ok(false),
            other => Err(unexpected(other)),
        }
    }

    /// Stores `item` unless its key is taken. [`Self::finish_add`] reads the outcome. Returns false,
    /// with nothing sent, for an item that may be too large: a failed `ms` deletes the present value.
    pub fn start_add(
        &mut self,
        item: &Item,
        Expiry(expiry): Expiry,
        item_bytes_max: u64,
    ) -> Result<bool, Error> {
        const HEADER_BYTES_MAX: usize = 80;
        let (Item { key, value, flags, .. }, length) = (item, item.value.len());
        let line = if !key.is_base64 {
            key.line("add", &format!(" {flags} {expiry} {length}"))
        } else if (HEADER_BYTES_MAX + key.word.len() + length) as u64 <= item_bytes_max {
            key.line("ms", &format!(" {length} ME F{flags} T{expiry}"))
        } else {
            return Ok(false);
        };
        self.send(&[&line[..], value, b"\r\n"].concat()).map(|()| true)
    }

    pub fn finish_add(&mut self) -> Result<Added, Error> {
        self.restart_timeout();
        let line = self.read_line()?;
        match line.split(|&byte| byte == b' ').next() {
            Some(b"STORED" | b"HD") => Ok(Added::Stored),
            Some(b"NOT_STORED" | b"NS") => Ok(Added::AlreadyThere),
            Some(b"SERVER_ERROR") => Ok(Added::Refused),
            _ => Err(unexpected(&line)),
        }
    }
}
