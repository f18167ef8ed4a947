//! Commands about the server rather than one key, and their answers in either protocol.

use std::fmt::Display;
use std::io::Write;

use super::binary::header::Tag;
use super::binary::reply;
use super::invalidation::Invalidation;
use super::time::Expiry;
use crate::config::FlashKnob;

/// Older discovery clients get the list of nodes under this key.
pub const NODES_KEY: &[u8] = b"AmazonElastiCache:cluster";

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Admin {
    FlushAll(Option<Expiry>),
    Invalidate(Invalidation),
    /// On every node of the fleet.
    InvalidateFleet(Invalidation),
    /// `config get cluster`
    ListNodes,
    /// For a session's token.
    Position,
    Verbosity(u32),
    Stats(StatsPage),
    ResetStats,
    /// Turns the counting by key prefix on or off.
    Detail(bool),
    Dump(Dump),
    /// A mask of [`watch`] bits.
    Watch(u8),
    Changes {
        wait_millis: u32,
    },
    LimitMemory {
        mebibytes: u32,
    },
    ShutDown {
        is_graceful: bool,
        is_well_formed: bool,
    },
    RefreshCertificates,
    /// `extstore`. An error names a setting that corecache lacks.
    TuneFlash(Result<(FlashKnob, u32), &'static str>),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum StatsPage {
    General,
    Settings,
    Slabs,
    Items,
    Sizes,
    Connections,
    Shards,
    Latency,
    HotKeys,
    MissCurve,
    Tenants,
    Cluster,
    Regions,
    Detail,
    Flash,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Dump {
    pub format: DumpFormat,
    /// One bit for each slab id.
    pub bands: u64,
    pub items_max: u64,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum DumpFormat {
    /// `stats cachedump`
    Items,
    /// `lru_crawler metadump`
    Metadata,
    /// `lru_crawler mgdump`
    Requests,
}

pub mod watch {
    pub const FETCHERS: u8 = 1;
    pub const MUTATIONS: u8 = 2;
    pub const EVICTIONS: u8 = 4;
    pub const DELETIONS: u8 = 8;
    pub const CONNECTIONS: u8 = 16;
}

/// How to answer an [`Admin`] command or a login.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Voice {
    Text { noreply: bool },
    Binary(Tag),
}

impl Voice {
    /// `line` is the text protocol's wording. A binary reply follows from its opcode.
    pub fn answer(self, succeeded: bool, line: &str) -> Vec<u8> {
        let mut out = Vec::new();
        match self {
            Self::Text { noreply: true } => {}
            Self::Text { noreply: false } => out.extend([line.as_bytes(), b"\r\n"].concat()),
            Self::Binary(tag) => reply::admin(&mut out, tag, succeeded),
        }
        out
    }

    /// For a reason that is not the client's.
    pub fn fail(self, cause: impl Display) -> Vec<u8> {
        let mut out = self.answer(false, &format!("SERVER_ERROR {cause}"));
        if let Self::Binary(tag) = self {
            out.clear();
            reply::push_fixed(&mut out, tag, Err(reply::Failure::Temporary));
        }
        out
    }

    pub fn stat(self, out: &mut Vec<u8>, name: impl Display, value: impl Display) {
        match self {
            // Writing to a `Vec` cannot fail.
            Self::Text { .. } => drop(write!(out, "STAT {name} {value}\r\n")),
            Self::Binary(tag) => {
                reply::stat(out, tag, &name.to_string(), value.to_string().as_bytes())
            }
        }
    }

    /// The answer to [`Admin::ListNodes`].
    pub fn nodes(self, out: &mut Vec<u8>, list: &str) {
        match self {
            Self::Text { .. } => {
                let text = format!("CONFIG cluster 0 {}\r\n{list}\r\nEND", list.len());
                out.extend(self.answer(true, &text));
            }
            Self::Binary(tag) => reply::value(out, tag, list.as_bytes()),
        }
    }

    /// A page that is whole lines of text, with its end.
    pub fn lines(self, out: &mut Vec<u8>, text: &[u8]) {
        match self {
            Self::Text { .. } => out.extend_from_slice(text),
            Self::Binary(tag) => reply::stat(out, tag, "detailed", &[text, b"END\r\n"].concat()),
        }
    }
}
