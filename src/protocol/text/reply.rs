//! Replies to the classic commands.

use crate::protocol::line::{NOT_A_NUMBER, TOO_LARGE, out_of_memory};
use crate::protocol::op::{Op, Outcome, PutMode, Status};
use crate::protocol::words::{push_number, push_short};

#[inline(always)]
pub fn value_line(out: &mut Vec<u8>, key: &[u8], flags: u32, value_bytes: u32, cas: Option<u64>) {
    out.extend_from_slice(b"VALUE ");
    out.extend_from_slice(key);
    // Most lines end in a copy of fixed size, which needs no call.
    let digit = |place: u32| b'0' + (value_bytes / place % 10) as u8;
    match (flags, cas, value_bytes) {
        (0, None, 10..100) => {
            return out.extend_from_slice(&[b' ', b'0', b' ', digit(10), digit(1), b'\r', b'\n']);
        }
        (0, None, 100..1000) => {
            let end = [b' ', b'0', b' ', digit(100), digit(10), digit(1), b'\r', b'\n'];
            return out.extend_from_slice(&end);
        }
        _ => {}
    }
    if flags == 0 {
        out.extend_from_slice(b" 0 ");
    } else {
        out.push(b' ');
        push_number(out, flags);
        out.push(b' ');
    }
    push_short(out, value_bytes);
    if let Some(cas) = cas {
        out.push(b' ');
        push_number(out, cas);
    }
    out.extend_from_slice(b"\r\n");
}

/// What follows a key's value, or stands for its miss.
#[inline(always)]
pub fn after_value(out: &mut Vec<u8>, hit: bool, last: bool) {
    match (hit, last) {
        (true, true) => out.extend_from_slice(b"\r\nEND\r\n"),
        (true, false) => out.extend_from_slice(b"\r\n"),
        (false, true) => out.extend_from_slice(b"END\r\n"),
        (false, false) => {}
    }
}

#[inline]
pub fn stored(out: &mut Vec<u8>) {
    out.extend_from_slice(b"STORED\r\n");
}

#[inline]
pub fn line(out: &mut Vec<u8>, op: &Op, outcome: &Outcome) {
    let text: &[u8] = match (outcome.status, op) {
        (Status::Done | Status::Created, Op::Put(_)) => {
            return stored(out);
        }
        (Status::Done | Status::Created, Op::Delete(_)) => b"DELETED\r\n",
        (Status::Done | Status::Created, Op::Count(_)) => {
            push_number(out, outcome.number);
            b"\r\n"
        }
        (Status::Done | Status::Created, _) => b"TOUCHED\r\n",
        (Status::NotFound, Op::Put(put)) if put.mode != PutMode::Swap => b"NOT_STORED\r\n",
        (Status::NotFound, _) => b"NOT_FOUND\r\n",
        (Status::NotStored, _) => b"NOT_STORED\r\n",
        (Status::CasMismatch, _) => b"EXISTS\r\n",
        (Status::NotANumber, _) => NOT_A_NUMBER,
        (Status::TooLarge, _) => TOO_LARGE,
        (Status::OutOfMemory, _) => out_of_memory(op),
    };
    out.extend_from_slice(text);
}
