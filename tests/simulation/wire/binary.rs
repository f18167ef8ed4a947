//! The binary protocol.

use super::{Encoder, Form, Reply};
use crate::history::{Action, Mode, Op, OpId, Outcome, Scope};
use crate::scenario::Key;
use crate::value::Content;

const HEADER_BYTES: usize = 24;
/// `quitq`
pub const QUIT: &[u8] = b"\x80\x17\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0";

/// The plain one and the quiet one.
fn opcodes(action: Action) -> [u8; 2] {
    match action {
        Action::Get => [0x00, 0x09],
        Action::GetAndTouch(_) => [0x1d, 0x1e],
        Action::Touch(_) => [0x1c, 0x1c],
        Action::Put(Mode::Set | Mode::Cas { .. }, ..) => [0x01, 0x11],
        Action::Put(Mode::Add, ..) => [0x02, 0x12],
        Action::Put(Mode::Replace, ..) => [0x03, 0x13],
        Action::Put(Mode::Append, ..) => [0x0e, 0x19],
        Action::Put(Mode::Prepend, ..) => [0x0f, 0x1a],
        Action::Delete => [0x04, 0x14],
        Action::Incr(_) => [0x05, 0x15],
        Action::Flush(Scope::All) => [0x08, 0x18],
        Action::Flush(_) => unreachable!("only text has prefixes and tags"),
    }
}

/// The request, and the reply that accepts it.
pub fn login(user: &str, password: &str) -> (Vec<u8>, Vec<u8>) {
    let packet = |magic, key: &str, value: &str| {
        let mut header = [0; HEADER_BYTES];
        header[..4].copy_from_slice(&[magic, 0x21, 0, key.len() as u8]);
        header[11] = (key.len() + value.len()) as u8;
        [&header, key.as_bytes(), value.as_bytes()].concat()
    };
    (packet(0x80, "PLAIN", &format!("\0{user}\0{password}")), packet(0x81, "", "Authenticated"))
}

/// Encodes the first of `ops`, and returns how many that is.
pub fn encode(to: &mut Encoder, id: OpId, ops: &[Op]) -> usize {
    let (op, out) = (&ops[0], &mut *to.out);
    let opcodes = opcodes(op.action);
    let opcode = opcodes[usize::from(to.rng.bool())];
    let (start, body) = (out.len(), out.len() + HEADER_BYTES);
    out.resize(body, 0);
    match op.action {
        Action::GetAndTouch(ttl) | Action::Touch(ttl) => out.extend(ttl.on_wire().to_be_bytes()),
        Action::Put(mode, content, ttl) if !matches!(mode, Mode::Append | Mode::Prepend) => {
            out.extend(content.flags.to_be_bytes());
            out.extend(ttl.on_wire().to_be_bytes());
        }
        Action::Incr(delta) => {
            out.extend(delta.to_be_bytes());
            // An expiry of all ones says not to create the counter.
            out.extend([0xff; 12]);
        }
        _ => {}
    }
    let extras_bytes = out.len() - body;
    if !matches!(op.action, Action::Flush(_)) {
        out.extend_from_slice(to.scenario.keys[op.key].name.as_bytes());
    }
    let key_bytes = out.len() - body - extras_bytes;
    if let Action::Put(_, content, _) = op.action {
        content.write(out);
    }
    let body_bytes = (out.len() - body) as u32;
    let header = &mut out[start..body];
    header[..5].copy_from_slice(&[0x80, opcode, 0, key_bytes as u8, extras_bytes as u8]);
    header[8..12].copy_from_slice(&body_bytes.to_be_bytes());
    header[12..16].copy_from_slice(&id.to_be_bytes());
    if let Action::Put(Mode::Cas { token, .. }, ..) = op.action {
        header[16..].copy_from_slice(&token.to_be_bytes());
    }
    to.expected.push_back((id, Form::Binary { is_quiet: opcode != opcodes[0] }));
    1
}

fn number(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

pub fn parse(form: Form, id: OpId, op: &Op, key: &Key, input: &[u8]) -> Option<Reply> {
    let header = input.get(..HEADER_BYTES)?;
    let out_of_turn = || -> ! { panic!("{header:x?} is no reply to {id}: {op:?} as {form:?}") };
    if number(&header[12..16]) != u64::from(id) {
        return form.silence(op).or_else(|| out_of_turn());
    }
    if header[0] != 0x81 || !opcodes(op.action).contains(&header[1]) {
        out_of_turn();
    }
    let body = input[HEADER_BYTES..].get(..number(&header[8..12]) as usize)?;
    let mut token = None;
    let outcome = match (number(&header[6..8]), op.action) {
        (0, Action::Get | Action::GetAndTouch(_)) => {
            token = Some(number(&header[16..]));
            Outcome::Value(Content::read(&body[4..], number(&body[..4]) as u32, key.is_counter))
        }
        (0, Action::Incr(_)) => Outcome::Value(Content::counter(number(body))),
        (0, _) => Outcome::Done,
        (1 | 5, _) | (2, Action::Put(Mode::Add, ..)) => Outcome::Failed,
        (2, _) => Outcome::CasMismatch,
        (0x82, _) => Outcome::OutOfMemory,
        _ => out_of_turn(),
    };
    Some(Reply { bytes: HEADER_BYTES + body.len(), outcome: Some(outcome), token })
}
