//! One request of a trace, and how each format writes it on a line.

use std::str::FromStr;

use crate::bench::error::Quoted;
use crate::bench::workload::MAX_VALUE_BYTES;

const MAX_KEY_BYTES: usize = 250;
const COLUMNS: &str = "timestamp,key,key size,value size,client,operation,TTL";

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// One key a line
    Keys,
    /// Twitter's cache-trace CSV
    Twitter,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Get,
    /// Uses an item and leaves its size alone, as `incr` does.
    Use,
    /// A storage command, by its name on the wire.
    Store(&'static str),
    Delete,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Record {
    pub key: Vec<u8>,
    pub operation: Operation,
    pub value_bytes: Option<u32>,
    pub ttl_s: u32,
    pub time_s: Option<u64>,
}

impl Record {
    pub fn get(key: Vec<u8>) -> Self {
        Self { key, operation: Operation::Get, value_bytes: None, ttl_s: 0, time_s: None }
    }
}

impl Format {
    /// Any table counts as Twitter's, so that another kind is refused and not played as keys.
    pub fn of_line(line: &[u8]) -> Self {
        if line.iter().any(|byte| b",;|".contains(byte)) { Self::Twitter } else { Self::Keys }
    }

    pub fn is_heading(self, line: &[u8]) -> bool {
        self == Self::Twitter && line.to_ascii_lowercase().starts_with(b"timestamp,")
    }

    pub fn parse(self, line: &[u8]) -> Result<Record, String> {
        match self {
            Self::Keys => key(line).map(Record::get),
            Self::Twitter => twitter(line),
        }
    }
}

fn twitter(line: &[u8]) -> Result<Record, String> {
    // A key may hold commas, so the columns after it are counted from the right.
    let columns = || {
        let comma = memchr::memchr(b',', line)?;
        let rest = line[comma + 1..].rsplitn(6, |&byte| byte == b',').map(<[u8]>::trim_ascii);
        Some((line[..comma].trim_ascii(), <[&[u8]; 6]>::try_from(rest.collect::<Vec<_>>()).ok()?))
    };
    let Some((time, [ttl, operation, _client, value_size, key_size, name])) = columns() else {
        let line = Quoted::new(line);
        return Err(format!("expected {COLUMNS}, found {line}; if it is a key, use --format keys"));
    };
    let time_s = number("timestamp", time, u64::MAX)?;
    let mut key = key(name)?;
    // Anonymizing may have shortened the key, and its size counts towards memory.
    key.resize(number("key size", key_size, MAX_KEY_BYTES)?.max(key.len()), b'~');
    let operation = match &operation.to_ascii_lowercase()[..] {
        b"get" | b"gets" => Operation::Get,
        b"set" => Operation::Store("set"),
        b"add" => Operation::Store("add"),
        // The trace has no tokens. A cas with the right one does what replace does.
        b"replace" | b"cas" => Operation::Store("replace"),
        b"append" => Operation::Store("append"),
        b"prepend" => Operation::Store("prepend"),
        b"delete" => Operation::Delete,
        b"incr" | b"decr" => Operation::Use,
        _ => return Err(format!("unknown operation {}", Quoted::new(operation))),
    };
    Ok(Record {
        key,
        operation,
        value_bytes: Some(number("value size", value_size, MAX_VALUE_BYTES)?),
        ttl_s: number("TTL", ttl, u32::MAX)?,
        time_s: Some(time_s),
    })
}

fn key(text: &[u8]) -> Result<Vec<u8>, String> {
    let problem = if text.is_empty() {
        "is empty"
    } else if text.iter().any(|&byte| byte == b' ' || byte.is_ascii_control()) {
        "holds a space or a control character"
    } else if text.len() > MAX_KEY_BYTES {
        "is longer than 250 bytes"
    } else {
        return Ok(text.to_vec());
    };
    Err(format!("the key {} {problem}", Quoted::new(text)))
}

fn number<T>(column: &str, text: &[u8], max: T) -> Result<T, String>
where
    T: FromStr + PartialOrd + std::fmt::Display,
{
    let parsed = str::from_utf8(text).ok().and_then(|text| text.parse().ok());
    parsed.filter(|number| *number <= max).ok_or_else(|| {
        format!("the {column} {} is not a whole number from 0 to {max}", Quoted::new(text))
    })
}
