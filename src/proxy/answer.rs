//! A node's reply, worded for the client that asked.

use std::fmt::Display;

use super::order::shifted;
use crate::client::wire::{Reply, Status as NodeStatus, is_error_line};
use crate::protocol::op::{Op, Outcome, PutMode, Status};
use crate::protocol::time::Clock;
use crate::protocol::words::{Words, push_number, unsigned};
use crate::protocol::{Request, Style, reply};

/// Writes the answer up to the value. Returns whether the reply's payload must follow.
#[inline]
pub fn head(out: &mut Vec<u8>, request: &Request, reply: &Reply) -> bool {
    let line = reply.line();
    match (request.style, &request.op) {
        (Style::Values { with_cas: false, .. }, _) if line.starts_with(b"VALUE") => {
            push_line(out, line);
            true
        }
        (_, Op::Oversized { .. }) => outcome(out, request, Status::TooLarge.into()),
        (Style::Line { noreply: true }, _) => false,
        (Style::Meta { quiet, .. }, op) => {
            let is_get = matches!(op, Op::Get(_));
            let hidden = if is_get { NodeStatus::Missing } else { NodeStatus::Done };
            let is_shown = !(quiet && reply.status == hidden);
            if is_shown {
                meta_line(out, line, reply.token_offset);
            }
            is_shown && line.starts_with(b"VA ")
        }
        (Style::Line { .. }, _) if !is_meta(line) => {
            push_line(out, line);
            false
        }
        _ => match read(request, reply) {
            Some(found) => outcome(out, request, found),
            None => failure(out, request, line.escape_ascii()),
        },
    }
}

/// A read that no node has answered is a miss, and a write an error. No payload follows.
#[cold]
pub fn failure(out: &mut Vec<u8>, request: &Request, cause: impl Display) -> bool {
    match request.op {
        Op::Oversized { .. } => outcome(out, request, Status::TooLarge.into()),
        Op::Get(_) | Op::Inspect if !request.style.is_touch() => {
            outcome(out, request, Status::NotFound.into())
        }
        _ => {
            reply::failure(out, request.style, cause);
            false
        }
    }
}

pub fn outcome(out: &mut Vec<u8>, request: &Request, outcome: Outcome) -> bool {
    reply::head(out, request, &outcome, Clock::default())
}

#[inline]
fn push_line(out: &mut Vec<u8>, line: &[u8]) {
    out.extend_from_slice(line);
    out.extend_from_slice(b"\r\n");
}

fn is_meta(line: &[u8]) -> bool {
    matches!(line, [b'A'..=b'Z', _] | [b'A'..=b'Z', _, b' ', ..])
}

fn meta_line(out: &mut Vec<u8>, line: &[u8], token_offset: u64) {
    if !line.contains(&b'c') || is_error_line(line) {
        return push_line(out, line);
    }
    let (prefix, skipped): (&[u8], _) =
        if line.starts_with(b"ME ") { (b"cas=", 2) } else { (b"c", 1) };
    for (at, word) in Words(line).enumerate() {
        out.extend_from_slice(if at == 0 { b"" } else { b" " });
        match word.strip_prefix(prefix).and_then(unsigned).filter(|_| at >= skipped) {
            Some(token) => {
                out.extend_from_slice(prefix);
                push_number(out, shifted(token, token_offset));
            }
            None => out.extend_from_slice(word),
        }
    }
    out.extend_from_slice(b"\r\n");
}

/// `None` for an error that the protocols have no word for.
fn read(request: &Request, reply: &Reply) -> Option<Outcome> {
    let (line, mut found) = (reply.line(), Outcome::default());
    let has = |text: &[u8]| memchr::memmem::find(line, text).is_some();
    let mut words = Words(line);
    found.status = match (words.next()?, &request.op) {
        (b"VALUE", _) => {
            found.flags = unsigned(words.nth(1)?)?;
            found.cas = words.nth(1).and_then(unsigned).unwrap_or(0);
            Status::Done
        }
        (b"VA", Op::Count(_)) => {
            found.number = unsigned(reply.payload().trim_ascii())?;
            Status::Done
        }
        _ if reply.status == NodeStatus::Done => Status::Done,
        _ if reply.status == NodeStatus::Missing => Status::NotFound,
        (b"NS", Op::Put(put)) if put.mode == PutMode::Replace => Status::NotFound,
        (b"NS", _) => Status::NotStored,
        (b"EX", _) => Status::CasMismatch,
        _ if has(b"non-numeric") => Status::NotANumber,
        (_, Op::Get(_)) => return None,
        _ if has(b"too large") => Status::TooLarge,
        _ if has(b"out of memory") => Status::OutOfMemory,
        _ => return None,
    };
    for word in words.filter(|_| reply.status == NodeStatus::Done) {
        match word {
            [b'c', token @ ..] => found.cas = unsigned(token)?,
            [b'f', flags @ ..] => found.flags = unsigned(flags)?,
            _ => {}
        }
    }
    found.cas = shifted(found.cas, reply.token_offset);
    Some(Outcome { value_bytes: reply.value_bytes as u32, ..found })
}
