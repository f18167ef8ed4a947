//! Reading a file into the shards, each on its own core.

use std::path::Path;
use std::sync::{Arc, Barrier, Mutex, OnceLock, PoisonError};

use super::directory::{DIRECTORY_BYTES_MAX, Directory, Section};
use super::flash::SavedFlash;
use super::header::Header;
use super::progress::Progress;
use super::seal::Seal;
use super::stream::{Blocks, Extent, Reader, Source};
use super::{Fault, Moment, record};
use crate::config::MasterKeys;
use crate::flash::Transfer;
use crate::protocol::shard_of;
use crate::protocol::time::Clock;
use crate::store::{Pool, RANKS, Refusal, Settings, Store};

/// The least that a shard spends on an item beyond its key and value.
const OVERHEAD_BYTES_MIN: f64 = 18.0;

/// A file whose header and directory are good.
pub struct Snapshot {
    source: Box<dyn Source>,
    blocks: Blocks,
    directory: Directory,
}

impl Snapshot {
    pub fn open(source: Box<dyn Source>, keys: &MasterKeys, verifies: bool) -> Result<Self, Fault> {
        const BAD_DIRECTORY: Fault = Fault::Corrupt("the directory is malformed");
        let Header { version, is_encrypted, data_key, block_bytes, directory: extent } =
            Header::read(&*source, keys, verifies)?;
        if extent.bytes > DIRECTORY_BYTES_MAX {
            return Err(BAD_DIRECTORY);
        }
        let seal = if verifies { Seal::new(&data_key, is_encrypted) } else { Seal::Unchecked };
        let blocks = Blocks { seal, block_bytes };
        let mut reader = Reader::new(&*source, &blocks, extent);
        let directory =
            Directory::decode(reader.peek(usize::MAX)?, version, block_bytes, extent.offset);
        Ok(Self { directory: directory.ok_or(BAD_DIRECTORY)?, source, blocks })
    }

    pub fn items(&self) -> u64 {
        self.directory.items()
    }

    /// The shards that load it must count their tokens from here.
    pub fn token_base(&self) -> u64 {
        self.directory.token_base
    }

    pub fn take_flash(&mut self) -> Option<SavedFlash> {
        self.directory.flash.take()
    }

    pub fn take_regions(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.directory.regions)
    }

    pub fn take_fleet(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.directory.fleet)
    }
}

/// What became of the records.
#[derive(Debug, Default, Clone, Copy, PartialEq)]
pub struct Counts {
    pub loaded: u64,
    pub expired: u64,
    pub too_large: u64,
    pub no_room: u64,
    pub flash_is_gone: u64,
    pub unusable: u64,
}

/// Carries out a transfer, and blocks until it is done.
type Disk = dyn Fn(&mut Transfer) -> std::io::Result<()> + Send + Sync;

/// One load, shared by the cores.
pub struct Load {
    snapshot: Snapshot,
    shards: usize,
    clock: Clock,
    /// `None` if no clock can tell, and then whatever can expire has.
    downtime_secs: Option<u32>,
    /// Shards share their memory, so none may start on a rank before all have the better ones.
    in_step: Barrier,
    progress: Progress,
    counts: Mutex<Counts>,
    first_fault: OnceLock<Fault>,
    /// For the values that have to move down to flash.
    pub disk: Option<Box<Disk>>,
}

impl Load {
    /// `clock` is the server's at `now`.
    pub(super) fn new(snapshot: Snapshot, shards: usize, now: &Moment, clock: Clock) -> Self {
        Self {
            shards,
            clock,
            downtime_secs: now.secs_since(&snapshot.directory.saved_at),
            in_step: Barrier::new(shards),
            progress: Progress::start("loading", snapshot.items()),
            counts: Mutex::default(),
            first_fault: OnceLock::new(),
            disk: None,
            snapshot,
        }
    }

    /// Every shard must call this, each on its own thread. It returns when all are loaded. The
    /// first store is the one outside the tenants.
    pub fn fill(&self, shard: usize, stores: &mut [&mut Store]) {
        let directory = &self.snapshot.directory;
        let flush_delay_secs = self.after_downtime(directory.flush_delay_secs);
        // The file does not say how many of its items are whose.
        let items = if stores.len() == 1 {
            self.expected_items(shard, stores[0].items.limit_bytes())
        } else {
            0
        };
        for store in stores.iter_mut() {
            store.items.set_clock(self.clock);
            store.import().start(directory.next_serial, items);
        }
        let (mut counts, mut seen) = (Counts::default(), 0);
        let is_flushed = flush_delay_secs == Some(0);
        let ranks = if is_flushed && stores.len() == 1 { 0 } else { RANKS };
        for rank in 0..ranks {
            self.in_step.wait();
            for (section, _) in self.sections_of(shard) {
                let stream = section.streams[rank];
                if let Err(fault) = self.read(stream, shard, stores, &mut counts, &mut seen) {
                    let _ = self.first_fault.set(fault);
                }
            }
        }
        stores[0].import().finish(flush_delay_secs);
        for store in &mut stores[1..] {
            let delay_secs = directory.tenant_flush_delays.get(store.items.tenant().as_bytes());
            store.import().finish(self.after_downtime(delay_secs.copied()));
        }
        self.add(counts);
        self.in_step.wait();
    }

    fn after_downtime(&self, delay_secs: Option<u32>) -> Option<u32> {
        delay_secs.map(|secs| secs.saturating_sub(self.downtime_secs.unwrap_or(u32::MAX)))
    }

    /// The old shards whose range of hashes overlaps this one's, with the part of each that does.
    fn sections_of(&self, shard: usize) -> impl Iterator<Item = (&Section, f64)> {
        let sections = &self.snapshot.directory.sections;
        let (start, end) = (shard * sections.len(), (shard + 1) * sections.len());
        sections.iter().enumerate().filter_map(move |(old, section)| {
            let overlap =
                end.min((old + 1) * self.shards).checked_sub(start.max(old * self.shards));
            overlap.filter(|&it| it > 0).map(|it| (section, it as f64 / self.shards as f64))
        })
    }

    fn expected_items(&self, shard: usize, limit_bytes: usize) -> usize {
        let sections = &self.snapshot.directory.sections;
        let bytes = |it: &Section| it.item_bytes as f64 + it.items as f64 * OVERHEAD_BYTES_MIN;
        let fitting = (limit_bytes as f64 / sections.iter().map(bytes).sum::<f64>()).min(1.0);
        let items: f64 = self.sections_of(shard).map(|(it, part)| it.items as f64 * part).sum();
        // A part of a section holds its share of the keys only on average.
        let chance = if sections.len().is_multiple_of(self.shards) { 0.0 } else { 4.0 };
        (items * fitting + chance * (items * fitting).sqrt()) as usize
    }

    fn read(
        &self,
        stream: Extent,
        shard: usize,
        stores: &mut [&mut Store],
        counts: &mut Counts,
        seen: &mut u64,
    ) -> Result<(), Fault> {
        let Snapshot { source, blocks, directory } = &self.snapshot;
        let (mut reader, mut owner) = (Reader::new(&**source, blocks, stream), 0);
        while let bytes @ [_, ..] = reader.peek(record::HEAD_BYTES_MAX)? {
            let (mut record, head_bytes) = record::decode(bytes)
                .filter(|(record, _)| (1..directory.next_serial).contains(&record.serial))
                .ok_or(Fault::Corrupt("a record is malformed"))?;
            record.ttl_secs = self.after_downtime(record.ttl_secs);
            record.idle_secs = record.idle_secs.saturating_add(self.downtime_secs.unwrap_or(0));
            let is_ours = shard_of(record.key, self.shards) == shard;
            // A tenant's items come in runs.
            let is_owner = |store: &&mut Store| store.items.tenant().as_bytes() == record.tenant;
            if !stores.get(owner).is_some_and(is_owner) {
                owner = stores.iter().position(is_owner).unwrap_or(usize::MAX);
            }
            let import = is_ours
                .then(|| stores.get_mut(owner).ok_or(Refusal::Unusable)?.import().insert(&record));
            let value_bytes = record.value_bytes as usize;
            reader.advance(head_bytes);
            let count = match import {
                None => {
                    reader.take(value_bytes, |_| {})?;
                    continue;
                }
                Some(Ok(mut item)) => {
                    let mut import = stores[owner].import();
                    if let Err(fault) = reader.take(value_bytes, |it| import.fill(&mut item, it)) {
                        import.abandon(item);
                        return Err(fault);
                    }
                    if let Some(disk) = &self.disk {
                        stores[owner].lower().write_now(|it| disk(it).is_err());
                    }
                    &mut counts.loaded
                }
                Some(Err(refusal)) => {
                    reader.take(value_bytes, |_| {})?;
                    match refusal {
                        Refusal::Expired => &mut counts.expired,
                        Refusal::TooLarge => &mut counts.too_large,
                        Refusal::NoRoom => &mut counts.no_room,
                        Refusal::FlashIsGone => &mut counts.flash_is_gone,
                        Refusal::Unusable => &mut counts.unusable,
                    }
                }
            };
            *count += 1;
            self.progress.count(seen);
        }
        Ok(())
    }

    fn add(&self, part: Counts) {
        let mut all = self.counts.lock().unwrap_or_else(PoisonError::into_inner);
        all.loaded += part.loaded;
        all.expired += part.expired;
        all.too_large += part.too_large;
        all.no_room += part.no_room;
        all.flash_is_gone += part.flash_is_gone;
        all.unusable += part.unusable;
    }

    pub(super) fn outcome(self) -> (Counts, Option<Fault>) {
        let counts = self.counts.into_inner().unwrap_or_else(PoisonError::into_inner);
        (counts, self.first_fault.into_inner())
    }

    /// Logs the outcome, once every shard is filled.
    pub fn report(&self, path: &Path) {
        if let Some(fault) = self.first_fault.get() {
            log::warn!("{path:?} {fault}; only items that passed their checks are loaded");
        }
        if self.downtime_secs.is_none() {
            log::warn!("the clock is behind the time of the save, so items with a TTL are dropped");
        }
        if self.after_downtime(self.snapshot.directory.flush_delay_secs) == Some(0) {
            log::info!("a delayed flush_all has come due");
        }
        let counts = *self.counts.lock().unwrap_or_else(PoisonError::into_inner);
        let mut line = format!("loaded {} items in {}", counts.loaded, self.progress.cost());
        for (count, reason) in [
            (counts.expired, "had expired"),
            (counts.too_large, "are over -I"),
            (counts.no_room, "did not fit -m"),
            (counts.flash_is_gone, "were on flash that is not there now"),
            (counts.unusable, "belong to no tenant here, or are malformed"),
        ] {
            if count > 0 {
                line += &format!("; {count} {reason}");
            }
        }
        log::info!("{line}");
    }
}

/// Loads a whole unencrypted file into a small shard, with no downtime, and returns the shard.
/// Without `verifies` every checksum passes, so that a fuzzer gets beyond them.
pub fn parse(bytes: &[u8], verifies: bool) -> Result<Store, Fault> {
    let snapshot = Snapshot::open(Box::new(bytes.to_vec()), &MasterKeys::default(), verifies)?;
    let token_base = snapshot.token_base();
    let pool = Pool::new(Settings { ceiling_bytes: 0, token_base, ..Settings::new(2 << 20, 1) })?;
    let mut store = Store::new(0, Arc::new(pool), Clock::default());
    let now = snapshot.directory.saved_at.clone();
    let load = Load::new(snapshot, 1, &now, Clock::default());
    load.fill(0, &mut [&mut store]);
    load.outcome().1.map_or(Ok(store), Err)
}
