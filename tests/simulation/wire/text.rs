//! The classic and the meta commands, which share a connection.

use std::io::Write;

use super::{Encoder, Form, Reply};
use crate::history::{Action, Mode, Op, OpId, Outcome, Scope, TAGS};
use crate::scenario::Key;
use crate::value::Content;

pub const QUIT: &[u8] = b"quit\r\n";
const MULTIGET_KEYS_MAX: usize = 40;

/// Encodes one command from the front of `ops`, and returns how many it covers.
pub fn encode(to: &mut Encoder, id: OpId, ops: &[Op]) -> usize {
    let (op, is_quiet) = (&ops[0], to.rng.u32(..3) == 0);
    let is_meta = to.rng.u32(..3) == 0 || op.tags != 0;
    match op.action {
        Action::Flush(_) => classic(to, id, op, is_quiet),
        _ if is_meta => meta(to, id, op, is_quiet),
        Action::Get | Action::GetAndTouch(_) => return retrieve(to, id, ops),
        _ => classic(to, id, op, is_quiet),
    }
    1
}

fn retrieve(to: &mut Encoder, id: OpId, ops: &[Op]) -> usize {
    let mut count = 1;
    if let Action::GetAndTouch(ttl) = ops[0].action {
        write!(to.out, "gats {}", ttl.on_wire()).unwrap();
    } else {
        to.out.extend_from_slice(if to.rng.u32(..3) == 0 { b"gets" } else { b"get" });
        // With a key twice, a lone `VALUE` could answer either.
        let joins = |&at: &usize| {
            ops[at].action == Action::Get && ops[..at].iter().all(|op| op.key != ops[at].key)
        };
        count += (1..ops.len().min(MULTIGET_KEYS_MAX)).take_while(joins).count();
    }
    for (id, op) in (id..).zip(&ops[..count]) {
        to.out.push(b' ');
        to.out.extend_from_slice(to.scenario.keys[op.key].name.as_bytes());
        to.expected.push_back((id, Form::Value));
    }
    to.out.extend_from_slice(b"\r\n");
    to.expected.push_back((id + count as OpId - 1, Form::Fixed("END")));
    count
}

fn classic(to: &mut Encoder, id: OpId, op: &Op, is_quiet: bool) {
    let (out, key) = (&mut *to.out, &to.scenario.keys[op.key].name);
    match op.action {
        Action::Put(mode, Content { flags, bytes, .. }, ttl) => {
            let name = match mode {
                Mode::Set => "set",
                Mode::Add => "add",
                Mode::Replace => "replace",
                Mode::Append => "append",
                Mode::Prepend => "prepend",
                Mode::Cas { .. } => "cas",
            };
            write!(out, "{name} {key} {flags} {} {bytes}", ttl.on_wire()).unwrap();
            if let Mode::Cas { token, .. } = mode {
                write!(out, " {token}").unwrap();
            }
        }
        Action::Touch(ttl) => write!(out, "touch {key} {}", ttl.on_wire()).unwrap(),
        Action::Incr(delta) => write!(out, "incr {key} {delta}").unwrap(),
        Action::Delete => write!(out, "delete {key}").unwrap(),
        Action::Flush(Scope::All) => out.extend_from_slice(b"flush_all"),
        Action::Flush(Scope::Prefix(bytes)) => {
            write!(out, "flush_prefix {}", &key[..bytes]).unwrap()
        }
        Action::Flush(Scope::Tag(tag)) => write!(out, "flush_tag t{tag}").unwrap(),
        Action::Get | Action::GetAndTouch(_) => unreachable!("reads are answered with values"),
    }
    out.extend_from_slice(if is_quiet { b" noreply\r\n" } else { b"\r\n" });
    data_block(out, op);
    to.expected.push_back((id, if is_quiet { Form::NoReply } else { Form::Line }));
}

fn meta(to: &mut Encoder, id: OpId, op: &Op, is_quiet: bool) {
    let (out, key) = (&mut *to.out, &to.scenario.keys[op.key].name);
    match op.action {
        Action::Get => write!(out, "mg {key} v f c"),
        Action::GetAndTouch(ttl) => write!(out, "mg {key} v f c T{}", ttl.on_wire()),
        Action::Touch(ttl) => write!(out, "mg {key} T{}", ttl.on_wire()),
        Action::Put(mode, Content { flags, bytes, .. }, ttl) => {
            write!(out, "ms {key} {bytes} F{flags} T{} ", ttl.on_wire()).unwrap();
            match mode {
                Mode::Set => write!(out, "MS"),
                Mode::Add => write!(out, "ME"),
                Mode::Replace => write!(out, "MR"),
                Mode::Append => write!(out, "MA"),
                Mode::Prepend => write!(out, "MP"),
                Mode::Cas { token, .. } => write!(out, "C{token}"),
            }
        }
        Action::Incr(delta) => write!(out, "ma {key} v D{delta}"),
        Action::Delete => write!(out, "md {key}"),
        Action::Flush(_) => unreachable!("there is no meta flush"),
    }
    .unwrap();
    for (at, tag) in (0..TAGS).filter(|tag| op.tags >> tag & 1 != 0).enumerate() {
        write!(out, "{}t{tag}", if at == 0 { " G" } else { "," }).unwrap();
    }
    write!(out, "{} O{id}\r\n", if is_quiet { " q" } else { "" }).unwrap();
    data_block(out, op);
    to.expected.push_back((id, Form::Meta { is_quiet }));
    // An error has no opaque, so only a fence tells whose it is.
    if is_quiet && to.scenario.has_pressure && needs_memory(op) || to.rng.u32(..16) == 0 {
        out.extend_from_slice(b"mn\r\n");
        to.expected.push_back((id, Form::Fixed("MN")));
    }
}

fn needs_memory(op: &Op) -> bool {
    matches!(op.action, Action::Put(..) | Action::Incr(_))
}

fn data_block(out: &mut Vec<u8>, op: &Op) {
    if let Action::Put(_, content, _) = op.action {
        content.write(out);
        out.extend_from_slice(b"\r\n");
    }
}

pub fn parse(form: Form, id: OpId, op: &Op, key: &Key, input: &[u8]) -> Option<Reply> {
    let line_bytes = memchr::memchr(b'\n', input)? + 1;
    let line = str::from_utf8(&input[..line_bytes]).ok().and_then(|it| it.strip_suffix("\r\n"));
    let out_of_turn = || -> ! {
        panic!("`{}` is no reply to {id}: {op:?} as {form:?}", input[..line_bytes].escape_ascii())
    };
    let line = line.unwrap_or_else(|| out_of_turn());
    let mut words = line.split(' ');
    let code = words.next()?;
    let number = |word: Option<&str>| word.and_then(|word| word.parse::<u64>().ok());
    let flag = |letter| number(line.split(' ').skip(1).find_map(|it| it.strip_prefix(letter)));
    let value = |bytes: Option<u64>, flags: Option<u64>, token| {
        let bytes = bytes.unwrap_or_else(|| out_of_turn()) as usize;
        let (value, end) = input[line_bytes..].get(..bytes + 2)?.split_at(bytes);
        assert_eq!(end, b"\r\n", "a value is torn at its end");
        let content = Content::read(value, flags.unwrap_or(0) as u32, key.is_counter);
        Some(Reply { bytes: line_bytes + bytes + 2, outcome: Some(Outcome::Value(content)), token })
    };
    let outcome = match (form, code, op.action) {
        (Form::Fixed(text), ..) if line == text => {
            return Some(Reply { bytes: line_bytes, ..Reply::default() });
        }
        (Form::Value, "VALUE", _) if words.next() == Some(&key.name) => {
            let flags = number(words.next());
            return value(number(words.next()), flags, number(words.next()));
        }
        (Form::Value, ..) => return form.silence(op),
        (_, "SERVER_ERROR", _) if line.contains("out of memory") && needs_memory(op) => {
            Outcome::OutOfMemory
        }
        (Form::Meta { .. }, ..) if flag('O') != Some(id.into()) => {
            return form.silence(op).or_else(|| out_of_turn());
        }
        (Form::Meta { .. }, "VA", _) => return value(number(words.next()), flag('f'), flag('c')),
        (Form::Meta { .. }, "HD", _)
        | (Form::Line, "STORED", Action::Put(..))
        | (Form::Line, "DELETED", Action::Delete)
        | (Form::Line, "TOUCHED", Action::Touch(_))
        | (Form::Line, "OK", Action::Flush(_)) => Outcome::Done,
        (Form::Meta { .. }, "EN" | "NF" | "NS", _)
        | (Form::Line, "NOT_FOUND" | "NOT_STORED", _) => Outcome::Failed,
        (Form::Meta { .. }, "EX", _) | (Form::Line, "EXISTS", _) => Outcome::CasMismatch,
        (Form::Line, _, Action::Incr(_)) => Outcome::Value(Content::read(line.as_bytes(), 0, true)),
        _ => out_of_turn(),
    };
    Some(Reply { bytes: line_bytes, outcome: Some(outcome), token: None })
}
