//! The lines of the meta commands.

mod flags;
pub mod reply;

use super::event::Event;
use super::limits::{KEY_BYTES_MAX, KeyBuffer};
use super::line::{BAD_FORMAT, Line, block_length};
use super::op::{Count, Delete, Get, Op, Put, PutMode};
use super::request::{Request, Style};
use super::words::Words;
use flags::{Error, Flags};

const BAD_SET_MODE: Error = b"CLIENT_ERROR invalid mode for ms M token\r\n";
const BAD_COUNT_MODE: Error = b"CLIENT_ERROR invalid mode for ma M token\r\n";
const BAD_COUNT_FLAG: Error = b"CLIENT_ERROR invalid or duplicate flag\r\n";
const OPAQUE_TOO_LONG: Error = b"CLIENT_ERROR opaque token too long\r\n";

/// `mg`
pub fn get<'a>(words: Words<'a>, key_buffer: &'a mut KeyBuffer) -> Event<'a> {
    keyed(words, key_buffer, None, |flags| {
        Ok(Op::Get(Get {
            touch: flags.ttl,
            create: flags.created_expiry(),
            has_tags: flags.has(b'G') && flags.create.is_some(),
            recache: flags.recache,
            recache_after_touch: flags.recache_after_ttl,
            leases: true,
            unobserved: flags.has(b'u'),
            cas: flags.cas.unwrap_or(0),
            new_cas: flags.new_cas,
            base64_key: flags.has(b'b'),
        }))
    })
}

/// `md`
pub fn delete<'a>(words: Words<'a>, key_buffer: &'a mut KeyBuffer) -> Event<'a> {
    keyed(words, key_buffer, None, |flags| {
        Ok(Op::Delete(Delete {
            cas: flags.cas,
            new_cas: flags.new_cas,
            invalidate: flags.has(b'I'),
            empty_with_flags: flags.has(b'x').then_some(flags.client_flags),
            expiry: flags.ttl,
            base64_key: flags.has(b'b'),
        }))
    })
}

/// `ma`
pub fn count<'a>(words: Words<'a>, key_buffer: &'a mut KeyBuffer) -> Event<'a> {
    keyed(words, key_buffer, Some(BAD_COUNT_FLAG), |flags| {
        let decrement = match flags.mode {
            None | Some(b'I' | b'+') => false,
            Some(b'D' | b'-') => true,
            Some(_) => return Err(BAD_COUNT_MODE),
        };
        Ok(Op::Count(Count {
            delta: flags.delta.unwrap_or(1),
            decrement,
            cas: flags.cas.unwrap_or(0),
            new_cas: flags.new_cas,
            create: flags.created_expiry(),
            initial: flags.initial,
            touch: flags.ttl,
            base64_key: flags.has(b'b'),
        }))
    })
}

/// `ms`
pub fn set<'a>(mut words: Words<'a>, key_buffer: &'a mut KeyBuffer) -> Line<'a> {
    let (Some(key), Some(value_bytes)) = (words.next(), words.next().and_then(block_length)) else {
        return Line::Complete(Event::Reply(BAD_FORMAT));
    };
    let head = request(key, words, key_buffer, None, |flags| {
        let mode = match (flags.mode, flags.cas) {
            (None | Some(b'S' | b'R'), Some(_)) => PutMode::Swap,
            (None | Some(b'S'), None) => PutMode::Set,
            (Some(b'R'), None) => PutMode::Replace,
            (Some(b'E'), _) => PutMode::Add,
            (Some(b'A'), _) => PutMode::Append,
            (Some(b'P'), _) => PutMode::Prepend,
            (Some(_), _) => return Err(BAD_SET_MODE),
        };
        let create = flags.create.filter(|_| matches!(mode, PutMode::Append | PutMode::Prepend));
        Ok(Op::Put(Put {
            mode,
            flags: flags.client_flags,
            expiry: create.or(flags.ttl).unwrap_or_default(),
            cas: flags.cas.unwrap_or(0),
            new_cas: flags.new_cas,
            create: create.is_some(),
            older_cas_is_stale: flags.has(b'I'),
            has_tags: flags.has(b'G'),
            base64_key: flags.has(b'b'),
        }))
    });
    Line::Block { value_bytes, head: head.map_err(Event::Reply) }
}

/// `me`
pub fn inspect<'a>(mut words: Words<'a>, key_buffer: &'a mut KeyBuffer) -> Event<'a> {
    let key = words.next().filter(|key| key.len() <= KEY_BYTES_MAX);
    let key = match (key, words.next()) {
        (Some(key), Some(b"b")) => flags::decode_key(key, key_buffer).map(|len| &key_buffer[..len]),
        (key, _) => key,
    };
    let Some(key) = key.filter(|_| flags::are_well_formed(words)) else {
        return Event::Reply(BAD_FORMAT);
    };
    let style = Style::Meta { quiet: false, with_value: false };
    Event::Request(Request { key, value: b"", echo: b"", op: Op::Inspect, style })
}

#[inline]
fn keyed<'a>(
    mut words: Words<'a>,
    key_buffer: &'a mut KeyBuffer,
    flag_error: Option<Error>,
    op: impl FnOnce(&Flags) -> Result<Op, Error>,
) -> Event<'a> {
    let Some(key) = words.next() else {
        return Event::Reply(BAD_FORMAT);
    };
    request(key, words, key_buffer, flag_error, op).map_or_else(Event::Reply, Event::Request)
}

/// `flag_error`, if given, stands in for whatever is wrong with the key or the flags.
#[inline]
fn request<'a>(
    key: &'a [u8],
    words: Words<'a>,
    key_buffer: &'a mut KeyBuffer,
    flag_error: Option<Error>,
    op: impl FnOnce(&Flags) -> Result<Op, Error>,
) -> Result<Request<'a>, Error> {
    let echo = words.rest();
    let flags = Flags::parse(key, words, key_buffer).map_err(|error| {
        if flags::are_well_formed(Words(echo)) { flag_error.unwrap_or(error) } else { BAD_FORMAT }
    })?;
    let op = op(&flags)?;
    if flags.has(b'G') && !op.has_tags() {
        return Err(flag_error.unwrap_or(flags::UNKNOWN));
    }
    if flags.opaque_too_long {
        return Err(OPAQUE_TOO_LONG);
    }
    let key = flags.decoded_key_bytes.map_or(key, |len| &key_buffer[..len]);
    let style = Style::Meta { quiet: flags.has(b'q'), with_value: flags.has(b'v') };
    Ok(Request { key, value: b"", echo, op, style })
}
