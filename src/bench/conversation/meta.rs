//! The meta protocol: `mg` and `ms`. A multiget is a quiet `mg` for each key, and then `mn`.

use super::text::{error_line, number};
use super::{Dialect, Kind, Parsed, Part};
use crate::bench::workload::{Key, KeyFormat};

pub struct Meta;

impl Dialect for Meta {
    const VALUE_END: &[u8] = b"\r\n";

    fn get(keys: &[Key], format: &KeyFormat, out: &mut Vec<u8>) {
        if let [key] = *keys {
            out.extend_from_slice(b"mg ");
            format.write(key, out);
            return out.extend_from_slice(b" v\r\n");
        }
        for &key in keys {
            out.extend_from_slice(b"mg ");
            format.write(key, out);
            out.extend_from_slice(b" v k q\r\n");
        }
        out.extend_from_slice(b"mn\r\n");
    }

    fn set_head(key: Key, length: usize, format: &KeyFormat, out: &mut Vec<u8>) {
        out.extend_from_slice(b"ms ");
        format.write(key, out);
        out.push(b' ');
        out.extend_from_slice(itoa::Buffer::new().format(length).as_bytes());
        out.extend_from_slice(b"\r\n");
    }

    #[inline]
    fn read<'a>(input: &'a [u8], kind: Kind, format: &KeyFormat) -> Parsed<'a> {
        let done = input.strip_prefix(match kind {
            Kind::Get => b"EN\r\n",
            Kind::Multiget => b"MN\r\n",
            Kind::Set => b"HD\r\n",
        });
        match done.map(|rest| (Part::Done, rest)).or_else(|| value_line(input, kind, format)) {
            None => error_line(input),
            found => Ok(found),
        }
    }
}

/// Reads a whole `VA <length>` line, which in a multiget also has the key.
fn value_line<'a>(input: &'a [u8], kind: Kind, format: &KeyFormat) -> Option<(Part, &'a [u8])> {
    let (length, rest) = number(input.strip_prefix(b"VA ")?)?;
    let (part, rest) = match kind {
        Kind::Get => (Part::OnlyValue { length }, rest),
        Kind::Multiget => {
            let (key, rest) = format.read(rest.strip_prefix(b" k")?)?;
            (Part::Value { key, length }, rest)
        }
        Kind::Set => return None,
    };
    Some((part, rest.strip_prefix(b"\r\n")?))
}
