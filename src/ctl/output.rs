//! Printing. A server's text must never reach a terminal as it is: it could hold escape sequences.

use std::fmt::Write as _;
use std::io::{self, ErrorKind, Write};

use serde::Serialize;

use super::error::Error;
use crate::units::{brief, rounded};

/// Stands for a figure that the server does not give.
pub const ABSENT: &str = "-";

#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    Text,
    Json,
}

/// Writes what is not printable UTF-8, and the backslash, as Rust would in a literal.
pub fn escaped(bytes: impl AsRef<[u8]>) -> String {
    let mut text = String::new();
    for chunk in bytes.as_ref().utf8_chunks() {
        for letter in chunk.valid().chars() {
            match letter {
                '"' | '\'' => text.push(letter),
                _ if letter.is_ascii() => {
                    text.extend((letter as u8).escape_ascii().map(char::from))
                }
                _ => text.extend(letter.escape_debug()),
            }
        }
        text.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    text
}

/// Returns whether anyone still reads. A closed pipe, as after `| head`, is no error.
pub fn print(bytes: impl AsRef<[u8]>) -> Result<bool, Error> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(bytes.as_ref()).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(false),
        result => result.map(|()| true).map_err(Error::cannot("write the output")),
    }
}

/// Prints one line of ASCII, since JSON itself lets through controls that terminals obey.
pub fn print_json(document: &impl Serialize) -> Result<bool, Error> {
    let json = serde_json::to_string(document).map_err(Error::cannot("write JSON"))?;
    let mut line = String::with_capacity(json.len() + 1);
    for unit in json.encode_utf16() {
        match u8::try_from(unit) {
            Ok(byte @ ..=b'~') => line.push(byte.into()),
            _ => _ = write!(line, "\\u{unit:04x}"),
        }
    }
    print(line + "\n")
}

/// Aligns the first column to the left and the others to the right.
pub fn table<const N: usize>(rows: &[[String; N]]) -> String {
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    let widths: [usize; N] = std::array::from_fn(|column| width(column).unwrap_or(0));
    let mut text = String::new();
    for row in rows {
        let mut line = format!("{:1$}", row[0], widths[0]);
        for (cell, width) in row.iter().zip(widths).skip(1) {
            let _ = write!(line, "  {cell:>width$}");
        }
        let _ = writeln!(text, "{}", line.trim_end());
    }
    text
}

pub fn bytes(count: f64) -> String {
    let mut scaled = count;
    for unit in ["B", "KiB", "MiB", "GiB"] {
        if scaled < 1024.0 {
            return format!("{} {unit}", amount(scaled));
        }
        scaled /= 1024.0;
    }
    format!("{} TiB", rounded(scaled))
}

/// A count or a rate, with no decimals if it is small and whole.
pub fn amount(number: f64) -> String {
    if number < 1024.0 && number.fract() == 0.0 { number.to_string() } else { brief(number) }
}

pub fn percent(share: f64) -> String {
    format!("{:.1}%", share * 100.0)
}

pub fn span(secs: f64) -> String {
    match secs {
        ..120.0 => format!("{secs:.0} s"),
        ..7200.0 => format!("{:.0} min", secs / 60.0),
        ..172_800.0 => format!("{:.0} h", secs / 3600.0),
        _ => format!("{:.0} days", secs / 86_400.0),
    }
}

pub fn or_absent(figure: Option<f64>, show: impl Fn(f64) -> String) -> String {
    figure.map_or_else(|| ABSENT.into(), show)
}
