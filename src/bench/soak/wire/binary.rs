//! The binary protocol.

use super::{Incoming, unexpected};
use crate::bench::error::Failure;
use crate::bench::soak::request::{Change, Hit, Outcome};

const HEADER_BYTES: usize = 24;
const REQUEST_MAGIC: u8 = 0x80;
const REPLY_MAGIC: u8 = 0x81;

const GET: u8 = 0x00;
const SET: u8 = 0x01;
const DELETE: u8 = 0x04;
const INCREMENT: u8 = 0x05;
const APPEND: u8 = 0x0e;
const TOUCH: u8 = 0x1c;

const SUCCESS: u16 = 0x00;
const NOT_FOUND: u16 = 0x01;
const EXISTS: u16 = 0x02;
const NOT_STORED: u16 = 0x05;
const OUT_OF_MEMORY: u16 = 0x82;

pub fn write_get(names: &[String], out: &mut Vec<u8>) {
    names.iter().for_each(|name| write_packet(GET, 0, &[], name, &[], out));
}

pub fn write_change(name: &str, change: Change, value: &[u8], flags: u32, out: &mut Vec<u8>) {
    const DO_NOT_CREATE: [u8; 4] = [0xff; 4];
    let (extras, cas) = match change {
        Change::Set { ttl_s, .. } => ([flags.to_be_bytes(), ttl_s.to_be_bytes()].concat(), 0),
        Change::Swap { token, .. } => ([flags.to_be_bytes(), [0; 4]].concat(), token.cas),
        Change::Increment(delta) => {
            ([&delta.to_be_bytes()[..], &[0; 8], &DO_NOT_CREATE].concat(), 0)
        }
        Change::Touch { ttl_s } => (ttl_s.to_be_bytes().to_vec(), 0),
        Change::Append(_) | Change::Delete => (Vec::new(), 0),
    };
    write_packet(opcode(change), cas, &extras, name, value, out);
}

fn opcode(change: Change) -> u8 {
    match change {
        Change::Set { .. } | Change::Swap { .. } => SET,
        Change::Append(_) => APPEND,
        Change::Increment(_) => INCREMENT,
        Change::Touch { .. } => TOUCH,
        Change::Delete => DELETE,
    }
}

fn write_packet(opcode: u8, cas: u64, extras: &[u8], name: &str, value: &[u8], out: &mut Vec<u8>) {
    let body_bytes = (extras.len() + name.len() + value.len()) as u32;
    out.extend([REQUEST_MAGIC, opcode, 0, name.len() as u8, extras.len() as u8, 0, 0, 0]);
    out.extend(body_bytes.to_be_bytes());
    out.extend([0; 4]);
    out.extend(cas.to_be_bytes());
    [extras, name.as_bytes(), value].iter().for_each(|part| out.extend_from_slice(part));
}

pub fn read_values(incoming: &mut Incoming, names: &[String]) -> Result<Vec<Option<Hit>>, Failure> {
    let read_value = |_| {
        let packet = Packet::read(incoming, GET)?;
        match (packet.status, packet.body.split_first_chunk()) {
            (SUCCESS, Some((&flags, value))) => {
                let flags = u32::from_be_bytes(flags);
                Ok(Some(Hit { value: value.to_vec(), flags, cas: Some(packet.cas) }))
            }
            (NOT_FOUND, _) => Ok(None),
            _ => Err(packet.unexpected()),
        }
    };
    names.iter().map(read_value).collect()
}

pub fn read_outcome(incoming: &mut Incoming, change: Change) -> Result<Outcome, Failure> {
    let packet = Packet::read(incoming, opcode(change))?;
    Ok(match (change, packet.status) {
        (Change::Increment(_), SUCCESS) => {
            let number = packet.body[..].try_into().map_err(|_| packet.unexpected())?;
            Outcome::Number(u64::from_be_bytes(number))
        }
        (_, SUCCESS) => Outcome::Done,
        (_, NOT_FOUND) => Outcome::Missing,
        (Change::Swap { .. }, EXISTS) => Outcome::TokenOutdated,
        (Change::Append(_), NOT_STORED) | (_, OUT_OF_MEMORY) => Outcome::Declined,
        _ => return Err(packet.unexpected()),
    })
}

struct Packet {
    status: u16,
    cas: u64,
    body: Vec<u8>,
}

impl Packet {
    fn read(incoming: &mut Incoming, opcode: u8) -> Result<Self, Failure> {
        let header = incoming.bytes(HEADER_BYTES)?;
        if header[..2] != [REPLY_MAGIC, opcode] {
            return Err(unexpected(&header));
        }
        let number = |bytes: &[u8]| bytes.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte));
        let body = incoming.bytes(number(&header[8..12]) as usize)?;
        Ok(Self { status: number(&header[6..8]) as u16, cas: number(&header[16..]), body })
    }

    fn unexpected(&self) -> Failure {
        unexpected([format!("status {:#x}: ", self.status).as_bytes(), &self.body].concat())
    }
}
