//! Replies of the binary protocol.

use super::header::{Command, HEADER_BYTES, Tag};
use crate::protocol::limits::KeyBuffer;
use crate::protocol::op::{Op, Outcome, PutMode, Status};
use crate::protocol::request::Request;

const RESPONSE_MAGIC: u8 = 0x81;

#[derive(Clone, Copy)]
#[repr(u8)]
pub enum Failure {
    NotFound = 0x01,
    Exists = 0x02,
    TooLarge = 0x03,
    Invalid = 0x04,
    NotStored = 0x05,
    NotANumber = 0x06,
    Unauthorized = 0x20,
    UnknownCommand = 0x81,
    OutOfMemory = 0x82,
    Temporary = 0x86,
}

impl Failure {
    fn text(self) -> &'static [u8] {
        match self {
            Self::NotFound => b"Not found",
            Self::Exists => b"Data exists for key.",
            Self::TooLarge => b"Too large.",
            Self::Invalid => b"Invalid arguments",
            Self::NotStored => b"Not stored.",
            Self::NotANumber => b"Non-numeric server-side value for incr or decr",
            Self::Unauthorized => b"Auth failure.",
            Self::UnknownCommand => b"Unknown command",
            Self::OutOfMemory => b"Out of memory allocating item",
            Self::Temporary => b"Temporary failure",
        }
    }
}

#[inline]
fn header(tag: Tag, status: u8, [extras, key, value]: [usize; 3], cas: u64) -> [u8; HEADER_BYTES] {
    let mut header = [0; HEADER_BYTES];
    let [key_high, key_low] = (key as u16).to_be_bytes();
    header[..8].copy_from_slice(&[
        RESPONSE_MAGIC,
        tag.opcode,
        key_high,
        key_low,
        extras as u8,
        0,
        0,
        status,
    ]);
    header[8..12].copy_from_slice(&((extras + key + value) as u32).to_be_bytes());
    header[12..16].copy_from_slice(&tag.opaque);
    header[16..].copy_from_slice(&cas.to_be_bytes());
    header
}

/// A reply that is at most a short text.
pub fn fixed<'a>(scratch: &'a mut KeyBuffer, tag: Tag, answer: Result<&[u8], Failure>) -> &'a [u8] {
    let (status, text) =
        answer.map_or_else(|failure| (failure as u8, failure.text()), |text| (0, text));
    scratch[..HEADER_BYTES].copy_from_slice(&header(tag, status, [0, 0, text.len()], 0));
    scratch[HEADER_BYTES..][..text.len()].copy_from_slice(text);
    &scratch[..HEADER_BYTES + text.len()]
}

pub fn push_fixed(out: &mut Vec<u8>, tag: Tag, answer: Result<&[u8], Failure>) {
    out.extend_from_slice(fixed(&mut [0; _], tag, answer));
}

/// The success of a `stat` is also the packet that ends its page.
pub fn admin(out: &mut Vec<u8>, tag: Tag, succeeded: bool) {
    match (succeeded, tag.command()) {
        (true, _) if tag.is_quiet() => {}
        (true, Command::LogIn) => push_fixed(out, tag, Ok(b"Authenticated")),
        (true, _) => push_fixed(out, tag, Ok(b"")),
        (false, Command::GetConfig) => push_fixed(out, tag, Err(Failure::UnknownCommand)),
        (false, Command::Stat) => push_fixed(out, tag, Err(Failure::NotFound)),
        (false, _) => push_fixed(out, tag, Err(Failure::Unauthorized)),
    }
}

/// With flags of 0.
pub fn value(out: &mut Vec<u8>, tag: Tag, value: &[u8]) {
    out.extend_from_slice(&header(tag, 0, [4, 0, value.len()], 0));
    out.extend_from_slice(&[0; 4]);
    out.extend_from_slice(value);
}

pub fn stat(out: &mut Vec<u8>, tag: Tag, name: &str, value: &[u8]) {
    out.extend_from_slice(&header(tag, 0, [0, name.len(), value.len()], 0));
    out.extend_from_slice(name.as_bytes());
    out.extend_from_slice(value);
}

/// The reply to a plain read, up to the value.
#[inline(always)]
pub fn hit(out: &mut Vec<u8>, tag: Tag, key: &[u8], item: &Outcome) {
    let key = if tag.command() == (Command::Get { with_key: true }) { key } else { b"" };
    out.extend_from_slice(&header(tag, 0, [4, key.len(), item.value_bytes as usize], item.cas));
    out.extend_from_slice(&item.flags.to_be_bytes());
    if !key.is_empty() {
        out.extend_from_slice(key);
    }
}

/// Returns whether the item's value must follow.
#[inline]
pub fn head(out: &mut Vec<u8>, tag: Tag, request: &Request, outcome: &Outcome) -> bool {
    let command = tag.command();
    let with_key = matches!(
        command,
        Command::Get { with_key: true } | Command::GetAndTouch { with_key: true }
    );
    let key = if with_key { request.key } else { b"" };
    let failure = match (outcome.status, &request.op) {
        (Status::Done | Status::Created, Op::Get(_)) => {
            let with_value = command != Command::Touch;
            let value_bytes = if with_value { outcome.value_bytes as usize } else { 0 };
            out.extend_from_slice(&header(tag, 0, [4, key.len(), value_bytes], outcome.cas));
            out.extend_from_slice(&outcome.flags.to_be_bytes());
            out.extend_from_slice(key);
            return with_value;
        }
        (Status::Done | Status::Created, _) | (Status::NotFound, Op::Get(_)) if tag.is_quiet() => {
            return false;
        }
        (Status::Done | Status::Created, Op::Count(_)) => {
            out.extend_from_slice(&header(tag, 0, [0, 0, 8], outcome.cas));
            out.extend_from_slice(&outcome.number.to_be_bytes());
            return false;
        }
        (Status::Done | Status::Created, _) => {
            out.extend_from_slice(&header(tag, 0, [0; 3], outcome.cas));
            return false;
        }
        (Status::NotFound, _) if with_key => {
            out.extend_from_slice(&header(tag, Failure::NotFound as u8, [0, key.len(), 0], 0));
            out.extend_from_slice(key);
            return false;
        }
        (Status::NotFound | Status::NotStored, _) if matches!(command, Command::Extend(_)) => {
            Failure::NotStored
        }
        (Status::NotStored, Op::Put(put)) if put.mode == PutMode::Add => Failure::Exists,
        (Status::NotStored, _) => Failure::NotStored,
        (Status::NotFound, _) => Failure::NotFound,
        (Status::CasMismatch, _) => Failure::Exists,
        (Status::NotANumber, _) => Failure::NotANumber,
        (Status::TooLarge, _) => Failure::TooLarge,
        (Status::OutOfMemory, _) => Failure::OutOfMemory,
    };
    push_fixed(out, tag, Err(failure));
    false
}
