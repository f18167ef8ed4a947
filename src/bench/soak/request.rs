//! What the soak asks and hears, whatever the protocol.

use std::fmt;

#[derive(Clone, Copy, PartialEq)]
pub enum Key {
    /// Used by one client only, which therefore knows what it must hold.
    Own(usize),
    /// Read by all clients.
    Hot,
}

/// Spells one client's keys.
#[derive(Clone, Copy)]
pub struct Names {
    /// Keeps the keys apart from those that an earlier run left in the server.
    pub run: u32,
    pub client: u32,
}

impl Names {
    pub fn of(self, key: Key) -> String {
        match key {
            Key::Own(number) => format!("soak:{:x}:{}:{number}", self.run, self.client),
            Key::Hot => format!("soak:{:x}:hot", self.run),
        }
    }
}

pub enum Request {
    Get { keys: Vec<Key>, with_tokens: bool },
    Change(Key, Change),
}

#[derive(Clone, Copy)]
pub enum Change {
    /// A `quiet` one gets no reply.
    Set {
        content: Content,
        ttl_s: u32,
        quiet: bool,
    },
    Swap {
        piece: Piece,
        token: Token,
    },
    Append(Piece),
    Increment(u64),
    Touch {
        ttl_s: u32,
    },
    Delete,
}

#[derive(Clone, Copy)]
pub enum Content {
    Piece(Piece),
    Number(u64),
}

/// The bytes of one write. A client never uses a version twice.
#[derive(Clone, Copy)]
pub struct Piece {
    pub version: u64,
    pub bytes: u32,
}

/// A CAS token, and how many writes its key had seen when it was read.
#[derive(Clone, Copy)]
pub struct Token {
    pub cas: u64,
    pub writes: u64,
}

impl Request {
    /// A multiget counts once for each key.
    pub fn operations(&self) -> u64 {
        match self {
            Self::Get { keys, .. } => keys.len() as u64,
            Self::Change(..) => 1,
        }
    }
}

pub enum Reply {
    /// One for each key asked.
    Values(Vec<Option<Hit>>),
    Changed(Outcome),
}

pub struct Hit {
    pub value: Vec<u8>,
    pub flags: u32,
    pub cas: Option<u64>,
}

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Outcome {
    Done,
    Number(u64),
    Missing,
    TokenOutdated,
    /// Nothing was stored, for want of memory or of an item to append to.
    Declined,
}

/// The ways in which a reply can break the promise that a cache forgets but never lies.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Debug, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Wrong {
    /// Bytes or flags that were never written to this key.
    Torn,
    /// A value or token that was since overwritten.
    Stale,
    /// An item that was deleted, or had already missed.
    Deleted,
    Expired,
}

impl Wrong {
    pub const ALL: [Self; 4] = [Self::Torn, Self::Stale, Self::Deleted, Self::Expired];
}

impl fmt::Display for Wrong {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Torn => "torn",
            Self::Stale => "stale",
            Self::Deleted => "deleted",
            Self::Expired => "expired",
        })
    }
}
