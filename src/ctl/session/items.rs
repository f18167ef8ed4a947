//! Reading and writing items.

use super::exchange::Session;
use super::keys::Key;
use crate::client::Raw;
use crate::client::wire::{Command, Condition, Expiry, ITEM_BYTES_SURE, Verb};
use crate::ctl::error::Error;

pub struct Item {
    pub key: Key,
    pub value: Raw,
    /// `None` if it never expires.
    pub ttl_secs: Option<u64>,
    /// Invalidated, or an empty stand-in for a value that a client is computing.
    pub is_stale: bool,
}

pub enum Added {
    Stored,
    AlreadyThere,
    /// Too large, or no memory.
    Refused,
}

impl Session {
    /// Passes on each key's item as it arrives, without counting as an access. All requests go out
    /// before a reply is read, so they must be few enough for the socket's buffer.
    pub fn peek(
        &mut self,
        keys: &[Key],
        mut each: impl FnMut(Option<Item>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        // `k` tells if a plain key was stored in base64. For others it could echo a line break.
        let get = |key: &Key| Command::get(key, if key.is_base64 { " u" } else { " u k" }).bytes;
        self.send(&keys.iter().flat_map(get).collect::<Vec<_>>())?;
        let mut leases = Vec::new();
        for key in keys {
            let reply = self.reply(Verb::Get)?;
            leases.extend(reply.has_won.then(|| Command::pass_lease_on(key, reply.token)));
            each(reply.is_done().then(|| Item {
                key: Key { is_base64: key.is_base64 || reply.has_base64_key, ..key.clone() },
                is_stale: !reply.is_hit(),
                ttl_secs: reply.ttl_secs,
                value: reply.value,
            }))?;
        }
        leases.iter().try_for_each(|command| self.ask(command).map(drop))
    }

    pub fn set(&mut self, key: &Key, value: &Raw, life: (Expiry, &[String])) -> Result<(), Error> {
        match self.ask(&Command::store(key, value, life, Condition::Always))?.is_done() {
            true => Ok(()),
            false => Err(Error::Refused("the server did not store the value".into())),
        }
    }

    /// Returns whether the key was there.
    pub fn delete(&mut self, key: &Key) -> Result<bool, Error> {
        Ok(self.ask(&Command::delete(key, Condition::Always))?.is_done())
    }

    /// Stores `item` unless its key is taken. [`Self::finish_add`] reads the outcome. Returns false,
    /// with nothing sent, for an item that may be too large: a failed `ms` deletes the present value.
    pub fn start_add(
        &mut self,
        Item { key, value, .. }: &Item,
        expiry: Expiry,
        item_bytes_max: u64,
    ) -> Result<bool, Error> {
        const HEADER_BYTES_MAX: usize = 80;
        let command = if !key.is_base64 {
            Command::text_add(&key.bytes, value, expiry)
        } else if (HEADER_BYTES_MAX + key.bytes.len() + value.bytes.len()) as u64 <= item_bytes_max
        {
            Command::store(key, value, (expiry, &[]), Condition::Absent)
        } else {
            return Ok(false);
        };
        self.send(&command.bytes).map(|()| true)
    }

    /// For a server that does not tell its limit: a size that it takes, within a factor of two.
    pub fn item_bytes_taken(&mut self, mut bytes: u64) -> Result<u64, Error> {
        while bytes > ITEM_BYTES_SURE as u64 {
            self.send(&Command::try_size(bytes as usize).bytes)?;
            if !matches!(self.finish_add()?, Added::Refused) {
                break;
            }
            bytes /= 2;
        }
        Ok(bytes)
    }

    pub fn finish_add(&mut self) -> Result<Added, Error> {
        match self.reply(Verb::Store) {
            Ok(reply) => Ok(if reply.is_done() { Added::Stored } else { Added::AlreadyThere }),
            Err(Error::Refused(_))
                if self.connection.incoming.last_line().starts_with(b"SERVER_ERROR") =>
            {
                Ok(Added::Refused)
            }
            Err(error) => Err(error),
        }
    }
}
