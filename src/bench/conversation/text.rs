//! The classic text protocol: `get` and `set`.

use super::{Dialect, Kind, Parsed, Part, out_of_step};
use crate::bench::error::{Failure, Quoted};
use crate::bench::login;
use crate::bench::workload::{Key, KeyFormat};

pub const MAX_LINE_BYTES: usize = 1024;

pub struct Text;

impl Dialect for Text {
    const VALUE_END: &[u8] = b"\r\n";

    fn get(keys: &[Key], format: &KeyFormat, out: &mut Vec<u8>) {
        out.extend_from_slice(b"get");
        for &key in keys {
            out.push(b' ');
            format.write(key, out);
        }
        out.extend_from_slice(b"\r\n");
    }

    fn set_head(key: Key, length: usize, format: &KeyFormat, out: &mut Vec<u8>) {
        out.extend_from_slice(b"set ");
        format.write(key, out);
        out.extend_from_slice(b" 0 0 ");
        out.extend_from_slice(itoa::Buffer::new().format(length).as_bytes());
        out.extend_from_slice(b"\r\n");
    }

    #[inline]
    fn read<'a>(input: &'a [u8], kind: Kind, format: &KeyFormat) -> Parsed<'a> {
        let done = match kind {
            Kind::Set => input.strip_prefix(b"STORED\r\n"),
            Kind::Get | Kind::Multiget => input.strip_prefix(b"END\r\n"),
        };
        match done.map(|rest| (Part::Done, rest)).or_else(|| value_line(input, format)) {
            None => error_line(input),
            found => Ok(found),
        }
    }
}

/// Reads a whole `VALUE <key> 0 <length>` line.
fn value_line<'a>(input: &'a [u8], format: &KeyFormat) -> Option<(Part, &'a [u8])> {
    let (key, rest) = format.read(input.strip_prefix(b"VALUE ")?)?;
    let (length, rest) = number(rest.strip_prefix(b" 0 ")?)?;
    Some((Part::Value { key, length }, rest.strip_prefix(b"\r\n")?))
}

/// Splits off a decimal number, once the byte after it has arrived.
pub fn number(input: &[u8]) -> Option<(usize, &[u8])> {
    const MAX_DIGITS: usize = 10;
    let mut number: usize = 0;
    for (at, byte) in input.iter().enumerate().take(MAX_DIGITS + 1) {
        if !byte.is_ascii_digit() {
            return (at > 0).then(|| (number, &input[at..]));
        }
        number = number.wrapping_mul(10).wrapping_add(usize::from(byte - b'0'));
    }
    None
}

/// Reads a line that refuses a request. After any other, there is no telling where the next
/// reply starts.
#[cold]
pub fn error_line(input: &[u8]) -> Parsed<'_> {
    const REFUSALS: [&[u8]; 5] =
        [b"SERVER_ERROR", b"CLIENT_ERROR", b"ERROR", b"NOT_STORED", b"NS\r"];
    match memchr::memchr(b'\n', input) {
        None if input.len() < MAX_LINE_BYTES => Ok(None),
        Some(_) if login::is_wanted_by(input) => Err(Failure::WantsLogin),
        Some(end) if REFUSALS.iter().any(|refusal| input.starts_with(refusal)) => {
            let reason = Quoted::new(input[..end].trim_ascii_end());
            Ok(Some((Part::Refused(reason), &input[end + 1..])))
        }
        _ => Err(out_of_step(input)),
    }
}
