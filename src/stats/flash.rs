//! What the flash tier counts and reports.

use std::ops::Range;

use crate::config::FlashKnob;

macro_rules! counts {
    ($($variant:ident $name:literal,)*) => {
        /// Since the start or the last `stats reset`. It is apart from the other counters, which
        /// each size class has.
        #[derive(Debug, Clone, Copy, PartialEq)]
        pub enum FlashCount { $($variant,)* }

        const NAMES: &[&str] = &[$($name,)*];
    };
}

counts! {
    Gets "get_extstore",
    GetsAborted "get_aborted_extstore",
    Recaches "recache_from_extstore",
    Misses "miss_from_extstore",
    BadChecksums "badcrc_from_extstore",
    CompactLost "extstore_compact_lost",
    CompactRescues "extstore_compact_rescues",
    CompactRescuesToSlow "extstore_compact_resc_cold",
    CompactSkipped "extstore_compact_skipped",
    PageAllocs "extstore_page_allocs",
    PageEvictions "extstore_page_evictions",
    PageReclaims "extstore_page_reclaims",
    ObjectsEvicted "extstore_objects_evicted",
    ObjectsRead "extstore_objects_read",
    ObjectsWritten "extstore_objects_written",
    BytesEvicted "extstore_bytes_evicted",
    BytesWritten "extstore_bytes_written",
    BytesRead "extstore_bytes_read",
    BytesMovedDown "flash_bytes_moved_down",
    DeviceBytesWritten "flash_device_bytes_written",
    DroppedFull "flash_dropped_full",
    DroppedBusy "flash_dropped_busy",
    DroppedBudget "flash_dropped_budget",
    DroppedMemory "flash_dropped_memory",
    DroppedErrors "flash_dropped_errors",
    IoErrors "flash_io_errors",
    Prefetches "flash_prefetches",
    PrefetchHits "flash_prefetch_hits",
}

#[derive(Debug, Clone, Default)]
pub struct FlashCounts([u64; NAMES.len()]);

impl FlashCounts {
    pub fn add(&mut self, count: FlashCount, amount: usize) {
        self.0[count as usize] += amount as u64;
    }

    pub fn get(&self, count: FlashCount) -> u64 {
        self.0[count as usize]
    }

    pub fn merge(&mut self, other: &Self) {
        self.0.iter_mut().zip(other.0).for_each(|(sum, count)| *sum += count);
    }

    pub(super) fn named(&self) -> impl Iterator<Item = (&'static str, u64)> {
        NAMES.iter().copied().zip(self.0)
    }
}

/// One core's part.
#[derive(Debug, Clone, Default)]
pub struct FlashReport {
    pub counts: FlashCounts,
    pub live_records: u64,
    pub live_bytes: u64,
    pub transfers_under_way: u64,
    /// Only for `stats extstore`.
    pub segments: Vec<SegmentReport>,
}

#[derive(Debug, Clone)]
pub struct SegmentReport {
    pub index: u32,
    pub version: u64,
    pub live_bytes: u64,
    pub is_short_lived: bool,
}

pub struct DeviceReport {
    pub segment_bytes: u64,
    pub segments: u32,
    pub free_segments: u32,
    pub slow_segments: Vec<Range<u32>>,
    pub block_bytes: usize,
    pub knobs: [u32; FlashKnob::ALL.len()],
}
