//! The meta commands.

use super::{Incoming, number, unexpected, write_command};
use crate::bench::error::Failure;
use crate::bench::soak::request::{Change, Hit, Outcome};

pub fn write_get(names: &[String], with_tokens: bool, out: &mut Vec<u8>) {
    for name in names {
        write_command(&format!("mg {name} v f{}", if with_tokens { " c" } else { "" }), b"", out);
    }
}

pub fn write_change(name: &str, change: Change, value: &[u8], flags: u32, out: &mut Vec<u8>) {
    let bytes = value.len();
    let line = match change {
        Change::Set { ttl_s, .. } => format!("ms {name} {bytes} F{flags} T{ttl_s}"),
        Change::Swap { token, .. } => format!("ms {name} {bytes} F{flags} C{}", token.cas),
        Change::Append(_) => format!("ms {name} {bytes} MA"),
        Change::Increment(delta) => format!("ma {name} D{delta} v"),
        Change::Touch { ttl_s } => format!("mg {name} T{ttl_s}"),
        Change::Delete => format!("md {name}"),
    };
    write_command(&line, value, out);
}

pub fn read_values(incoming: &mut Incoming, names: &[String]) -> Result<Vec<Option<Hit>>, Failure> {
    names.iter().map(|_| read_value(incoming)).collect()
}

fn read_value(incoming: &mut Incoming) -> Result<Option<Hit>, Failure> {
    let line = incoming.line()?;
    if line == "EN" {
        return Ok(None);
    }
    let flag = |letter| line.split(' ').find_map(|word| word.strip_prefix(letter));
    let flags = flag('f').and_then(number).ok_or_else(|| unexpected(&line))?;
    Ok(Some(Hit { value: read_block(incoming, &line)?, flags, cas: flag('c').and_then(number) }))
}

fn read_block(incoming: &mut Incoming, line: &str) -> Result<Vec<u8>, Failure> {
    let bytes = line.strip_prefix("VA ").and_then(|rest| number(rest.split(' ').next()?));
    incoming.block(bytes.ok_or_else(|| unexpected(line))?)
}

pub fn read_outcome(incoming: &mut Incoming, change: Change) -> Result<Outcome, Failure> {
    let line = incoming.line()?;
    Ok(match (change, line.trim_end()) {
        (_, "NF") | (Change::Touch { .. }, "EN") => Outcome::Missing,
        _ if line.starts_with("SERVER_ERROR out of memory") => Outcome::Declined,
        (Change::Increment(_), _) => {
            let digits = read_block(incoming, &line)?;
            Outcome::Number(number(&digits).ok_or_else(|| unexpected(&digits))?)
        }
        (_, "HD") => Outcome::Done,
        (Change::Swap { .. }, "EX") => Outcome::TokenOutdated,
        (Change::Append(_), "NS") => Outcome::Declined,
        _ => return Err(unexpected(&line)),
    })
}
