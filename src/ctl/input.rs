//! Files and standard input are read only up to a limit.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use super::error::Error;

const FILE_BYTES_MAX: u64 = 4 << 20;

pub fn read_small_file(path: &Path) -> Result<Vec<u8>, Error> {
    File::open(path)
        .and_then(|file| read_up_to(file, FILE_BYTES_MAX))
        .map_err(Error::cannot(format!("read {path:?}")))
}

pub fn read_up_to(source: impl Read, bytes_max: u64) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if source.take(bytes_max + 1).read_to_end(&mut bytes)? as u64 > bytes_max {
        return Err(std::io::Error::other(format!("it is larger than {} MiB", bytes_max >> 20)));
    }
    Ok(bytes)
}
