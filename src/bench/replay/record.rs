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

impl Operation {
    fn named(name: &[u8]) -> Option<Self> {
        Some(match &name.to_ascii_lowercase()[..] {
            b"get" | b"gets" => Self::Get,
            b"set" => Self::Store("set"),
            b"add" => Self::Store("add"),
            // The trace has no tokens. A cas with the right one does what replace does.
            b"replace" | b"cas" => Self::Store("replace"),
            b"append" => Self::Store("append"),
            b"prepend" => Self::Store("prepend"),
            b"delete" => Self::Delete,
            b"incr" | b"decr" => Self::Use,
            _ => return None,
        })
    }
}

impl Format {
    /// Any table counts as Twitter's, so that another kind is refused and not played as keys.
    pub fn of_line(line: &[u8]) -> Self {
        if line.iter().any(|byte| b",;|\t".contains(byte)) { Self::Twitter } else { Self::Keys }
    }

    pub fn is_heading(self, line: &[u8]) -> bool {
        let first = line.split(|byte| b",\t".contains(byte)).next().unwrap_or_default();
        self == Self::Twitter && first.eq_ignore_ascii_case(b"timestamp")
    }

    pub fn parse(self, line: &[u8]) -> Result<Record, String> {
        match self {
            Self::Keys => key(line).map(Record::get),
            Self::Twitter => twitter(line),
        }
    }
}

/// All but the client. A key may hold commas and more columns may follow the TTL, so they are
/// counted from the operation.
fn columns(line: &[u8]) -> Option<[&[u8]; 6]> {
    const OPERATION_COLUMN: usize = 5;
    let separator = *line.iter().find(|byte| b",\t".contains(byte))?;
    let cells: Vec<_> = line.split(|&byte| byte == separator).collect();
    let cell = |at: usize| cells[at].trim_ascii();
    let is_number = |at| !cell(at).is_empty() && cell(at).iter().all(u8::is_ascii_digit);
    let places = OPERATION_COLUMN..cells.len() - 1;
    let fits = |&at: &usize| {
        Operation::named(cell(at)).is_some() && [at - 3, at - 2, at + 1].into_iter().all(is_number)
    };
    // A line that fits nowhere is taken to have a plain key, so that the error names its column.
    let at = places.clone().find(fits).or(places.clone().next())?;
    let key_bytes = cells[1..at - 3].iter().map(|part| part.len() + 1).sum::<usize>() - 1;
    let key = line[cells[0].len() + 1..][..key_bytes].trim_ascii();
    Some([cell(0), key, cell(at - 3), cell(at - 2), cell(at), cell(at + 1)])
}

fn twitter(line: &[u8]) -> Result<Record, String> {
    let Some([time, name, key_size, value_size, operation, ttl]) = columns(line) else {
        let line = Quoted::new(line);
        return Err(format!("expected {COLUMNS}, found {line}; if it is a key, use --format keys"));
    };
    let time_s = number("timestamp", time, u64::MAX)?;
    let mut key = key(name)?;
    // Anonymizing may have shortened the key, and its size counts towards memory.
    key.resize(number("key size", key_size, MAX_KEY_BYTES)?.max(key.len()), b'~');
    let operation = Operation::named(operation)
        .ok_or_else(|| format!("unknown operation {}", Quoted::new(operation)))?;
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

#[test]
fn a_table_is_read_with_tabs_a_trailing_comma_or_more_columns() {
    let read = |line: &str| Format::of_line(line.as_bytes()).parse(line.as_bytes());
    let plain = || read("7,a,b,3,100,1,set,60");
    assert_eq!(plain().map(|it| (it.key, it.ttl_s)), Ok((b"a,b".to_vec(), 60)));
    for line in
        ["7\ta,b\t3\t100\t1\tset\t60", "7,a,b,3,100,1,set,60,", "7,a,b,3,100,1,set,60,9,get,x"]
    {
        assert_eq!(read(line), plain(), "{line:?}");
    }
    assert!(Format::Twitter.is_heading(b"Timestamp\tkey\tkey size"));
    assert!(read("7,a,3,100,1,sit,60,").unwrap_err().contains("unknown operation"));
}
