//! The flash tier's part in a start and in a stop.

use std::path::{self, Path};
use std::sync::Arc;
use std::{fs, io};

use crate::config::{Config, Flash, FlashPath};
use crate::flash::{Device, FILE_HEADER_BYTES, Layout, Saved};
use crate::io::disk::{Disks, RunId};
use crate::restart::{SavedFlash, random};
use crate::store::Store;

#[derive(Clone)]
pub struct FlashRun {
    pub disks: Arc<Disks>,
    pub device: Arc<Device>,
    id: RunId,
    paths: usize,
    is_encrypted: bool,
}

impl FlashRun {
    /// Whether a start would be refused. It changes nothing.
    pub fn check(config: &Config, flash: &Flash) -> Result<(), String> {
        let segment_bytes = Layout::choose_segment_bytes(config, &flash.paths);
        let real = |path: &Path| fs::canonicalize(path).or_else(|_| path::absolute(path)).ok();
        for FlashPath { path, bytes, .. } in &flash.paths {
            if config.restart.as_ref().is_some_and(|it| real(&it.path) == real(path)) {
                return Err(format!("ext_path: {path:?} is also the memory file"));
            } else if bytes - FILE_HEADER_BYTES < segment_bytes.into() {
                let kib = segment_bytes >> 10;
                return Err(format!("ext_path: {path:?} has no room for a segment of {kib} KiB"));
            }
        }
        Disks::check(flash)
    }

    /// After [`Self::check`]. It goes on from `saved` if the files are still as that run left them.
    pub fn prepare(
        config: &Config,
        flash: &Flash,
        saved: Option<SavedFlash>,
    ) -> Result<Self, String> {
        let disks = Disks::claim(flash)?;
        let is_encrypted = config.is_encrypted();
        let fits = |saved: &SavedFlash| {
            let is_same = (Some(saved.run), saved.paths) == (disks.last_run(), flash.paths.len());
            match saved.is_encrypted == is_encrypted {
                false => log::warn!("flash starts empty, since encryption was turned on or off"),
                true if !is_same => {
                    log::warn!("flash starts empty: its files have changed since the save")
                }
                true => return true,
            }
            false
        };
        let draw = || io::Result::Ok((random()?, random()?, u64::from_le_bytes(random()?)));
        let (id, secret, version) =
            draw().map_err(|error| format!("cannot start flash: {error}"))?;
        let tier = saved.filter(fits).map_or_else(
            || Saved {
                secret,
                segment_bytes: Layout::choose_segment_bytes(config, &flash.paths),
                segments: Vec::new(),
            },
            |saved| saved.tier,
        );
        // It has to stay far from wrapping, over any number of restarts.
        let device = Device::new((config, flash), tier, version >> 8, disks.read_align());
        Ok(Self {
            disks: disks.into(),
            device: device.into(),
            id,
            paths: flash.paths.len(),
            is_encrypted,
        })
    }

    /// Once the stores have loaded, and before any core serves.
    pub fn begin(&self) -> Result<(), String> {
        self.device.end_inheritance();
        self.disks.begin_run(&self.id).map_err(|error| format!("cannot write to ext_path: {error}"))
    }

    /// Writes what the stopped stores still have in buffers. What fails reads as a miss later.
    pub fn finish(&self, stores: &mut [&mut Store]) -> SavedFlash {
        let (mut segments, mut result) = (Vec::new(), Ok(()));
        for (mut writes, own) in stores.iter_mut().filter_map(|store| store.lower().finish_log()) {
            result = writes
                .iter_mut()
                .map(|write| self.disks.carry_out(write))
                .fold(result, Result::and);
            segments.extend(own);
        }
        if let Err(error) = result.and(self.disks.sync()) {
            log::warn!("some items on flash are not saved: {error}");
        }
        let Self { id: run, paths, is_encrypted, .. } = *self;
        SavedFlash { run, paths, is_encrypted, tier: self.device.save(segments) }
    }
}
