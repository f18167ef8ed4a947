//! The classic text commands.

use super::{Incoming, number, unexpected, write_command};
use crate::bench::error::Failure;
use crate::bench::soak::request::{Change, Hit, Outcome};

pub fn write_get(names: &[String], with_tokens: bool, out: &mut Vec<u8>) {
    let command = if with_tokens { "gets" } else { "get" };
    write_command(&format!("{command} {}", names.join(" ")), b"", out);
}

pub fn write_change(name: &str, change: Change, value: &[u8], flags: u32, out: &mut Vec<u8>) {
    let bytes = value.len();
    let line = match change {
        Change::Set { ttl_s, quiet, .. } => {
            format!("set {name} {flags} {ttl_s} {bytes}{}", if quiet { " noreply" } else { "" })
        }
        Change::Swap { token, .. } => format!("cas {name} {flags} 0 {bytes} {}", token.cas),
        Change::Append(_) => format!("append {name} 0 0 {bytes}"),
        Change::Increment(delta) => format!("incr {name} {delta}"),
        Change::Touch { ttl_s } => format!("touch {name} {ttl_s}"),
        Change::Delete => format!("delete {name}"),
    };
    write_command(&line, value, out);
}

pub fn read_values(incoming: &mut Incoming, names: &[String]) -> Result<Vec<Option<Hit>>, Failure> {
    let mut hits = Vec::new();
    loop {
        let line = incoming.line()?;
        if line == "END" {
            hits.resize_with(names.len(), || None);
            return Ok(hits);
        }
        let (name, flags, bytes, cas) = value_line(&line).ok_or_else(|| unexpected(&line))?;
        let missed = names[hits.len()..].iter().position(|asked| asked == name);
        hits.resize_with(hits.len() + missed.ok_or_else(|| unexpected(&line))?, || None);
        hits.push(Some(Hit { value: incoming.block(bytes)?, flags, cas }));
    }
}

fn value_line(line: &str) -> Option<(&str, u32, usize, Option<u64>)> {
    let mut words = line.strip_prefix("VALUE ")?.split(' ');
    let (name, flags, bytes) = (words.next()?, number(words.next()?)?, number(words.next()?)?);
    Some((name, flags, bytes, words.next().and_then(number)))
}

pub fn read_outcome(incoming: &mut Incoming, change: Change) -> Result<Outcome, Failure> {
    if let Change::Set { quiet: true, .. } = change {
        return Ok(Outcome::Done);
    }
    let line = incoming.line()?;
    Ok(match (change, line.as_str()) {
        (Change::Set { .. } | Change::Swap { .. } | Change::Append(_), "STORED")
        | (Change::Touch { .. }, "TOUCHED")
        | (Change::Delete, "DELETED") => Outcome::Done,
        (Change::Swap { .. }, "EXISTS") => Outcome::TokenOutdated,
        (Change::Append(_), "NOT_STORED") => Outcome::Declined,
        (_, "NOT_FOUND") => Outcome::Missing,
        _ if line.starts_with("SERVER_ERROR out of memory") => Outcome::Declined,
        (Change::Increment(_), _) => {
            Outcome::Number(number(&line).ok_or_else(|| unexpected(&line))?)
        }
        _ => return Err(unexpected(&line)),
    })
}
