//! While flags are read in isolation, made-up files stand in for the real ones.

use std::cell::RefCell;
use std::collections::HashMap;
use std::path::{Path, PathBuf};

thread_local! {
    /// Not an argument, because clap's value parsers take none.
    static FILES: RefCell<Option<HashMap<PathBuf, Vec<u8>>>> = const { RefCell::new(None) };
}

pub fn with_files<T>(files: &[(&str, &[u8])], read: impl FnOnce() -> T) -> T {
    FILES.set(Some(files.iter().map(|&(path, bytes)| (path.into(), bytes.into())).collect()));
    let result = read();
    FILES.set(None);
    result
}

pub fn is_on() -> bool {
    FILES.with_borrow(Option::is_some)
}

pub fn file(path: &Path) -> Result<Vec<u8>, String> {
    let found = FILES.with_borrow(|files| files.as_ref()?.get(path).cloned());
    found.ok_or_else(|| format!("cannot read {path:?}"))
}
