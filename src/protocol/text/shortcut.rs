//! One pass over the commonest lines, in the form that clients write them.
//!
//! Anything unusual gives `None` and goes to the general parser, which a test holds these to.

use crate::protocol::op::{Op, Put};
use crate::protocol::time::Expiry;
use crate::protocol::{KEY_BYTES_MAX, Request, Style};

/// The key of `get key\r\n`, and the length of the line.
#[inline(always)]
pub fn sole_get(input: &[u8]) -> Option<(&[u8], usize)> {
    let (key, rest) = key(input.strip_prefix(b"get ")?)?;
    Some((key, input.len() - rest.strip_prefix(b"\r\n")?.len()))
}

/// A whole `set`, and its length.
#[inline(always)]
pub fn set(input: &[u8]) -> Option<(Request<'_>, usize)> {
    let (key, rest) = key(input.strip_prefix(b"set ")?)?;
    let (flags, rest) = number(rest)?;
    let (exptime, rest) = number(rest)?;
    let (value_bytes, rest) = number(rest)?;
    let (noreply, rest) = match rest.strip_prefix(b"\r\n") {
        Some(rest) => (false, rest),
        None => (true, rest.strip_prefix(b" noreply\r\n")?),
    };
    let (value, rest) = rest.split_at_checked(value_bytes as usize)?;
    let put = Put { flags, expiry: Expiry::from_wire(exptime.into()), ..Put::default() };
    let request =
        Request { key, value, echo: b"", op: Op::Put(put), style: Style::Line { noreply } };
    Some((request, input.len() - rest.strip_prefix(b"\r\n")?.len()))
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

/// One space, and up to nine digits.
#[inline(always)]
fn number(text: &[u8]) -> Option<(u32, &[u8])> {
    let [b' ', first @ b'0'..=b'9', rest @ ..] = text else { return None };
    let (mut number, mut rest) = (u32::from(first - b'0'), rest);
    for _ in 0..9 {
        let [digit @ b'0'..=b'9', after @ ..] = rest else { return Some((number, rest)) };
        (number, rest) = (number.wrapping_mul(10).wrapping_add(u32::from(digit - b'0')), after);
    }
    None
}
