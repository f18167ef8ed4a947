//! The lines of key dumps.

use std::fmt;
use std::io::Write;

use super::admin::DumpFormat;
use super::meta::reply::push_key;
use super::op::Outcome;
use super::time::Clock;

/// A key with all but letters, digits and `-._~` as `%XX`.
pub struct Escaped<'a>(pub &'a [u8]);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        for run in self.0.split_inclusive(|&byte| !is_unreserved(byte)) {
            let (plain, odd) =
                run.split_at(run.iter().take_while(|&&byte| is_unreserved(byte)).count());
            f.write_str(str::from_utf8(plain).unwrap_or_default())?;
            odd.iter().try_for_each(|byte| write!(f, "%{byte:02X}"))?;
        }
        Ok(())
    }
}

/// A `%` without two hex digits stands for itself.
pub fn percent_decoded(mut text: &[u8]) -> Vec<u8> {
    let digit = |byte: u8| char::from(byte).to_digit(16);
    let mut bytes = Vec::with_capacity(text.len());
    while let [first, rest @ ..] = text {
        if let [b'%', high, low, after @ ..] = text
            && let (Some(high), Some(low)) = (digit(*high), digit(*low))
        {
            bytes.push((high * 16 + low) as u8);
            text = after;
        } else {
            bytes.push(*first);
            text = rest;
        }
    }
    bytes
}

fn is_unreserved(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"-._~".contains(&byte)
}

/// Whether a key can stand in a line as it is.
pub fn is_printable(key: &[u8]) -> bool {
    key.iter().all(|&byte| byte > b' ' && byte != 0x7f)
}

impl DumpFormat {
    /// Returns whether the format has a line for this item.
    pub fn line(self, out: &mut Vec<u8>, key: &[u8], item: &Outcome, clock: Clock) -> bool {
        let expires_at = Some(clock.ttl(item.deadline))
            .filter(|&ttl| ttl >= 0)
            .map(|ttl| ttl + i64::from(clock.unix_secs));
        let needs_base64 = item.base64_key || !is_printable(key);
        // Writing to a `Vec` cannot fail.
        let _ = match self {
            Self::Items if needs_base64 => return false,
            Self::Items => {
                out.extend([b"ITEM ", key].into_iter().flatten());
                write!(out, " [{} b; {} s]\r\n", item.value_bytes, expires_at.unwrap_or(0))
            }
            Self::Metadata => {
                let Outcome { cas, size_class, stored_bytes, flags, .. } = item;
                let (key, exp) = (Escaped(key), expires_at.unwrap_or(-1));
                let la = clock.unix_secs.saturating_sub(item.idle_secs);
                let fetch = if item.fetched { "yes" } else { "no" };
                writeln!(
                    out,
                    "key={key} exp={exp} la={la} cas={cas} fetch={fetch} cls={size_class} size={stored_bytes} flags={flags} "
                )
            }
            Self::Requests => {
                out.extend_from_slice(b"mg ");
                push_key(out, key, needs_base64);
                out.write_all(if needs_base64 { b" b\r\n" } else { b"\r\n" })
            }
        };
        true
    }

    pub fn end(self) -> &'static [u8] {
        if self == Self::Requests { b"EN\r\n" } else { b"END\r\n" }
    }
}
