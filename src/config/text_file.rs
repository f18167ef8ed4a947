//! Small text files, as editors on any system save them.

use std::fmt::Display;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use super::made_up;

const BYTES_MAX: u64 = 1 << 20;

/// Lines are bytes, since paths and passwords need not be UTF-8.
pub struct TextFile<'a> {
    path: &'a Path,
    text: Vec<u8>,
}

impl<'a> TextFile<'a> {
    pub fn read(path: &'a Path) -> Result<Self, String> {
        Self::decode(path, &read_bytes(path)?)
    }

    pub fn decode(path: &'a Path, bytes: &[u8]) -> Result<Self, String> {
        let text = match bytes {
            [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(bytes, u16::from_le_bytes),
            [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(bytes, u16::from_be_bytes),
            _ => Some(bytes.to_vec()),
        };
        match text.filter(|text| !text.contains(&0)) {
            Some(text) => Ok(Self { path, text }),
            None => Err(format!("{path:?} is not text in UTF-8 or UTF-16")),
        }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.text
    }

    /// Calls `read` with each trimmed line that is neither blank nor a comment, and puts the file
    /// and line before its error.
    pub fn each_line<E: Display>(
        &self,
        mut read: impl FnMut(&[u8]) -> Result<(), E>,
    ) -> Result<(), String> {
        let ending = if self.text.contains(&b'\n') { b'\n' } else { b'\r' };
        for (number, line) in (1..).zip(self.text.split(|&byte| byte == ending)) {
            // Files that were joined have a byte-order mark in the middle too.
            let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line).trim_ascii();
            let place = |error: &dyn Display| format!("{:?}, line {number}: {error}", self.path);
            if line.contains(&b'\r') {
                return Err(place(&"a carriage return in the middle of the line"));
            }
            if !line.is_empty() && !line.starts_with(b"#") {
                read(line).map_err(|error| place(&error))?;
            }
        }
        Ok(())
    }
}

/// A pipe has nothing to give a second time, and opening it would wait for good.
pub fn check_rereadable(path: &Path) -> Result<(), String> {
    match path.metadata() {
        Ok(metadata) if !metadata.is_file() => Err(format!("{path:?} is no regular file")),
        _ => Ok(()),
    }
}

pub fn read_bytes(path: &Path) -> Result<Vec<u8>, String> {
    if made_up::is_on() {
        return made_up::file(path);
    }
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(BYTES_MAX + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot read {path:?}: {error}"))?;
    if bytes.len() as u64 > BYTES_MAX {
        return Err(format!("{path:?} is larger than 1 MiB"));
    }
    Ok(bytes)
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Option<Vec<u8>> {
    let (pairs, []) = bytes.as_chunks() else { return None };
    let units: Vec<_> = pairs.iter().copied().map(unit).collect();
    String::from_utf16(&units).ok().map(String::into_bytes)
}
