//! The lines of the change feed, and what each does to the copies.

use std::io::Write;
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;

use super::copies::{Copies, Copy};
use super::hearing::Hearing;
use crate::client::wire::number;

pub fn subscribe_line(prefixes: &[Vec<u8>]) -> Vec<u8> {
    let mut line = b"subscribe".to_vec();
    // Without arguments it takes all keys.
    for prefix in prefixes.iter().filter(|_| !prefixes.contains(&Vec::new())) {
        line.push(b' ');
        for &byte in prefix {
            let is_plain = byte.is_ascii_graphic() && byte != b'%';
            if is_plain { line.push(byte) } else { _ = write!(line, "%{byte:02X}") }
        }
    }
    [&line[..], b"\r\n"].concat()
}

/// Returns a hot copy, with its key, if the item has a new value. Any line that is not known to concern
/// one key, or none of `prefixes`, voids all copies from its node.
pub fn apply(
    line: &[u8],
    prefixes: &[Vec<u8>],
    (copies, hearing): (&Copies, &Hearing),
) -> Option<(Vec<u8>, Arc<Copy>)> {
    let mut words = line.split(|&byte| byte == b' ');
    match (words.next()?, words.next().and_then(unescaped), words.next()) {
        (b"set" | b"append" | b"count" | b"touch", Some(key), _) => {
            copies.barred.remove(&key[..]);
            let copy = copies.forget(&key).filter(|it| it.is_hot())?;
            return Some((key, copy));
        }
        (b"delete" | b"stale" | b"gone", Some(key), _) => drop(copies.forget(&key)),
        (b"flush_prefix", Some(bytes), Some(hash)) if spares(prefixes, &bytes, hash) => {}
        _ => hearing.void(),
    }
    None
}

/// The server knows a flushed prefix only by its length and its hash.
fn spares(prefixes: &[Vec<u8>], bytes: &[u8], hash: &[u8]) -> bool {
    let differs = |prefix: &Vec<u8>| {
        let start = prefix.get(..number(bytes)?)?;
        Some(xxh3_64(start) != u64::from_str_radix(str::from_utf8(hash).ok()?, 16).ok()?)
    };
    prefixes.iter().all(|it| differs(it) == Some(true))
}

fn unescaped(word: &[u8]) -> Option<Vec<u8>> {
    let mut pieces = word.split(|&byte| byte == b'%');
    let mut key = pieces.next()?.to_vec();
    for piece in pieces {
        let (digits, rest) = piece.split_at_checked(2)?;
        key.push(u8::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()?);
        key.extend_from_slice(rest);
    }
    Some(key)
}
