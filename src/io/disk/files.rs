//! All files of the flash tier.

use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::{fs, io};

use super::file::DiskFile;
use crate::config::{Flash, FlashPath};
use crate::flash::{Data, Transfer};

/// Drawn at each start. A memory file describes the files only while they name the run that saved it.
pub type RunId = [u8; 16];

/// Errors are whole lines.
pub struct Disks(Vec<DiskFile>);

fn unusable(settings: &FlashPath) -> impl FnOnce(io::Error) -> String {
    move |error| format!("cannot use {:?} for ext_path: {error}", settings.path)
}

impl Disks {
    /// Whether a start would refuse what is there.
    pub fn check(flash: &Flash) -> Result<(), String> {
        flash.paths.iter().try_for_each(|it| DiskFile::check(it).map_err(unusable(it)))
    }

    /// What they hold stays as it is.
    pub fn claim(flash: &Flash) -> Result<Self, String> {
        let mut created = Vec::new();
        let claim = |(number, it)| DiskFile::claim(it, number, &mut created).map_err(unusable(it));
        let files: Result<Vec<_>, _> = flash.paths.iter().enumerate().map(claim).collect();
        let files = files.inspect_err(|_| created.iter().for_each(|it| _ = fs::remove_file(it)))?;
        for (settings, _) in
            flash.paths.iter().zip(&files).filter(|(_, it)| it.direct_align.is_none())
        {
            log::info!(
                "{:?} allows no direct I/O, so it goes through the page cache",
                settings.path
            );
        }
        Ok(Self(files))
    }

    pub fn files(&self) -> usize {
        self.0.len()
    }

    pub fn read_align(&self) -> usize {
        self.0.iter().map(|it| it.direct_align.unwrap_or(1)).max().unwrap_or(1)
    }

    /// The run that last used just these files, in this order, if there is one.
    pub fn last_run(&self) -> Option<RunId> {
        self.0[0].found_run.filter(|&run| self.0.iter().all(|it| it.found_run == Some(run)))
    }

    /// Must come before any segment of the last run is written over.
    pub fn begin_run(&self, run: &RunId) -> io::Result<()> {
        self.0.iter().try_for_each(|it| it.write_header(run))
    }

    pub fn descriptor(&self, file: usize) -> BorrowedFd<'_> {
        self.0[file].file.as_fd()
    }

    /// Blocks until it is done.
    pub fn carry_out(&self, transfer: &mut Transfer) -> io::Result<()> {
        let file = &self.0[transfer.file].file;
        match &mut transfer.data {
            Data::Read(buffer) => file.read_exact_at(buffer.as_bytes_mut(), transfer.offset),
            Data::Write(buffer) => file.write_all_at(buffer.as_bytes(), transfer.offset),
        }
    }

    pub fn sync(&self) -> io::Result<()> {
        self.0.iter().try_for_each(|it| it.file.sync_data())
    }
}
