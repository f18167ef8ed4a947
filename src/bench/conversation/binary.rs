//! The binary protocol: Get and Set. A multiget is a GetKQ for each key, and then a Noop.

use super::{Dialect, Kind, Parsed, Part, out_of_step};
use crate::bench::error::{Failure, Quoted};
use crate::bench::workload::{Key, KeyFormat};

const HEADER_BYTES: usize = 24;
const REQUEST: u8 = 0x80;
const RESPONSE: u8 = 0x81;
const GET: u8 = 0x00;
const SET: u8 = 0x01;
const NOOP: u8 = 0x0a;
const GET_KEY_QUIETLY: u8 = 0x0d;
const OK: u16 = 0;
const NOT_FOUND: u16 = 1;
const UNAUTHORIZED: u16 = 0x20;
/// The extras of a hit: the flags that every set stores.
const FLAGS: [u8; 4] = [0; 4];
/// The extras of a set: no flags and no expiry.
const SET_EXTRAS: [u8; 8] = [0; 8];
const MAX_MESSAGE_BYTES: usize = 1024;

pub struct Binary;

impl Dialect for Binary {
    const VALUE_END: &[u8] = b"";

    fn get(keys: &[Key], format: &KeyFormat, out: &mut Vec<u8>) {
        let opcode = if keys.len() == 1 { GET } else { GET_KEY_QUIETLY };
        for &key in keys {
            write_header(opcode, 0, format.key_bytes(), 0, out);
            format.write(key, out);
        }
        if opcode != GET {
            write_header(NOOP, 0, 0, 0, out);
        }
    }

    fn set_head(key: Key, length: usize, format: &KeyFormat, out: &mut Vec<u8>) {
        write_header(SET, SET_EXTRAS.len(), format.key_bytes(), length, out);
        out.extend_from_slice(&SET_EXTRAS);
        format.write(key, out);
    }

    #[inline]
    fn read<'a>(input: &'a [u8], kind: Kind, format: &KeyFormat) -> Parsed<'a> {
        if input.first() != Some(&RESPONSE) {
            return Err(out_of_step(input));
        }
        let Some((header, rest)) = input.split_first_chunk::<HEADER_BYTES>() else {
            return Ok(None);
        };
        let key_bytes = usize::from(u16::from_be_bytes([header[2], header[3]]));
        let status = u16::from_be_bytes([header[6], header[7]]);
        let body_bytes =
            u32::from_be_bytes([header[8], header[9], header[10], header[11]]) as usize;
        let before_value = usize::from(header[4]) + key_bytes;
        match (kind, header[1], status) {
            (Kind::Set, SET, OK) | (Kind::Multiget, NOOP, OK) if body_bytes == 0 => {
                Ok(Some((Part::Done, rest)))
            }
            (Kind::Get, GET, OK) | (Kind::Multiget, GET_KEY_QUIETLY, OK)
                if before_value <= body_bytes =>
            {
                let Some((head, rest)) = rest.split_at_checked(before_value) else {
                    return Ok(None);
                };
                let length = body_bytes - before_value;
                let part = head.strip_prefix(&FLAGS).and_then(|key| match (kind, key) {
                    (Kind::Get, []) => Some(Part::OnlyValue { length }),
                    _ => match format.read(key)? {
                        (key, []) if kind == Kind::Multiget => Some(Part::Value { key, length }),
                        _ => None,
                    },
                });
                Ok(Some((part.ok_or_else(|| out_of_step(input))?, rest)))
            }
            (.., UNAUTHORIZED) => Err(Failure::WantsLogin),
            (.., 1..) if body_bytes <= MAX_MESSAGE_BYTES => {
                Ok(rest.split_at_checked(body_bytes).map(|(message, rest)| {
                    if (kind, header[1], status) == (Kind::Get, GET, NOT_FOUND) {
                        return (Part::Done, rest);
                    }
                    let reason = [format!("status {status:#x}: ").as_bytes(), message].concat();
                    (Part::Refused(Quoted::new(&reason)), rest)
                }))
            }
            _ => Err(out_of_step(input)),
        }
    }
}

fn write_header(opcode: u8, extras: usize, key: usize, value: usize, out: &mut Vec<u8>) {
    let mut header = [0; HEADER_BYTES];
    header[..5].copy_from_slice(&[REQUEST, opcode, 0, key as u8, extras as u8]);
    header[8..12].copy_from_slice(&((extras + key + value) as u32).to_be_bytes());
    out.extend_from_slice(&header);
}
