//! Reading flags with made-up files and no resolver, so that a fuzzer cannot reach the real ones.

use std::ffi::OsString;

use super::made_up;
use super::settings::Config;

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
    let result = made_up::with_files(files, || Config::from_args(args));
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
