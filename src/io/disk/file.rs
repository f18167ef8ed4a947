//! One file or block device of `ext_path`: whether it is ours, and how it is opened.
//!
//! ```text
//! header, 4 KiB   | magic 16 | version 4 | number 4 | size 8 | slow 1 | run 16 | zeros |
//! ```

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;

use rustix::fs::{
    Access, FallocateFlags, OFlags, SeekFrom, access, fallocate, fcntl_getfl, fcntl_setfl,
    fstatvfs, seek,
};

use crate::config::FlashPath;
use crate::flash::{BLOCK_ALIGN, Buffer, FILE_HEADER_BYTES};
use crate::io::once_released;

const MAGIC: &[u8; 16] = b"corecache flash\n";
const VERSION: u32 = 1;
const MODE: u32 = 0o600;
/// The signatures of file systems, volume managers and partition tables all lie within this.
const BLANK_BYTES: usize = 1 << 20;
const SECTOR_BYTES: usize = 512;

pub struct DiskFile {
    pub file: File,
    /// Of its header, all that comes before the run.
    identity: Vec<u8>,
    /// What the header said at the start, if it described this file as it is now.
    pub found_run: Option<[u8; 16]>,
    /// Of reads, if they bypass the page cache.
    pub direct_align: Option<usize>,
}

fn refusal(cause: impl Into<String>) -> io::Error {
    io::Error::other(cause.into())
}

impl DiskFile {
    /// It changes nothing. A server may be running.
    pub fn check(settings: &FlashPath) -> io::Result<()> {
        match open(settings, File::options().read(true).write(true), 0) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                let directory = std::path::absolute(&settings.path)?.with_file_name(".");
                access(&directory, Access::WRITE_OK)?;
                check_space(&File::open(directory)?, settings.bytes)
            }
            file => read_header(&file?, settings).map(drop),
        }
    }

    /// Locks the file, and makes it its size. `number` is its place among the paths.
    pub fn claim<'a>(
        settings: &'a FlashPath,
        number: usize,
        created: &mut Vec<&'a Path>,
    ) -> io::Result<Self> {
        let mut options = File::options();
        options.read(true).write(true).mode(MODE);
        let file = match once_released(|| open(settings, &mut options, libc::O_EXCL)) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                let file = options.custom_flags(0).create_new(true).open(&settings.path)?;
                created.push(&settings.path);
                file
            }
            file => file?,
        };
        Self::prepare(file, settings, number)
    }

    fn prepare(file: File, settings: &FlashPath, number: usize) -> io::Result<Self> {
        once_released(|| Ok(file.try_lock()?)).map_err(|error| match error.kind() {
            ErrorKind::WouldBlock => refusal("another server uses it, or it is named twice"),
            _ => error,
        })?;
        let (header, metadata) = (read_header(&file, settings)?, file.metadata()?);
        let numbers = [VERSION, number as u32].map(u32::to_le_bytes).concat();
        let identity =
            [MAGIC, &*numbers, &settings.bytes.to_le_bytes(), &[settings.is_slow.into()]].concat();
        let found_run =
            header.strip_prefix(&*identity).and_then(|rest| rest.first_chunk().copied());
        let mut this = Self { file, identity, found_run, direct_align: None };
        // First, so that a file which is left behind is known as ours.
        if found_run.is_none() {
            this.write_header(&[0; _])?;
        }
        if metadata.is_file() {
            this.file.set_permissions(PermissionsExt::from_mode(MODE))?;
            this.file.set_len(settings.bytes)?;
            match fallocate(&this.file, FallocateFlags::empty(), 0, settings.bytes) {
                Ok(()) | Err(rustix::io::Errno::OPNOTSUPP) => {}
                Err(error) => return Err(error.into()),
            }
        }
        this.direct_align = this.go_direct()?;
        Ok(this)
    }

    /// Some file systems take the flag, and refuse only the reads.
    fn go_direct(&self) -> io::Result<Option<usize>> {
        let flags = fcntl_getfl(&self.file)? - OFlags::NONBLOCK;
        let mut buffer = Buffer::new(2 * BLOCK_ALIGN, BLOCK_ALIGN, None);
        let can_read = |&align: &usize| {
            let (piece, offset) =
                (&mut buffer.as_bytes_mut()[align..2 * align], align % BLOCK_ALIGN);
            self.file.read_exact_at(piece, offset as u64).is_ok()
        };
        let is_taken = fcntl_setfl(&self.file, flags | OFlags::DIRECT).is_ok();
        let align =
            is_taken.then(|| [SECTOR_BYTES, BLOCK_ALIGN].into_iter().find(can_read)).flatten();
        if align.is_none() {
            fcntl_setfl(&self.file, flags)?;
        }
        Ok(align)
    }

    /// Returns once it is on the disk.
    pub fn write_header(&self, run: &[u8; 16]) -> io::Result<()> {
        let mut header = Buffer::new(FILE_HEADER_BYTES as usize, BLOCK_ALIGN, None);
        let fields = [&*self.identity, run].concat();
        header.as_bytes_mut()[..fields.len()].copy_from_slice(&fields);
        self.file.write_all_at(header.as_bytes(), 0)?;
        self.file.sync_all()
    }
}

/// `device_flags` are for a block device, where `O_EXCL` refuses one that is mounted.
fn open(
    settings: &FlashPath,
    options: &mut fs::OpenOptions,
    device_flags: i32,
) -> io::Result<File> {
    // Opening a pipe or another device can block, or have effects.
    let kind = fs::metadata(&settings.path)?.file_type();
    if !kind.is_file() && !kind.is_block_device() {
        return Err(refusal("it is neither a regular file nor a block device"));
    }
    let flags = libc::O_NONBLOCK | if kind.is_block_device() { device_flags } else { 0 };
    options.custom_flags(flags).open(&settings.path)
}

/// Fails unless the file is ours or blank, and can have its size.
fn read_header(file: &File, settings: &FlashPath) -> io::Result<Vec<u8>> {
    let (metadata, bytes) = (file.metadata()?, seek(file, SeekFrom::End(0))?);
    let mut start = vec![0; BLANK_BYTES.min(bytes as usize)];
    file.read_exact_at(&mut start, 0)?;
    let is_blank = if metadata.is_file() { bytes == 0 } else { start.iter().all(|&it| it == 0) };
    if !is_blank && !start.starts_with(MAGIC) {
        return Err(refusal(match metadata.is_file() {
            true => {
                "it is not a corecache flash file, and is left as it is; remove it to use its place"
            }
            false => {
                "the device holds other data, and is left as it is; zero its first MiB to use it"
            }
        }));
    } else if !metadata.is_file() {
        return (bytes >= settings.bytes)
            .then_some(start)
            .ok_or_else(|| refusal(format!("it has only {} MiB", bytes >> 20)));
    } else if metadata.uid() != rustix::process::geteuid().as_raw() {
        return Err(refusal("it belongs to another user, who could read the cache there"));
    }
    check_space(file, settings.bytes.saturating_sub(metadata.blocks() * SECTOR_BYTES as u64))?;
    Ok(start)
}

fn check_space(on: &File, bytes: u64) -> io::Result<()> {
    let space = fstatvfs(on)?;
    match space.f_bavail * space.f_frsize {
        // A file system without a size says 0 for both.
        free_bytes if free_bytes < bytes && space.f_blocks > 0 => Err(refusal(format!(
            "it needs {} MiB more, and its file system has {} MiB free",
            bytes.div_ceil(1 << 20),
            free_bytes >> 20
        ))),
        _ => Ok(()),
    }
}
