//! The text of a configuration file, as editors on any system save it.

use std::fmt::Display;
use std::path::Path;

use crate::config::TextFile;

/// A line's number, and what is wrong there.
pub type Fault = (usize, String);

/// `parse` gets the text with plain line feeds.
pub fn read<T>(path: &Path, parse: impl FnOnce(&str) -> Result<T, Fault>) -> Result<T, String> {
    let file = TextFile::read(path)?;
    let outcome = match str::from_utf8(file.bytes()) {
        Ok(text) => parse(&text.replace('\u{feff}', "").replace("\r\n", "\n").replace('\r', "\n")),
        Err(error) => Err((line_at(file.bytes(), error.valid_up_to()), "it is not UTF-8".into())),
    };
    let escaped =
        |it: char| if it.is_control() { it.escape_debug().collect() } else { it.to_string() };
    outcome.map_err(|(line, cause)| {
        format!("{path:?}, line {line}: {}", cause.chars().map(escaped).collect::<String>())
    })
}

pub fn line_at(text: &[u8], offset: usize) -> usize {
    text.iter().take(offset).filter(|&&byte| byte == b'\n').count() + 1
}

/// For `map_err`.
pub fn about<E: Display>(line: usize, name: impl Display) -> impl FnOnce(E) -> Fault {
    move |cause| (line, format!("{name}: {cause}"))
}
