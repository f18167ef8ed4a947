//! Replies to the meta commands.

use std::io::Write;

use base64::Engine;

use super::flags::{BASE64, expiry};
use crate::protocol::limits::KEY_BYTES_MAX;
use crate::protocol::line::{NOT_A_NUMBER, TOO_LARGE, out_of_memory};
use crate::protocol::op::{Op, Outcome, PutMode, Status};
use crate::protocol::read::{MetaForm, Read};
use crate::protocol::request::Request;
use crate::protocol::time::Clock;
use crate::protocol::words::{Words, push_number, push_short};

/// Returns whether the item's value must follow.
pub fn head(
    out: &mut Vec<u8>,
    request: &Request,
    outcome: &Outcome,
    quiet: bool,
    with_value: bool,
    clock: Clock,
) -> bool {
    let code = match (outcome.status, &request.op) {
        (Status::Done | Status::Created, Op::Get(get)) => {
            let with_value = with_value && (get.cas == 0 || get.cas != outcome.cas);
            hit(out, request, outcome, with_value, clock);
            return with_value;
        }
        (Status::Done | Status::Created, Op::Inspect) => {
            description(out, request.key, outcome, clock);
            return false;
        }
        (Status::Done | Status::Created, _) | (Status::NotFound, Op::Get(_)) if quiet => {
            return false;
        }
        (Status::Done | Status::Created, Op::Count(_)) if with_value => {
            number(out, request, outcome, clock);
            return false;
        }
        (Status::Done | Status::Created, _) => b"HD",
        (Status::NotFound, Op::Get(_) | Op::Inspect) => b"EN",
        (Status::NotFound, Op::Put(put)) if put.mode != PutMode::Swap => b"NS",
        (Status::NotFound, _) => b"NF",
        (Status::NotStored, _) => b"NS",
        (Status::CasMismatch, _) => b"EX",
        (Status::NotANumber, _) => return failure(out, NOT_A_NUMBER),
        (Status::TooLarge, _) => return failure(out, TOO_LARGE),
        (Status::OutOfMemory, op) => return failure(out, out_of_memory(op)),
    };
    out.extend_from_slice(code);
    answer_flags(out, request, outcome, clock);
    out.extend_from_slice(b"\r\n");
    false
}

/// The whole reply to a plain read of an item that has no marks to tell of.
#[inline(always)]
pub fn plain_hit(
    out: &mut Vec<u8>,
    (read, form): (&Read, MetaForm),
    (item, value): (&Outcome, &[u8]),
    clock: Clock,
) {
    if form.with_value {
        out.extend_from_slice(b"VA ");
        push_short(out, item.value_bytes);
    } else {
        out.extend_from_slice(b"HD");
    }
    for letter in form.answers.into_iter().take_while(|&letter| letter != 0) {
        if (letter, item.flags) == (b'f', 0) {
            out.extend_from_slice(b" f0");
            continue;
        }
        out.extend_from_slice(&[b' ', letter]);
        match letter {
            b'f' => push_short(out, item.flags),
            b's' => push_short(out, item.value_bytes),
            b'l' => push_short(out, item.idle_secs),
            b'h' => out.push(b'0' + u8::from(item.fetched)),
            b't' => push_number(out, clock.ttl(item.deadline)),
            b'c' => push_number(out, item.cas),
            b'k' => out.extend_from_slice(read.key),
            _ => out.extend_from_slice(opaque(read.echo)),
        }
    }
    out.extend_from_slice(b"\r\n");
    if form.with_value {
        out.extend_from_slice(value);
        out.extend_from_slice(b"\r\n");
    }
}

fn opaque(echo: &[u8]) -> &[u8] {
    Words(echo).find_map(|word| word.strip_prefix(b"O")).unwrap_or_default()
}

/// The reply to a set that has succeeded, and whose key was sent as it is.
#[inline]
pub fn stored(out: &mut Vec<u8>, request: &Request, cas: impl Fn() -> u64) {
    out.extend_from_slice(b"HD");
    for at in (1..request.echo.len()).filter(|&at| request.echo[at - 1] == b' ') {
        match request.echo[at] {
            b'k' => {
                out.extend_from_slice(b" k");
                out.extend_from_slice(request.key);
            }
            b'O' => {
                out.extend_from_slice(b" O");
                out.extend_from_slice(opaque(&request.echo[at..]));
            }
            letter @ (b'c' | b's') => {
                out.extend_from_slice(&[b' ', letter]);
                push_number(out, if letter == b'c' { cas() } else { request.value.len() as u64 });
            }
            _ => {}
        }
    }
    out.extend_from_slice(b"\r\n");
}

fn failure(out: &mut Vec<u8>, message: &[u8]) -> bool {
    out.extend_from_slice(message);
    false
}

fn hit(out: &mut Vec<u8>, request: &Request, outcome: &Outcome, with_value: bool, clock: Clock) {
    if with_value {
        out.extend_from_slice(b"VA ");
        push_number(out, outcome.value_bytes);
    } else {
        out.extend_from_slice(b"HD");
    }
    answer_flags(out, request, outcome, clock);
    for (holds, mark) in
        [(outcome.already_won, b" Z"), (outcome.stale, b" X"), (outcome.won, b" W")]
    {
        if holds {
            out.extend_from_slice(mark);
        }
    }
    out.extend_from_slice(b"\r\n");
}

fn number(out: &mut Vec<u8>, request: &Request, outcome: &Outcome, clock: Clock) {
    let mut buffer = itoa::Buffer::new();
    let digits = buffer.format(outcome.number);
    out.extend_from_slice(b"VA ");
    push_number(out, digits.len());
    answer_flags(out, request, outcome, clock);
    out.extend_from_slice(b"\r\n");
    out.extend_from_slice(digits.as_bytes());
    out.extend_from_slice(b"\r\n");
}

/// Flags are answered in their order, so a `t` before a `T` reports the old TTL.
fn answer_flags(out: &mut Vec<u8>, request: &Request, outcome: &Outcome, clock: Clock) {
    let found = outcome.succeeded();
    let (reads, writes, counts, sent_as_base64) = match request.op {
        Op::Get(get) => (found, false, false, get.base64_key),
        Op::Put(put) => (false, true, false, put.base64_key),
        Op::Count(count) => (false, false, found, count.base64_key),
        Op::Delete(delete) => (false, false, false, delete.base64_key),
        Op::Inspect | Op::Oversized { .. } => return,
    };
    let created = outcome.status == Status::Created;
    let mut deadline = outcome.deadline;
    let mut answer = |out: &mut Vec<u8>, word: &[u8]| {
        let number = match word[0] {
            b'O' => {
                out.push(b' ');
                return out.extend_from_slice(word);
            }
            b'k' => {
                let base64 = if reads { outcome.base64_key } else { sent_as_base64 };
                out.extend_from_slice(b" k");
                push_key(out, request.key, base64);
                return out.extend_from_slice(if base64 { b" b" } else { b"" });
            }
            letter @ (b'T' | b'N') if letter == b'T' || created => {
                return deadline = clock.deadline(expiry(&word[1..]).unwrap_or_default());
            }
            b't' if reads || counts => {
                out.extend_from_slice(b" t");
                return push_number(out, clock.ttl(deadline));
            }
            b'c' if reads || writes || counts => outcome.cas,
            b's' if reads || writes => outcome.value_bytes.into(),
            b'f' if reads => outcome.flags.into(),
            b'l' if reads => outcome.idle_secs.into(),
            b'h' if reads => outcome.fetched.into(),
            _ => return,
        };
        out.extend_from_slice(&[b' ', word[0]]);
        push_number(out, number);
    };
    for word in Words(request.echo) {
        answer(out, word);
    }
}

fn description(out: &mut Vec<u8>, key: &[u8], outcome: &Outcome, clock: Clock) {
    out.extend_from_slice(b"ME ");
    push_key(out, key, outcome.base64_key);
    let Outcome { idle_secs, cas, size_class, stored_bytes, .. } = outcome;
    let ttl = clock.ttl(outcome.deadline);
    let fetched = if outcome.fetched { "yes" } else { "no" };
    // Writing to a `Vec` cannot fail.
    let _ = write!(
        out,
        " exp={ttl} la={idle_secs} cas={cas} fetch={fetched} cls={size_class} size={stored_bytes}"
    );
    if outcome.number > 0 {
        let _ = write!(out, " tags={}", outcome.number);
    }
    out.extend_from_slice(b"\r\n");
}

pub fn push_key(out: &mut Vec<u8>, key: &[u8], base64: bool) {
    if base64 {
        let mut text = [0; KEY_BYTES_MAX.div_ceil(3) * 4];
        let len = BASE64.encode_slice(key, &mut text).unwrap_or(0);
        out.extend_from_slice(&text[..len]);
    } else {
        out.extend_from_slice(key);
    }
}
