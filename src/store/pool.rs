//! The pages of all shards. Items and index both live in them, so the pool's limit is `-m`.
//!
//! A shard takes pages while the pool has credit. After that it can ask another shard, which
//! evicts and grants what it freed to the asker alone. Nothing here blocks.

use std::io;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicI64, AtomicU32, AtomicU64};

use crossbeam_queue::SegQueue;
use crossbeam_utils::CachePadded;

use super::classes::Geometry;
use super::memory::{Page, Region};

pub struct Pool {
    pub geometry: Geometry,
    region: Region,
    free: SegQueue<Page>,
    /// Pages that any shard may take.
    credit: CachePadded<AtomicI64>,
    accounts: Box<[CachePadded<Account>]>,
}

#[derive(Default)]
struct Account {
    /// Pages that only this shard may take.
    granted: AtomicI64,
    /// Pages that this shard could give up by evicting.
    lendable: AtomicU32,
    /// A packed [`Plea`], or 0.
    plea: AtomicU64,
}

/// One shard's request to another.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Plea {
    pub from: usize,
    pub pages: u32,
}

impl Plea {
    fn pack(self) -> u64 {
        if self.pages == 0 { 0 } else { (self.from as u64) << 32 | u64::from(self.pages) }
    }
}

impl Pool {
    pub fn new(limit_bytes: usize, shards: usize) -> io::Result<Self> {
        let geometry = Geometry::new(limit_bytes / shards);
        let limit_pages = (limit_bytes / geometry.page_bytes) as u64;
        Ok(Self {
            geometry,
            region: Region::reserve(limit_bytes)?,
            free: SegQueue::new(),
            credit: AtomicI64::new(limit_pages as i64).into(),
            accounts: (0..shards).map(|_| Account::default().into()).collect(),
        })
    }

    pub fn shards(&self) -> usize {
        self.accounts.len()
    }

    /// How many more pages a shard can expect if all grow alike.
    pub(super) fn unused_share(&self) -> usize {
        self.credit.load(Relaxed).max(0) as usize / self.shards()
    }

    pub(super) fn take(&self, shard: usize) -> Option<Page> {
        let draw = |pages: &AtomicI64| {
            pages.fetch_update(AcqRel, Acquire, |left| (left > 0).then(|| left - 1)).is_ok()
        };
        if !draw(&self.accounts[shard].granted) && !draw(&self.credit) {
            return None;
        }
        // A page is queued before it is credited, so one of the two has it.
        self.free.pop().or_else(|| self.region.carve(self.geometry.page_bytes))
    }

    pub(super) fn give_back(&self, page: Page) {
        self.free.push(page);
        self.credit.fetch_add(1, Release);
    }

    pub(super) fn grant(&self, shard: usize, page: Page) {
        self.free.push(page);
        self.accounts[shard].granted.fetch_add(1, Release);
    }

    pub(super) fn set_lendable(&self, shard: usize, pages: u32) {
        self.accounts[shard].lendable.store(pages, Relaxed);
    }

    /// Asks the richest other shard, which must then be woken. `None` if all are bare.
    pub(super) fn plead_with_richest(&self, plea: Plea) -> Option<usize> {
        let others = self.accounts.iter().enumerate().filter(|&(shard, _)| shard != plea.from);
        let (lendable, donor) =
            others.map(|(shard, account)| (account.lendable.load(Relaxed), shard)).max()?;
        let plea = Plea { pages: plea.pages.min(lendable.div_ceil(2)), ..plea };
        // A donor hears one plea at a time; the asker tries again until it has its pages.
        let _ = self.accounts[donor].plea.compare_exchange(0, plea.pack(), AcqRel, Relaxed);
        (lendable > 0).then_some(donor)
    }

    pub(super) fn plea_to(&self, shard: usize) -> Option<Plea> {
        let packed = self.accounts[shard].plea.load(Acquire);
        (packed != 0).then_some(Plea { from: (packed >> 32) as usize, pages: packed as u32 })
    }

    /// Records what is left of the plea to `shard`.
    pub(super) fn update_plea(&self, shard: usize, plea: Plea) {
        self.accounts[shard].plea.store(plea.pack(), Release);
    }
}
