//! A trace file, as a stream of records.

use std::fs::File;
use std::io::{BufRead, Read};
use std::path::Path;

use super::decompress::decompress;
use super::record::{Format, Record};
use crate::bench::error::{Error, shown_path};

const MAX_LINE_BYTES: usize = 4096;
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

pub struct Trace {
    name: String,
    input: Box<dyn BufRead>,
    format: Option<Format>,
    is_format_guessed: bool,
    line: Vec<u8>,
    line_number: u64,
    has_records: bool,
}

impl Trace {
    /// Without a `format`, the first line decides.
    pub fn open(path: &Path, format: Option<Format>) -> Result<Self, Error> {
        let name = shown_path(path);
        let input =
            File::open(path).and_then(decompress).map_err(Error::system(format!("read {name}")))?;
        Ok(Self {
            name,
            input,
            format,
            is_format_guessed: format.is_none(),
            line: Vec::new(),
            line_number: 0,
            has_records: false,
        })
    }

    fn read_record(&mut self) -> Result<Option<Record>, String> {
        while self.read_line()? {
            // Files joined with cat have marks and headings in the middle too.
            let line = self.line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&self.line).trim_ascii();
            if line.is_empty() {
                continue;
            }
            let format = *self.format.get_or_insert_with(|| Format::of_line(line));
            // A title above a table would otherwise turn each of its rows into a key.
            if self.is_format_guessed && format == Format::Keys && Format::of_line(line) != format {
                return Err("the first line is a key and this one looks like a table; \
                            remove any title, or use --format keys"
                    .into());
            }
            if !format.is_heading(line) {
                self.has_records = true;
                return format.parse(line).map(Some);
            }
        }
        if self.has_records { Ok(None) } else { Err("the trace has no requests".into()) }
    }

    fn read_line(&mut self) -> Result<bool, String> {
        self.line.clear();
        self.line_number += 1;
        let mut input = self.input.by_ref().take(MAX_LINE_BYTES as u64 + 1);
        input
            .read_until(b'\n', &mut self.line)
            .map_err(|error| format!("the file is cut short, damaged or unreadable: {error}"))?;
        if matches!(self.line[..], [0xff, 0xfe, ..] | [0xfe, 0xff, ..]) && self.line_number == 1 {
            Err("the file is UTF-16; save it as UTF-8".into())
        } else if self.line.trim_ascii().contains(&b'\r') {
            Err("a line ends in CR alone; save the file with LF or CRLF".into())
        } else if self.line.len() > MAX_LINE_BYTES {
            Err(format!("the line is longer than {MAX_LINE_BYTES} bytes"))
        } else {
            Ok(!self.line.is_empty())
        }
    }
}

impl Iterator for Trace {
    type Item = Result<Record, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        let record = self.read_record().map_err(|problem| Error::Trace {
            place: format!("{}:{}", self.name, self.line_number),
            problem,
        });
        record.transpose()
    }
}
