//! The binary protocol.
//!
//! ```text
//! Header   | magic | opcode | key length: 2 | extras length | 0 | status: 2 |
//!          | body length: 4 | opaque: 4 | CAS: 8 |                              big-endian
//! Body     | extras | key | value |
//! ```

pub mod header;
pub mod reply;

use super::admin::{Admin, Voice};
use super::event::Event;
use super::limits::{KEY_BYTES_MAX, KeyBuffer, LOGIN_BYTES_MAX, MEMCACHED_VERSION, item_fits};
use super::op::{Count, Delete, Get, Op, Put, PutMode};
use super::read::{Form, Read};
use super::request::{Request, Style, Unfinished};
use super::text;
use super::time::Expiry;
use super::words::Words;
use header::{Command, HEADER_BYTES, Tag};
use reply::Failure;

pub const REQUEST_MAGIC: u8 = 0x80;
/// A longer body cannot be an item, so the client is taken to be out of step.
const BODY_BYTES_MAX: usize = 1 << 30;
/// As the expiry of a counter: do not create it.
const NO_CREATE: u64 = 0xffff_ffff;

#[derive(Clone, Copy)]
pub struct Access {
    pub sasl: bool,
    pub is_locked: bool,
}

#[derive(Debug, Default)]
pub struct Decoder {
    /// What is left of a refused body.
    swallow_bytes: usize,
}

fn number<const N: usize>(bytes: &[u8], at: usize) -> u64 {
    let mut wide = [0; 8];
    wide[8 - N..].copy_from_slice(&bytes[at..at + N]);
    u64::from_be_bytes(wide)
}

fn expiry(extras: &[u8], at: usize) -> Expiry {
    Expiry::from_wire(number::<4>(extras, at) as i64)
}

impl Decoder {
    /// The next command, if it is a whole get, with its length.
    #[inline(always)]
    pub fn decode_read<'a>(&self, input: &'a [u8]) -> Option<(usize, Read<'a>)> {
        let (header, rest) = input.split_first_chunk::<HEADER_BYTES>()?;
        let [REQUEST_MAGIC, _, 0, key_bytes, 0, _, _, _, 0, 0, 0, body_bytes, ..] = *header else {
            return None;
        };
        let (tag, key) = (Tag::of(header), rest.get(..key_bytes.into())?);
        let is_get = matches!(tag.command(), Command::Get { .. }) && self.swallow_bytes == 0;
        (is_get && body_bytes == key_bytes && (1..=KEY_BYTES_MAX).contains(&key.len()))
            .then_some((HEADER_BYTES + key.len(), Read { key, echo: b"", form: Form::Binary(tag) }))
    }

    #[inline]
    pub fn decode<'a>(
        &mut self,
        input: &'a [u8],
        scratch: &'a mut KeyBuffer,
        item_bytes_max: usize,
        access: Access,
    ) -> (usize, Event<'a>) {
        if self.swallow_bytes > 0 && !input.is_empty() {
            let used = self.swallow_bytes.min(input.len());
            self.swallow_bytes -= used;
            return (used, Event::Skipped);
        }
        let Some(header) = input.first_chunk::<HEADER_BYTES>() else {
            return (
                0,
                Event::Incomplete { bytes_needed: if input.is_empty() { 1 } else { HEADER_BYTES } },
            );
        };
        if header[0] != REQUEST_MAGIC {
            return (HEADER_BYTES, Event::Close(b""));
        }
        let tag = Tag::of(header);
        let (key_bytes, extras_bytes) = (number::<2>(header, 2) as usize, usize::from(header[4]));
        let (body_bytes, cas) = (number::<4>(header, 8) as usize, number::<8>(header, 16));
        let command = tag.command();
        let is_allowed = !access.is_locked || command.is_sasl() || command == Command::Version;
        let checked = match body_bytes.checked_sub(extras_bytes + key_bytes) {
            None => Err(Failure::UnknownCommand),
            Some(_) if body_bytes > BODY_BYTES_MAX => Err(Failure::Invalid),
            Some(_) if !is_allowed => Err(Failure::Unauthorized),
            Some(bytes)
                if key_bytes <= KEY_BYTES_MAX && command.takes(extras_bytes, key_bytes, bytes) =>
            {
                Ok(bytes)
            }
            Some(_) => Err(Failure::Invalid),
        };
        let value_bytes = match checked {
            Ok(bytes) => bytes,
            Err(failure) => {
                return (HEADER_BYTES, Event::Close(reply::fixed(scratch, tag, Err(failure))));
            }
        };
        let refusal = match command {
            Command::Unknown => Some(Failure::UnknownCommand),
            Command::GetConfig if body_bytes != key_bytes => Some(Failure::UnknownCommand),
            _ if command.is_sasl() && !access.sasl => Some(Failure::UnknownCommand),
            _ if command.is_sasl() && value_bytes > LOGIN_BYTES_MAX => Some(Failure::Invalid),
            _ => None,
        };
        if let Some(failure) = refusal {
            self.swallow_bytes = body_bytes;
            return (HEADER_BYTES, Event::Reply(reply::fixed(scratch, tag, Err(failure))));
        }

        let value_at = HEADER_BYTES + extras_bytes + key_bytes;
        let Some((extras, key)) =
            input.get(HEADER_BYTES..value_at).map(|front| front.split_at(extras_bytes))
        else {
            return (0, Event::Incomplete { bytes_needed: value_at });
        };
        let request = |op, value| {
            Event::Request(Request { key, value, echo: b"", op, style: Style::Binary(tag) })
        };
        let op = operation(command, extras, cas);
        if let Some(Op::Put(put)) = op
            && !item_fits(key_bytes, value_bytes, put.flags, item_bytes_max)
        {
            self.swallow_bytes = value_bytes;
            let remove_old = command == Command::Store(PutMode::Set);
            return (value_at, request(Op::Oversized { remove_old }, b""));
        }
        let frame_bytes = value_at + value_bytes;
        let Some(value) = input.get(value_at..frame_bytes) else {
            return (0, Event::Incomplete { bytes_needed: frame_bytes });
        };
        let event = match op {
            Some(op) => request(op, value),
            None => about_server(tag, [extras, key, value], scratch),
        };
        (frame_bytes, event)
    }
}

/// [`Decoder::decode`] has checked the header.
pub fn unfinished_write(input: &[u8]) -> Option<Unfinished<'_>> {
    let (header, body) = input.split_first_chunk::<HEADER_BYTES>()?;
    let (tag, (extras, rest)) = (Tag::of(header), body.split_at_checked(header[4].into())?);
    let key = rest.get(..number::<2>(header, 2) as usize)?;
    let op = operation(tag.command(), extras, number::<8>(header, 16));
    let op = op.filter(|op| matches!(op, Op::Put(_)))?;
    Some(Unfinished {
        request: Request { key, value: b"", echo: b"", op, style: Style::Binary(tag) },
        value_at: HEADER_BYTES + extras.len() + key.len(),
        value_bytes: number::<4>(header, 8) as usize - extras.len() - key.len(),
        end: b"",
        bad_end_reply: b"",
    })
}

#[inline]
fn operation(command: Command, extras: &[u8], cas: u64) -> Option<Op> {
    Some(match command {
        Command::Get { .. } => Op::Get(Get::default()),
        Command::GetAndTouch { .. } | Command::Touch => {
            Op::Get(Get { touch: Some(expiry(extras, 0)), ..Get::default() })
        }
        Command::Store(mode) => Op::Put(Put {
            mode: if cas == 0 { mode } else { PutMode::Swap },
            flags: number::<4>(extras, 0) as u32,
            expiry: expiry(extras, 4),
            cas,
            ..Put::default()
        }),
        Command::Extend(mode) => Op::Put(Put { mode, cas, ..Put::default() }),
        Command::Delete => {
            Op::Delete(Delete { cas: (cas != 0).then_some(cas), ..Delete::default() })
        }
        Command::Count { decrement } => Op::Count(Count {
            delta: number::<8>(extras, 0),
            initial: number::<8>(extras, 8),
            create: (number::<4>(extras, 16) != NO_CREATE).then(|| expiry(extras, 16)),
            decrement,
            cas,
            ..Count::default()
        }),
        _ => return None,
    })
}

fn about_server<'a>(
    tag: Tag,
    [extras, key, value]: [&'a [u8]; 3],
    scratch: &'a mut KeyBuffer,
) -> Event<'a> {
    let voice = Voice::Binary(tag);
    let answer = match tag.command() {
        Command::Quit if tag.is_quiet() => return Event::Quit(b""),
        Command::Quit => return Event::Quit(reply::fixed(scratch, tag, Ok(b""))),
        Command::Flush => {
            let when = (!extras.is_empty()).then(|| expiry(extras, 0));
            return Event::Admin(
                Admin::FlushAll(when.filter(|&when| when != Expiry::Never)),
                voice,
            );
        }
        Command::Stat => match text::stats(Words(key)) {
            Ok(Admin::Dump(_)) | Err(_) => Err(Failure::NotFound),
            Ok(command) => return Event::Admin(command, voice),
        },
        Command::LogIn | Command::ContinueLogin => {
            // PLAIN is `identity NUL user NUL password`. Anything else fails like a wrong password.
            let mut parts = value.splitn(3, |&byte| byte == 0).skip(1);
            let is_plain = key == b"PLAIN" && tag.command() == Command::LogIn;
            let (user, password) =
                parts.next().zip(parts.next()).filter(|_| is_plain).unwrap_or_default();
            return Event::Login { user, password, voice };
        }
        Command::GetConfig if key == b"cluster" => return Event::Admin(Admin::ListNodes, voice),
        Command::GetConfig => Err(Failure::UnknownCommand),
        Command::Version => Ok(MEMCACHED_VERSION.as_bytes()),
        Command::ListMechanisms => Ok(&b"PLAIN"[..]),
        _ => Ok(&b""[..]),
    };
    Event::Reply(reply::fixed(scratch, tag, answer))
}
