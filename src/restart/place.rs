//! The file's place in its directory: who may use it, and when it exists.
//!
//! It exists only between a complete save and the next start, which removes it before reading it.
//! So no kill or crash can leave a file that is older than a write that was served.

use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, RenameFlags, renameat_with, statvfs};

use super::directory::PART_BYTES_MAX;
use super::flash::SavedFlash;
use super::header::{self, Header};
use super::load::{Load, Snapshot};
use super::progress::Progress;
use super::{Fault, Moment, save};
use crate::config::{MasterKeys, Restart};
use crate::io::once_released;
use crate::protocol::time::Clock;
use crate::store::Store;

const MODE: u32 = 0o600;
const LINKS_MAX: usize = 40;

/// The right to the file of `-e`. Errors are whole lines.
pub struct MemoryFile {
    /// Absolute, and no link.
    path: PathBuf,
    keys: MasterKeys,
    snapshot: Option<Snapshot>,
    /// What the node knows of its fleet. A run outside the fleet saves it again unchanged.
    pub fleet: Vec<u8>,
    /// Where it stood with other regions. It holds only for the run that comes next.
    pub regions: Vec<u8>,
    /// What the last run left on flash, and later what this one does.
    pub flash: Option<SavedFlash>,
    _lock: File,
}

impl MemoryFile {
    /// Checks that the file can be read now and written later, and leaves it as it is.
    pub fn claim(settings: &Restart) -> Result<Self, String> {
        let mut this = Self::lock(settings)?;
        let probe = this.create_draft().and_then(|draft| draft.write_all_at(&[0], 0));
        let removed = remove(&this.draft_path());
        probe.and(removed).map_err(|error| format!("cannot write {:?}: {error}", this.path))?;
        this.snapshot = match read(&this.path, &this.keys) {
            Err(fault) if fault.is_damage() => {
                log::warn!("{:?} {fault}; the cache starts empty", this.path);
                None
            }
            snapshot => snapshot.map_err(|fault| refusal(&this.path, &fault))?,
        };
        this.fleet = this.snapshot.as_mut().map(Snapshot::take_fleet).unwrap_or_default();
        this.regions = this.snapshot.as_mut().map(Snapshot::take_regions).unwrap_or_default();
        this.flash = this.snapshot.as_mut().and_then(Snapshot::take_flash);
        Ok(this)
    }

    /// For `--check`: whether a start would refuse what is there. A server may be running.
    pub fn check(settings: &Restart) -> Result<(), String> {
        let path = resolve(&settings.path).map_err(unusable(&settings.path))?;
        match read(&path, &settings.keys) {
            Err(fault) if !fault.is_damage() => Err(refusal(&path, &fault)),
            _ => Ok(()),
        }
    }

    /// Wraps the data key with the first master key. Only the header changes, in one sector.
    pub fn rekey(settings: &Restart) -> Result<(), String> {
        let this = Self::lock(settings)?;
        let path = &this.path;
        let file = File::options().read(true).write(true).open(path).map_err(unusable(path))?;
        let header = Header::read(&file, &this.keys, true).map_err(|it| refusal(path, &it))?;
        let master = this.keys.for_saving().filter(|_| header.is_encrypted);
        let master = master.ok_or("only a restart can turn encryption on or off")?;
        (header.encode(Some(master)))
            .and_then(|bytes| file.write_all_at(&bytes, 0))
            .and_then(|()| file.sync_all())
            .map_err(|error| format!("cannot write {path:?}: {error}"))
    }

    fn lock(settings: &Restart) -> Result<Self, String> {
        let path = resolve(&settings.path).map_err(unusable(&settings.path))?;
        // The memory file comes and goes, so the lock needs one that stays.
        let lock_path = path.with_added_extension("lock");
        let lock = (File::options().write(true).create(true).truncate(false).mode(MODE))
            .custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK)
            .open(&lock_path)
            .map_err(|error| format!("cannot write {lock_path:?}: {error}"))?;
        once_released(|| Ok(lock.try_lock()?)).map_err(|error| match error.kind() {
            ErrorKind::WouldBlock => format!("{path:?} is in use by another server"),
            _ => format!("cannot lock {lock_path:?}: {error}"),
        })?;
        Ok(Self {
            path,
            keys: settings.keys.clone(),
            snapshot: None,
            fleet: Vec::new(),
            regions: Vec::new(),
            flash: None,
            _lock: lock,
        })
    }

    /// The line to log if a full cache could not be saved. A file that is there makes room.
    pub fn lack_of_room(settings: &Restart, memory_bytes: usize) -> Option<String> {
        let path = resolve(&settings.path).ok()?;
        // One without blocks, such as ramfs, has no limit.
        let space = statvfs(path.parent()?).ok().filter(|space| space.f_blocks > 0)?;
        let own_bytes = fs::metadata(&path).map_or(0, |file| file.len());
        let free_bytes = space.f_bavail.saturating_mul(space.f_frsize).saturating_add(own_bytes);
        let (free, memory) = (free_bytes >> 20, memory_bytes >> 20);
        (free_bytes < memory_bytes as u64).then(|| {
            format!("{path:?} has room for {free} MiB, so a full cache of -m {memory} will not fit")
        })
    }

    /// That of the cache which it holds.
    pub fn token_base(&self) -> Option<u64> {
        self.snapshot.as_ref().map(Snapshot::token_base)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Removes the file for good, and returns what it held. `clock` is the server's at `now`.
    pub fn take(
        &mut self,
        shards: usize,
        now: &Moment,
        clock: Clock,
    ) -> Result<Option<Load>, String> {
        (remove(&self.path).and_then(|()| self.sync_directory()))
            .map_err(|error| format!("cannot remove {:?}: {error}", self.path))?;
        match &self.snapshot {
            Some(snapshot) => log::info!("loading {} items from {:?}", snapshot.items(), self.path),
            None => log::info!("nothing to load from {:?}", self.path),
        }
        Ok(self.snapshot.take().map(|snapshot| Load::new(snapshot, shards, now, clock)))
    }

    /// The stores' clocks must all be at `now`.
    pub fn save(mut self, stores: &mut [&mut Store], now: Moment) -> Result<(), String> {
        log::info!("saving to {:?}", self.path);
        let progress =
            Progress::start("saving", stores.iter().map(|store| store.gauges().items).sum());
        let mut fleet = std::mem::take(&mut self.fleet);
        if fleet.len() > PART_BYTES_MAX {
            log::warn!("the fleet's log is too large to save, so the next start may flush itself");
            fleet.clear();
        }
        let mut regions = std::mem::take(&mut self.regions);
        if regions.len() > PART_BYTES_MAX {
            log::warn!(
                "too many deletes wait for their repeat, so the next start drops the replicated keys"
            );
            regions.clear();
        }
        let flash = self.flash.take();
        let saved = self.create_draft().and_then(|draft| {
            let sizes = save::write(
                &draft,
                stores,
                now,
                (fleet, regions, flash),
                self.keys.for_saving(),
                &progress,
            )?;
            draft.sync_all()?;
            self.publish_draft()?;
            self.sync_directory().map(|()| sizes)
        });
        let (items, bytes) = saved.map_err(|error| {
            let _ = remove(&self.draft_path());
            format!("cannot save the cache to {:?}: {error}", self.path)
        })?;
        log::info!("saved {items} items, {bytes} bytes, in {}", progress.cost());
        Ok(())
    }

    fn draft_path(&self) -> PathBuf {
        self.path.with_added_extension("corecache-draft")
    }

    /// Made afresh, so that a link left in a shared directory is not followed.
    fn create_draft(&self) -> io::Result<File> {
        remove(&self.draft_path())?;
        let draft =
            File::options().write(true).create_new(true).mode(MODE).open(self.draft_path())?;
        // Whatever the umask.
        draft.set_permissions(PermissionsExt::from_mode(MODE))?;
        Ok(draft)
    }

    /// Something may have been put in the file's place while the server ran.
    fn publish_draft(&self) -> io::Result<()> {
        let draft = self.draft_path();
        if renameat_with(CWD, &draft, CWD, &self.path, RenameFlags::NOREPLACE).is_ok() {
            return Ok(());
        }
        let is_ours = |file: File| header::check_magic(&file);
        (open(&self.path).and_then(|file| file.map_or(Ok(()), is_ours)))
            .map_err(|fault| io::Error::other(format!("what is there now {fault}")))?;
        fs::rename(draft, &self.path)
    }

    fn sync_directory(&self) -> io::Result<()> {
        File::open(self.path.parent().unwrap_or(&self.path))?.sync_all()
    }
}

fn refusal(path: &Path, fault: &Fault) -> String {
    format!("{path:?} {fault}; it is left as it is")
}

fn unusable(path: &Path) -> impl FnOnce(io::Error) -> String {
    move |error| format!("cannot use the memory file {path:?}: {error}")
}

fn read(path: &Path, keys: &MasterKeys) -> Result<Option<Snapshot>, Fault> {
    open(path)?.map(|file| Snapshot::open(Box::new(file), keys, true)).transpose()
}

/// `None` if there is no file, or an empty one.
fn open(path: &Path) -> Result<Option<File>, Fault> {
    // Opening a device or a pipe can block, or have effects.
    match fs::symlink_metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        Ok(metadata) if !metadata.is_file() => return Err(Fault::Foreign),
        _ => {}
    }
    let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
    let file = File::options().read(true).custom_flags(flags).open(path)?;
    let metadata = file.metadata()?;
    check_owner(path, &metadata)?;
    Ok((metadata.len() > 0).then_some(file))
}

/// In a directory such as /dev/shm, anyone could plant values for the server to serve.
fn check_owner(path: &Path, metadata: &Metadata) -> io::Result<()> {
    let is_trusted = [0, rustix::process::geteuid().as_raw()].contains(&metadata.uid());
    let is_shared = fs::metadata(path.parent().unwrap_or(path))?.mode() & 0o002 != 0;
    if is_trusted || !is_shared {
        return Ok(());
    }
    Err(io::Error::other("it belongs to another user, in a directory that all can write"))
}

/// Follows links, also to a file that does not exist yet.
fn resolve(path: &Path) -> io::Result<PathBuf> {
    let mut path = std::path::absolute(path)?;
    for _ in 0..LINKS_MAX {
        let (Some(directory), Some(name)) = (path.parent(), path.file_name()) else {
            return Err(ErrorKind::IsADirectory.into());
        };
        let directory = directory.canonicalize()?;
        path = directory.join(name);
        match fs::symlink_metadata(&path) {
            Ok(link) if link.is_symlink() => check_owner(&path, &link)?,
            Ok(other) if !other.is_file() => return Err(io::Error::other("not a regular file")),
            _ => return Ok(path),
        }
        path = directory.join(fs::read_link(&path)?);
    }
    Err(io::Error::from_raw_os_error(libc::ELOOP))
}

fn remove(path: &Path) -> io::Result<()> {
    fs::remove_file(path)
        .or_else(|it| if it.kind() == ErrorKind::NotFound { Ok(()) } else { Err(it) })
}
