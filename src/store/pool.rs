//! The pages of all shards. Items and index both live in them, so the pool's limit is `-m`.
//!
//! A shard takes pages while the pool has credit. After that it can ask another shard, which
//! evicts and grants what it freed to the asker alone. Nothing here blocks.

use std::io;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU32, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::thread::Thread;

use crossbeam_utils::CachePadded;

use super::arena::PAGES_MAX;
use super::classes::Geometry;
use super::eviction;
use super::memory::{Page, physical_memory_bytes};
use super::nodes::Nodes;
use super::settings::Settings;

pub struct Pool {
    pub settings: Settings,
    /// Empty unless it is a tenant's.
    pub tenant: Arc<str>,
    pub geometry: Geometry,
    /// The thread to wake for [`Self::touch_ahead`].
    pub toucher: Arc<OnceLock<Thread>>,
    nodes: Nodes,
    limit_bytes: AtomicUsize,
    /// The limit has been lowered at some time.
    was_cut: AtomicBool,
    /// Pages that stay unused, so that the clients' buffers can take their memory.
    borrowed: AtomicI64,
    /// Pages have gone back to the system, so huge pages are off.
    has_holes: AtomicBool,
    /// Pages that any shard may take.
    credit: CachePadded<AtomicI64>,
    /// By all shards. It wraps, and serves as the clock by which demand fades.
    written_pages: CachePadded<AtomicU32>,
    accounts: Box<[CachePadded<Account>]>,
}

#[derive(Default)]
struct Account {
    /// Pages that only this shard may take.
    granted: AtomicI64,
    /// Pages that this shard could give up by evicting.
    lendable: AtomicU32,
    pinned: AtomicU32,
    node: AtomicUsize,
    /// Pages written lately as an `f32`, and above it the pool's `written_pages` at that time.
    demand: AtomicU64,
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
    pub fn new(settings: Settings) -> io::Result<Self> {
        let Settings { limit_bytes, shards, .. } = settings;
        let geometry = Geometry::new(
            limit_bytes / shards,
            settings.growth_factor,
            settings.smallest_item_bytes,
            eviction::link_bytes(settings.policy),
        );
        let limit_pages = limit_bytes / geometry.page_bytes;
        // Room to raise the limit costs only addresses, but a strict kernel may refuse it.
        let addressable_bytes =
            settings.ceiling_bytes.min(PAGES_MAX * geometry.page_bytes * shards);
        let ceiling_bytes = physical_memory_bytes().min(addressable_bytes).max(limit_bytes);
        let reserve = |bytes| Nodes::reserve(bytes, geometry.page_bytes);
        let nodes = reserve(ceiling_bytes).or_else(|_| reserve(limit_bytes))?;
        if !settings.has_huge_pages {
            nodes.use_huge_pages(false);
        }
        let touched_pages = if settings.preallocates { limit_pages } else { 0 };
        for mut page in (0..touched_pages).map_while(|_| nodes.carve(0)) {
            page.clear();
            nodes.put(0, page);
        }
        Ok(Self {
            settings,
            tenant: "".into(),
            geometry,
            toucher: Arc::default(),
            nodes,
            limit_bytes: limit_bytes.into(),
            was_cut: false.into(),
            borrowed: 0.into(),
            has_holes: false.into(),
            credit: AtomicI64::new(limit_pages as i64).into(),
            written_pages: CachePadded::default(),
            accounts: (0..shards).map(|_| Account::default().into()).collect(),
        })
    }

    pub fn limit_bytes(&self) -> usize {
        self.limit_bytes.load(Relaxed)
    }

    pub fn can_hold(&self, bytes: usize) -> bool {
        bytes <= self.nodes.region_bytes
    }

    /// Without eviction, only down to what it holds.
    pub fn can_shrink_to(&self, bytes: usize) -> bool {
        let unused_bytes = self.credit.load(Relaxed).max(0) as usize * self.geometry.page_bytes;
        self.settings.evicts || bytes + unused_bytes >= self.limit_bytes()
    }

    /// Fails beyond the machine's memory. After a cut, every shard must run its upkeep.
    pub fn set_limit(&self, bytes: usize) -> bool {
        if !self.can_hold(bytes) {
            return false;
        }
        let pages = |bytes: usize| (bytes / self.geometry.page_bytes) as i64;
        let before = self.limit_bytes.swap(bytes, Relaxed);
        self.credit.fetch_add(pages(bytes) - pages(before), AcqRel);
        self.was_cut.fetch_or(bytes < before, Relaxed);
        true
    }

    pub fn borrowed_bytes(&self) -> usize {
        self.borrowed.load(Relaxed) as usize * self.geometry.page_bytes
    }

    /// A quarter of the pool stays for items that can be evicted.
    fn lendable_bytes(&self) -> usize {
        let unused_bytes = self.credit.load(Relaxed).max(0) as usize * self.geometry.page_bytes;
        match self.settings.evicts {
            true => (self.limit_bytes() / 4 * 3).saturating_sub(self.pinned_bytes()),
            false => self.borrowed_bytes() + unused_bytes,
        }
    }

    pub fn can_lend_more(&self) -> bool {
        self.lendable_bytes() > self.borrowed_bytes()
    }

    /// Raises what the buffers have borrowed towards `bytes`. Returns whether it rose. Then every
    /// shard must run its upkeep.
    pub fn borrow_up_to(&self, bytes: usize) -> bool {
        let pages = bytes.min(self.lendable_bytes()).div_ceil(self.geometry.page_bytes) as i64;
        let more = pages - self.borrowed.fetch_max(pages, Relaxed);
        self.credit.fetch_sub(more.max(0), AcqRel);
        more > 0
    }

    /// Lowers what the buffers have borrowed to `bytes`.
    pub fn return_down_to(&self, bytes: usize) {
        let pages = bytes.div_ceil(self.geometry.page_bytes) as i64;
        self.credit.fetch_add((self.borrowed.fetch_min(pages, Relaxed) - pages).max(0), AcqRel);
        if !self.is_shrinking() && self.has_holes.swap(false, Relaxed) {
            self.nodes.use_huge_pages(self.settings.has_huge_pages);
        }
    }

    /// The part of what was borrowed that the items have really left.
    pub fn vacated_bytes(&self) -> usize {
        let owed = (self.nodes.free_pages() as i64 - self.credit.load(Relaxed)).max(0);
        self.borrowed_bytes().saturating_sub(owed as usize * self.geometry.page_bytes)
    }

    #[inline]
    pub(super) fn is_shrinking(&self) -> bool {
        self.was_cut.load(Relaxed) || self.borrowed.load(Relaxed) > 0
    }

    /// Whether a shard with this many pages that are not pinned must give some back.
    pub(super) fn is_owed_by(&self, unpinned_pages: usize) -> bool {
        let left_bytes =
            || self.limit_bytes().saturating_sub(self.borrowed_bytes() + self.pinned_bytes());
        self.credit.load(Relaxed) < 0
            && unpinned_pages * self.geometry.page_bytes * self.shards() > left_bytes()
    }

    pub(super) fn has_surplus(&self) -> bool {
        self.nodes.free_pages() as i64 > self.credit.load(Relaxed).max(0)
    }

    /// Gives the system some free pages that the limit no longer covers. True if more remain.
    pub(super) fn release_surplus(&self) -> bool {
        const PAGES_PER_ROUND: usize = 16;
        for _ in (0..PAGES_PER_ROUND).take_while(|_| self.has_surplus()) {
            if !self.has_holes.swap(true, Relaxed) {
                // The kernel would fill the holes again to make huge pages.
                self.nodes.use_huge_pages(false);
            }
            self.nodes.release_one();
        }
        self.has_surplus()
    }

    pub fn shards(&self) -> usize {
        self.accounts.len()
    }

    /// How many more pages a shard can expect if all grow alike.
    pub(super) fn unused_share(&self) -> usize {
        self.credit.load(Relaxed).max(0) as usize / self.shards()
    }

    pub(super) fn join(&self, shard: usize, numa_node: usize) {
        self.accounts[shard].node.store(self.nodes.join(numa_node), Relaxed);
        if !self.settings.has_huge_pages {
            self.nodes.use_huge_pages(false);
        }
    }

    fn node_of(&self, shard: usize) -> usize {
        self.accounts[shard].node.load(Relaxed)
    }

    pub(super) fn take(&self, shard: usize) -> Option<Page> {
        let draw = |pages: &AtomicI64| {
            pages.fetch_update(AcqRel, Acquire, |left| (left > 0).then(|| left - 1)).is_ok()
        };
        if !draw(&self.accounts[shard].granted) && !draw(&self.credit) {
            return None;
        }
        let page = self.nodes.take(self.node_of(shard));
        if page.is_none() {
            // It is on its way from one queue to the other.
            self.credit.fetch_add(1, Release);
        }
        if self.is_growing() && self.nodes.wants_touch(self.node_of(shard)) {
            self.toucher.get().inspect(|thread| thread.unpark());
        }
        page
    }

    /// A page beyond the limit, which the shard gives back as soon as it can.
    pub(super) fn overdraw(&self, shard: usize) -> Option<Page> {
        self.nodes.take(self.node_of(shard)).inspect(|_| _ = self.credit.fetch_sub(1, AcqRel))
    }

    /// Whether huge pages that were never used are next.
    fn is_growing(&self) -> bool {
        self.settings.has_huge_pages
            && !self.is_shrinking()
            && self.credit.load(Relaxed) > self.nodes.free_pages() as i64
    }

    /// Takes milliseconds. `move_to` is given a NUMA node before its memory is touched.
    pub fn touch_ahead(&self, move_to: impl FnMut(usize)) {
        if self.is_growing() {
            self.nodes.touch_ahead(self.limit_bytes(), move_to);
        }
    }

    pub(super) fn give_back(&self, shard: usize, page: Page) {
        self.nodes.put(self.node_of(shard), page);
        self.credit.fetch_add(1, Release);
    }

    pub(super) fn grant(&self, shard: usize, page: Page) {
        self.nodes.put(self.node_of(shard), page);
        self.accounts[shard].granted.fetch_add(1, Release);
    }

    pub(super) fn publish(&self, shard: usize, [lendable, pinned]: [u32; 2]) {
        self.accounts[shard].lendable.store(lendable, Relaxed);
        self.accounts[shard].pinned.store(pinned, Relaxed);
    }

    /// The pages that hold something on loan, over all shards.
    pub fn pinned_bytes(&self) -> usize {
        let pages = self.accounts.iter().map(|account| account.pinned.load(Relaxed) as usize);
        pages.sum::<usize>() * self.geometry.page_bytes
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

    pub(super) fn note_demand(&self, shard: usize, pages: usize) {
        let now = self.written_pages.fetch_add(pages as u32, Relaxed).wrapping_add(pages as u32);
        let demand = self.demand(shard, now) + pages as f32;
        self.accounts[shard]
            .demand
            .store(u64::from(now) << 32 | u64::from(demand.to_bits()), Relaxed);
    }

    /// Halves each time that half the cache has been written, by any shard.
    fn demand(&self, shard: usize, now: u32) -> f32 {
        let packed = self.accounts[shard].demand.load(Relaxed);
        let pages_since = now.wrapping_sub((packed >> 32) as u32).cast_signed().unsigned_abs();
        let half_life = (self.limit_bytes() / self.geometry.page_bytes) as f32 / 2.0;
        f32::from_bits(packed as u32) * (-(pages_since as f32) / half_life).exp2()
    }

    /// Asks the shard whose pages turn over slowest, if that is clearly slower than the asker's.
    pub(super) fn plead_with_calmest(&self, plea: Plea) -> Option<usize> {
        const TURNOVER_RATIO_MIN: f32 = 1.2;
        /// A shard keeps this part of a fair share, since reads do not count as demand.
        const KEPT_DIVISOR: usize = 4;
        let now = self.written_pages.load(Relaxed);
        let kept = self.limit_bytes() / self.geometry.page_bytes / self.shards() / KEPT_DIVISOR;
        let pages = |shard: usize| self.accounts[shard].lendable.load(Relaxed);
        let turnover = |shard, pages: u32| self.demand(shard, now) / pages as f32;
        let donors = (0..self.shards())
            .filter(|&shard| shard != plea.from && pages(shard) > kept as u32 + plea.pages);
        // Each as it would be after the move, so that pages never swing back and forth.
        let turnovers =
            donors.map(|shard| (turnover(shard, pages(shard).saturating_sub(plea.pages)), shard));
        let (slowest, donor) = turnovers.min_by(|a, b| a.0.total_cmp(&b.0))?;
        let is_due =
            turnover(plea.from, pages(plea.from) + plea.pages) > slowest * TURNOVER_RATIO_MIN;
        let plead =
            || self.accounts[donor].plea.compare_exchange(0, plea.pack(), AcqRel, Relaxed).is_ok();
        (is_due && plead()).then_some(donor)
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
