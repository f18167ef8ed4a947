//! Outcomes to bytes. A reply is a head, the item's value if the head asks for it, and a tail.

use std::fmt::Display;

use super::binary::reply::Failure;
use super::op::Outcome;
use super::read::{Form, Read};
use super::request::{Request, Style};
use super::time::Clock;
use super::{binary, meta, text};

pub use text::reply::{after_value, value_line};

/// The whole reply to a plain read that has found `item`.
#[inline(always)]
pub fn hit(out: &mut Vec<u8>, read: &Read, (item, value): (&Outcome, &[u8]), clock: Clock) {
    match read.form {
        Form::Values { with_cas, last } => {
            value_line(out, read.key, item.flags, item.value_bytes, with_cas.then_some(item.cas));
            out.extend_from_slice(value);
            after_value(out, true, last);
        }
        Form::Meta(form) => meta::reply::plain_hit(out, (read, form), (item, value), clock),
        Form::Binary(tag) => {
            binary::reply::hit(out, tag, read.key, item);
            out.extend_from_slice(value);
        }
    }
}

/// The reply to a plain set that has succeeded.
#[inline(always)]
pub fn stored<'a>(
    out: &mut Vec<u8>,
    style: Style,
    request: impl FnOnce() -> Request<'a>,
    cas: impl Fn() -> u64,
) {
    match style {
        Style::Line { noreply: true } | Style::Meta { quiet: true, .. } => {}
        Style::Line { .. } | Style::Values { .. } => text::reply::stored(out),
        Style::Meta { .. } => meta::reply::stored(out, &request(), cas),
        Style::Binary(tag) => {
            binary::reply::head(
                out,
                tag,
                &request(),
                &Outcome { cas: cas(), ..Outcome::default() },
            );
        }
    }
}

/// Writes the reply up to the value. Returns whether the value must follow.
#[inline]
pub fn head(out: &mut Vec<u8>, request: &Request, outcome: &Outcome, clock: Clock) -> bool {
    match request.style {
        Style::Values { with_cas, .. } => {
            if outcome.succeeded() {
                let cas = with_cas.then_some(outcome.cas);
                value_line(out, request.key, outcome.flags, outcome.value_bytes, cas);
            }
            outcome.succeeded()
        }
        Style::Line { noreply } => {
            if !noreply {
                text::reply::line(out, &request.op, outcome);
            }
            false
        }
        Style::Binary(tag) => binary::reply::head(out, tag, request, outcome),
        Style::Meta { quiet, with_value } => {
            meta::reply::head(out, request, outcome, quiet, with_value, clock)
        }
    }
}

/// The reply to a write that could not be carried out, for a reason that is not the client's.
pub fn failure(out: &mut Vec<u8>, style: Style, cause: impl Display) {
    match style {
        Style::Line { noreply: true } => {}
        Style::Binary(tag) => binary::reply::push_fixed(out, tag, Err(Failure::Temporary)),
        _ => out.extend_from_slice(format!("SERVER_ERROR {cause}\r\n").as_bytes()),
    }
}

#[inline]
pub fn tail(out: &mut Vec<u8>, style: Style, had_value: bool) {
    match style {
        Style::Values { last, .. } => after_value(out, had_value, last),
        Style::Meta { .. } => after_value(out, had_value, false),
        Style::Line { .. } | Style::Binary(_) => {}
    }
}
