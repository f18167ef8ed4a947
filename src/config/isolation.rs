//! Reading flags with made-up files and no resolver, so that a fuzzer cannot reach the real ones.

use std::cell::RefCell;
use std::collections::HashMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use super::Config;

thread_local! {
    /// Not an argument, because clap's value parsers take none.
    static FILES: RefCell<Option<HashMap<PathBuf, Vec<u8>>>> = const { RefCell::new(None) };
}

pub enum Reading {
    Settings {
        config: Box<Config>,
        threads: usize,
        memory_bytes: usize,
        needs_login: bool,
    },
    /// `--help` and the like.
    Answer(String),
    Fault(String),
}

/// [`Config::from_args`] where only `files` exist, and only numeric hosts are known.
pub fn read_isolated(args: Vec<OsString>, files: &[(&str, &[u8])]) -> Reading {
    FILES.set(Some(files.iter().map(|&(path, bytes)| (path.into(), bytes.into())).collect()));
    let result = Config::from_args(args);
    FILES.set(None);
    match result {
        Ok(config) => Reading::Settings {
            threads: config.threads,
            memory_bytes: config.memory_bytes,
            needs_login: config.passwords.are_needed(),
            // A cache never gives its addresses back, and a fuzzer builds one for each input.
            config: Box::new(Config { memory_can_grow: false, ..config }),
        },
        Err(error) if error.is_answer => Reading::Answer(error.message),
        Err(error) => Reading::Fault(error.message),
    }
}

pub(super) fn is_on() -> bool {
    FILES.with_borrow(Option::is_some)
}

pub(super) fn file(path: &Path) -> Result<Vec<u8>, String> {
    let found = FILES.with_borrow(|files| files.as_ref()?.get(path).cloned());
    found.ok_or_else(|| format!("cannot read {path:?}"))
}
