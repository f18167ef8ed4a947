//! The lines of the change feed, and the prefixes that a connection subscribes to.
//!
//! Keys and prefixes have `%XX` for `%`, a space and control bytes. A key starts with a prefix exactly
//! if that holds for their escaped forms, so lines are matched as they are.

use std::io::Write;
use std::sync::Arc;

use super::invalidation::Invalidation;
use super::limits::KEY_BYTES_MAX;
use super::listing::percent_decoded;
use super::op::{Get, Op, PutMode, Status};
use super::words::Words;

const PREFIXES_MAX: usize = 16;
pub const WAIT_MILLIS_MAX: u32 = 10_000;
pub const FLUSH_ALL: &[u8] = b"flush_all\r\n";
/// In place of the lines that a subscriber has missed.
pub const RESET: &[u8] = b"reset\r\n";

/// The first word of the line that tells of a request, with its space. `None` if nothing has changed.
///
/// A write that finds no item is told too: a subscriber may still have a copy of one that was evicted.
#[inline]
pub fn verb(op: &Op, status: Status) -> Option<&'static [u8]> {
    use Status::*;
    Some(match (op, status) {
        (Op::Get(_), Created) => b"set ",
        (Op::Get(Get { touch: None, .. }) | Op::Inspect, _) | (_, CasMismatch | NotANumber) => {
            return None;
        }
        (Op::Put(put), NotStored) if put.mode == PutMode::Add => return None,
        (Op::Delete(delete), _) if delete.invalidate => b"stale ",
        (Op::Delete(_), _) => b"delete ",
        (Op::Put(put), Done) if matches!(put.mode, PutMode::Append | PutMode::Prepend) => {
            b"append "
        }
        (Op::Put(_), Done | Created) => b"set ",
        (Op::Count(_), Done | Created) => b"count ",
        (Op::Get(_), Done) => b"touch ",
        _ => b"gone ",
    })
}

pub fn push_flush(out: &mut Vec<u8>, Invalidation { hash, prefix_bytes }: Invalidation) {
    // Writing to a `Vec` cannot fail.
    let _ = match prefix_bytes {
        0 => write!(out, "flush_tag {hash:016x}\r\n"),
        _ => write!(out, "flush_prefix {prefix_bytes} {hash:016x}\r\n"),
    };
}

#[inline]
pub fn push_escaped(out: &mut Vec<u8>, key: &[u8]) {
    let is_odd = |byte: u8| (byte <= b' ') | (byte == b'%') | (byte == 0x7f);
    if !key.iter().fold(false, |any, &byte| any | is_odd(byte)) {
        return out.extend_from_slice(key);
    }
    for &byte in key {
        if is_odd(byte) { _ = write!(out, "%{byte:02X}") } else { out.push(byte) }
    }
}

/// Escaped and sorted. None of them starts with another.
#[derive(Debug, Clone, PartialEq, Default)]
pub struct Prefixes(Vec<Arc<[u8]>>);

impl Prefixes {
    /// The arguments of `subscribe`. Without any, all keys match. An error is the line to answer.
    pub fn parse(arguments: &[u8]) -> Result<Self, &'static str> {
        let mut prefixes = Vec::new();
        for prefix in Words(arguments).map(percent_decoded) {
            if prefix.len() > KEY_BYTES_MAX {
                return Err("CLIENT_ERROR a prefix has at most 250 bytes");
            } else if prefixes.len() == PREFIXES_MAX {
                return Err("CLIENT_ERROR a subscription has at most 16 prefixes");
            }
            let mut escaped = Vec::new();
            push_escaped(&mut escaped, &prefix);
            prefixes.push(escaped.into());
        }
        Ok(Self::of(if prefixes.is_empty() { vec![Arc::default()] } else { prefixes }))
    }

    pub fn union<'a>(all: impl Iterator<Item = &'a Self>) -> Self {
        Self::of(all.flat_map(|it| it.0.iter().cloned()).collect())
    }

    fn of(mut prefixes: Vec<Arc<[u8]>>) -> Self {
        // It merges sorted runs in one pass.
        prefixes.sort();
        prefixes.dedup_by(|later, earlier| later.starts_with(earlier));
        Self(prefixes)
    }

    #[inline]
    pub fn covers(&self, escaped_key: &[u8]) -> bool {
        match &self.0[..] {
            [only] => only.is_empty() || escaped_key.starts_with(only),
            all => {
                let before = &all[..all.partition_point(|it| **it <= *escaped_key)];
                before.last().is_some_and(|it| escaped_key.starts_with(it))
            }
        }
    }

    /// Every subscriber gets every flush, whose keys the server does not know.
    pub fn wants(&self, line: &[u8]) -> bool {
        let key = || Words(&line[..line.len() - 2]).nth(1).unwrap_or_default();
        line.starts_with(b"flush_") || self.covers(key())
    }
}

#[test]
fn prefixes_match_whichever_way_they_are_spelt() {
    let prefixes = Prefixes::parse(b"b:long a%20 b: %63% b%3a").unwrap();
    assert_eq!(prefixes, Prefixes::parse(b"c%25 b: a%20").unwrap());
    let covers = |key: &str| {
        let mut escaped = Vec::new();
        push_escaped(&mut escaped, key.as_bytes());
        prefixes.covers(&escaped)
    };
    assert_eq!(["a b", "b:", "b:m", "c%1"].map(covers), [true; 4]);
    assert_eq!(["a", "a%20", "a!", "b", "c", "d"].map(covers), [false; 6]);
}
