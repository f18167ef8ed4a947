//! One pass over the commonest lines, in the form that clients write them.
//!
//! Anything unusual gives `None` and goes to the general parser, which a test holds these to.

use crate::protocol::limits::KEY_BYTES_MAX;
use crate::protocol::op::{Op, Put};
use crate::protocol::read::{Form, MetaForm, Read};
use crate::protocol::request::{Request, Style};
use crate::protocol::time::Expiry;

/// With its `O`.
const OPAQUE_BYTES_MAX: usize = 32;

/// A `get` of one key or an `mg`, and the length of its line.
#[inline(always)]
pub fn read(input: &[u8]) -> Option<(usize, Read<'_>)> {
    let Some(rest) = input.strip_prefix(b"get ") else {
        return meta_get(input.strip_prefix(b"mg ")?);
    };
    let (key, rest) = key(rest)?;
    let read = Read { key, echo: b"", form: Form::Values { with_cas: false, last: true } };
    Some((input.len() - rest.strip_prefix(b"\r\n")?.len(), read))
}

#[inline(always)]
fn meta_get(input: &[u8]) -> Option<(usize, Read<'_>)> {
    let (key, flags) = key(input)?;
    let (mut rest, mut seen, mut answers, mut count) = (flags, Seen(0), [0; _], 0);
    while let [b' ', letter, after @ ..] = rest {
        rest = after;
        match letter {
            b'v' | b'q' => {}
            b'f' | b't' | b's' | b'c' | b'k' | b'l' | b'h' | b'O' => {
                *answers.get_mut(count)? = *letter;
                count += 1;
                rest = if *letter == b'O' { after_opaque(rest)? } else { rest };
            }
            _ => return None,
        }
        seen.add(*letter)?;
    }
    let echo = &flags[..flags.len() - rest.len()];
    let form = Form::Meta(MetaForm {
        answers,
        echo_bytes: echo.len() as u8,
        quiet: seen.has(b'q'),
        with_value: seen.has(b'v'),
        with_cas: seen.has(b'c'),
    });
    Some((b"mg ".len() + input.len() - rest.strip_prefix(b"\r\n")?.len(), Read { key, echo, form }))
}

/// A whole `set` or `ms`, and its length.
#[inline(always)]
pub fn set(input: &[u8]) -> Option<(Request<'_>, usize)> {
    let (mut request, value_bytes, rest) = match input.strip_prefix(b"set ") {
        Some(rest) => set_line(rest)?,
        None => meta_set_line(input.strip_prefix(b"ms ")?)?,
    };
    let (value, rest) = rest.split_at_checked(value_bytes as usize)?;
    request.value = value;
    Some((request, input.len() - rest.strip_prefix(b"\r\n")?.len()))
}

/// A request without its value, the length of that, and what follows the line.
type Head<'a> = (Request<'a>, u32, &'a [u8]);

#[inline(always)]
fn set_line(input: &[u8]) -> Option<Head<'_>> {
    let (key, rest) = key(input)?;
    let (flags, rest) = number(rest.strip_prefix(b" ")?)?;
    let (exptime, rest) = number(rest.strip_prefix(b" ")?)?;
    let (value_bytes, rest) = number(rest.strip_prefix(b" ")?)?;
    let (noreply, rest) = match rest.strip_prefix(b"\r\n") {
        Some(rest) => (false, rest),
        None => (true, rest.strip_prefix(b" noreply\r\n")?),
    };
    let op = Op::Put(Put { flags, expiry: Expiry::from_wire(exptime.into()), ..Put::default() });
    Some((
        Request { key, value: b"", echo: b"", op, style: Style::Line { noreply } },
        value_bytes,
        rest,
    ))
}

#[inline(always)]
fn meta_set_line(input: &[u8]) -> Option<Head<'_>> {
    let (key, rest) = key(input)?;
    let (value_bytes, words) = number(rest.strip_prefix(b" ")?)?;
    let (mut rest, mut seen, mut flags, mut exptime) = (words, Seen(0), 0, 0);
    while let [b' ', letter, after @ ..] = rest {
        match letter {
            b'T' => (exptime, rest) = number(after)?,
            b'F' => (flags, rest) = number(after)?,
            b'O' => rest = after_opaque(after)?,
            b'M' => rest = after.strip_prefix(b"S")?,
            b'k' | b'q' | b'c' => rest = after,
            _ => return None,
        }
        seen.add(*letter)?;
    }
    let op = Op::Put(Put { flags, expiry: Expiry::from_wire(exptime.into()), ..Put::default() });
    let style = Style::Meta { quiet: seen.has(b'q'), with_value: false };
    let request = Request { key, value: b"", echo: &words[..words.len() - rest.len()], op, style };
    Some((request, value_bytes, rest.strip_prefix(b"\r\n")?))
}

/// The letters of a meta command's flags.
struct Seen(u64);

impl Seen {
    /// `None` for a repeat.
    #[inline(always)]
    fn add(&mut self, letter: u8) -> Option<()> {
        (!self.has(letter)).then(|| self.0 |= 1 << (letter % 64))
    }

    #[inline(always)]
    fn has(&self, letter: u8) -> bool {
        self.0 >> (letter % 64) & 1 != 0
    }
}

#[inline]
fn after_opaque(text: &[u8]) -> Option<&[u8]> {
    Some(&text[text.iter().take(OPAQUE_BYTES_MAX).position(|&byte| byte <= b' ')?..])
}

/// Splits at the first space or control character.
#[inline(always)]
pub fn key(text: &[u8]) -> Option<(&[u8], &[u8])> {
    const ONES: u64 = u64::from_ne_bytes([1; 8]);
    let mut at = 0;
    while let Some(block) = text[at..].first_chunk().filter(|_| at <= KEY_BYTES_MAX) {
        let block = u64::from_le_bytes(*block);
        let low_bytes = block.wrapping_sub(ONES * u64::from(b' ' + 1)) & !block & (ONES << 7);
        if low_bytes != 0 {
            at += low_bytes.trailing_zeros() as usize / 8;
            return (1..=KEY_BYTES_MAX).contains(&at).then(|| text.split_at(at));
        }
        at += 8;
    }
    at += text[at..].iter().take(8).position(|&byte| byte <= b' ')?;
    (1..=KEY_BYTES_MAX).contains(&at).then(|| text.split_at(at))
}

/// Up to nine digits.
#[inline(always)]
fn number(text: &[u8]) -> Option<(u32, &[u8])> {
    let [first @ b'0'..=b'9', rest @ ..] = text else { return None };
    let (mut number, mut rest) = (u32::from(first - b'0'), rest);
    for _ in 0..9 {
        let [digit @ b'0'..=b'9', after @ ..] = rest else { return Some((number, rest)) };
        (number, rest) = (number.wrapping_mul(10).wrapping_add(u32::from(digit - b'0')), after);
    }
    None
}
