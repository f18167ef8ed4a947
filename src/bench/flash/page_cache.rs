//! How much of a file is in the page cache.

use std::fs::File;
use std::{io, ptr};

use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};
use rustix::param::page_size;

pub fn cached_bytes(file: &File) -> io::Result<u64> {
    let length = usize::try_from(file.metadata()?.len()).map_err(io::Error::other)?;
    if length == 0 {
        return Ok(0);
    }
    let mut pages = vec![0u8; length.div_ceil(page_size())];
    // SAFETY: the kernel picks the address, so nothing is replaced, and the mapping is never read.
    let start =
        unsafe { mmap(ptr::null_mut(), length, ProtFlags::READ, MapFlags::SHARED, file, 0) }?;
    // SAFETY: `pages` has a byte for each page of the mapping.
    let status = unsafe { libc::mincore(start, length, pages.as_mut_ptr()) };
    let outcome = if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) };
    // SAFETY: this is the mapping made above, and nothing refers to it.
    unsafe { munmap(start, length) }?;
    outcome?;
    Ok((pages.iter().filter(|&page| page & 1 == 1).count() * page_size()) as u64)
}
