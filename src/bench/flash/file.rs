//! A place for one server's flash file, which is removed on drop.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use rustix::fs::{Advice, fadvise};
use tempfile::TempDir;

use super::page_cache::cached_bytes;
use crate::bench::columns::MIB;
use crate::bench::error::{Error, shown_path};

pub struct FlashFile(TempDir);

impl FlashFile {
    /// The server creates the file itself, since it may refuse one that is not its own.
    pub fn under(dir: &Path) -> Result<Self, Error> {
        let made = tempfile::Builder::new().prefix("corecache-flash-").tempdir_in(dir);
        let made =
            made.map_err(Error::system(format!("make a directory in {}", shown_path(dir))))?;
        if made.path().to_str().is_none_or(|path| path.contains([':', ','])) {
            return Err(Error::Usage("ext_path needs a --dir in UTF-8, without : or ,".into()));
        }
        Ok(Self(made))
    }

    pub fn path(&self) -> PathBuf {
        self.0.path().join("file")
    }

    pub fn cached_mib(&self) -> Result<f64, Error> {
        let bytes = File::open(self.path()).and_then(|file| cached_bytes(&file));
        Ok(bytes.map_err(Error::system("find a flash file in the page cache"))? as f64 / MIB)
    }

    pub fn drop_from_cache(&self) -> Result<(), Error> {
        let evict = |file: File| -> io::Result<()> {
            // Dirty pages would stay.
            file.sync_all()?;
            Ok(fadvise(&file, 0, None, Advice::DontNeed)?)
        };
        let dropped = File::open(self.path()).and_then(evict);
        dropped.map_err(Error::system("drop a flash file from the page cache"))
    }
}
