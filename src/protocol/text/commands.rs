//! The lines of the classic commands on keys.
//!
//! `noreply` silences errors too, once the line has enough words to be recognized.

use crate::protocol::event::Event;
use crate::protocol::limits::KEY_BYTES_MAX;
use crate::protocol::line::{BAD_FORMAT, Line, block_length, error};
use crate::protocol::op::{Count, Delete, Get, Op, Put, PutMode};
use crate::protocol::request::{Request, Style};
use crate::protocol::time::Expiry;
use crate::protocol::words::{Words, signed, unsigned};

pub const BAD_EXPTIME: &[u8] = b"CLIENT_ERROR invalid exptime argument\r\n";
const BAD_DELTA: &[u8] = b"CLIENT_ERROR invalid numeric delta argument\r\n";

#[derive(Debug, Clone, Copy)]
pub struct KeyList {
    pub with_cas: bool,
    pub touch: Option<Expiry>,
}

/// `get`, `gets`, `gat` and `gats`. Returns the list of keys, checked and not empty.
#[inline]
pub fn retrieve<'a>(name: &[u8], mut words: Words<'a>) -> Result<(KeyList, &'a [u8]), Event<'a>> {
    let touches = name.starts_with(b"gat");
    let exptime = if touches { words.next() } else { None };
    let keys = words.rest();
    if keys.iter().all(|&byte| byte == b' ') {
        return Err(Event::Reply(BAD_FORMAT));
    }
    let touch = exptime.map(|word| expiry(word).ok_or(Event::Reply(BAD_EXPTIME))).transpose()?;
    if has_long_key(keys) {
        return Err(error(BAD_FORMAT, !touches && words.ends_with_noreply()));
    }
    Ok((KeyList { with_cas: name.ends_with(b"s"), touch }, keys))
}

/// Strides through the list by the longest key's length, so short keys cost next to nothing.
fn has_long_key(mut keys: &[u8]) -> bool {
    while let Some(window) = keys.get(..=KEY_BYTES_MAX) {
        match memchr::memrchr(b' ', window) {
            Some(space) => keys = &keys[space + 1..],
            None => return true,
        }
    }
    false
}

pub fn store(mode: PutMode, mut words: Words<'_>) -> Line<'_> {
    let (Some(key), Some(flags), Some(exptime), Some(value_bytes)) =
        (words.next(), words.next(), words.next(), words.next().and_then(block_length))
    else {
        return Line::Complete(Event::Reply(BAD_FORMAT));
    };
    let noreply = words.ends_with_noreply();
    let mut parse = || {
        let flags = signed(without_plus(flags))?;
        let expiry = Expiry::from_wire(signed(without_plus(exptime))?);
        let cas = if mode == PutMode::Swap { unsigned(words.next()?)? } else { 0 };
        Some(Put { mode, flags, expiry, cas, ..Put::default() })
    };
    let head = match parse() {
        Some(put) if key.len() <= KEY_BYTES_MAX => Ok(request(key, Op::Put(put), noreply)),
        _ => Err(error(BAD_FORMAT, noreply)),
    };
    Line::Block { value_bytes, head }
}

/// memcached reads these two fields with `strtol`, which takes a plus sign and wants a digit.
#[inline]
fn without_plus(word: &[u8]) -> &[u8] {
    match word {
        [b'+', b'0'..=b'9', ..] => &word[1..],
        b"-" => b"",
        _ => word,
    }
}

/// Words after the key are ignored: old clients send a delay of 0.
pub fn delete(mut words: Words<'_>) -> Event<'_> {
    let noreply = words.ends_with_noreply();
    match words.next() {
        None => Event::Reply(BAD_FORMAT),
        Some(key) if key.len() > KEY_BYTES_MAX => error(BAD_FORMAT, noreply),
        Some(key) => Event::Request(request(key, Op::Delete(Delete::default()), noreply)),
    }
}

pub fn count(decrement: bool, words: Words<'_>) -> Event<'_> {
    key_and_number(words, BAD_DELTA, |word| {
        Some(Op::Count(Count { delta: unsigned(word)?, decrement, ..Count::default() }))
    })
}

pub fn touch(words: Words<'_>) -> Event<'_> {
    key_and_number(words, BAD_EXPTIME, |word| {
        Some(Op::Get(Get { touch: Some(expiry(word)?), ..Get::default() }))
    })
}

fn key_and_number<'a>(
    mut words: Words<'a>,
    bad_number: &'static [u8],
    parse: impl FnOnce(&[u8]) -> Option<Op>,
) -> Event<'a> {
    let noreply = words.ends_with_noreply();
    let (Some(key), Some(number)) = (words.next(), words.next()) else {
        return Event::Reply(BAD_FORMAT);
    };
    if key.len() > KEY_BYTES_MAX {
        return error(BAD_FORMAT, noreply);
    }
    match parse(number) {
        Some(op) => Event::Request(request(key, op, noreply)),
        None => error(bad_number, noreply),
    }
}

fn expiry(word: &[u8]) -> Option<Expiry> {
    signed::<i32>(word).map(|number| Expiry::from_wire(number.into()))
}

#[inline]
fn request(key: &[u8], op: Op, noreply: bool) -> Request<'_> {
    Request { key, value: b"", echo: b"", op, style: Style::Line { noreply } }
}
