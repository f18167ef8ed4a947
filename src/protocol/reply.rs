//! Outcomes to bytes. A reply is a head, the item's value if the head asks for it, and a tail.

use super::op::Outcome;
use super::time::Clock;
use super::{Request, Style, binary, meta, text};

pub use text::reply::{after_value, stored, value_line};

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

#[inline]
pub fn tail(out: &mut Vec<u8>, style: Style, had_value: bool) {
    match style {
        Style::Values { last, .. } => after_value(out, had_value, last),
        Style::Meta { .. } => after_value(out, had_value, false),
        Style::Line { .. } | Style::Binary(_) => {}
    }
}
