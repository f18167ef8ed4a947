//! What the logs of all stores share: the free segments, the buffers' limit and the settings.

use std::collections::HashMap;
use std::fmt::Arguments;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};
use std::sync::{Arc, PoisonError, RwLock};

use crossbeam_queue::SegQueue;

use super::buffer::Buffer;
use super::layout::{Layout, Speed};
use super::record::{BLOCK_ALIGN, RECORD_BYTES_MAX, Seal, Secret};
use super::saved::{Saved, SavedSegment};
use crate::config::{Config, Flash, FlashKnob};

use crate::stats::flash::DeviceReport;

/// Of the usual write. Each log must be able to have a few under way.
const BLOCK_BYTES: [usize; 2] = [16 << 10, 256 << 10];
const BLOCKS_PER_LOG: usize = 8;
const COMPLAINT_INTERVAL_SECS: u32 = 10;

pub struct Device {
    pub layout: Layout,
    pub seal: Seal,
    secret: Secret,
    pub shards: usize,
    /// Each open block holds it. So much as the smallest block comes on top of the limit for each,
    /// or many idle logs would leave none for the disk.
    pub(super) open_blocks: Arc<()>,
    /// Of a read's offset, length and buffer.
    pub read_align: usize,
    /// For the logs' buffers. Clients' reads have the rest of the tier's memory.
    pub buffer_bytes_max: usize,
    buffer_bytes: Arc<AtomicUsize>,
    pub write_budget_bytes: Option<u64>,
    knobs: [AtomicU32; FlashKnob::ALL.len()],
    /// By speed.
    shelves: [Shelf; 2],
    next_version: AtomicU64,
    /// From the last run, until the stores have loaded their items.
    inherited: RwLock<HashMap<u32, (Arc<Segment>, u32)>>,
    quiet_until: AtomicU32,
}

#[derive(Default)]
struct Shelf {
    /// The longest unused first, so that a late read mostly still finds its record.
    free: Arc<SegQueue<u32>>,
    segments: u32,
}

/// One use of a segment. It is free again once no log has it, and no write to it is under way.
pub struct Segment {
    pub number: u32,
    pub version: u64,
    pub speed: Speed,
    /// More than one log has it only after a restart with another `-t`.
    holders: AtomicU32,
    next_number: u32,
    free: Arc<SegQueue<u32>>,
}

impl Segment {
    pub fn holders(&self) -> u32 {
        self.holders.load(Relaxed).max(1)
    }
}

impl Drop for Segment {
    fn drop(&mut self) {
        self.free.push(self.next_number);
    }
}

impl Device {
    /// Versions count up from `first_version`, which is random, so that no two runs share one.
    pub fn new(
        (config, flash): (&Config, &Flash),
        saved: Saved,
        first_version: u64,
        read_align: usize,
    ) -> Self {
        let layout = Layout::new(&flash.paths, saved.segment_bytes);
        let buffer_bytes_max = flash.buffer_bytes / 4 * 3;
        let mut device = Self {
            layout,
            seal: Seal::new(&saved.secret, config.is_encrypted()),
            secret: saved.secret,
            shards: config.threads,
            open_blocks: Arc::default(),
            read_align,
            buffer_bytes_max,
            buffer_bytes: Arc::default(),
            write_budget_bytes: flash.write_budget_bytes,
            knobs: FlashKnob::ALL.map(|knob| flash.knobs[knob as usize].into()),
            shelves: Default::default(),
            next_version: first_version.into(),
            inherited: RwLock::default(),
            quiet_until: 0.into(),
        };
        device.stock(&saved.segments);
        device
    }

    /// Inherited segments keep their order of age, and come before all new ones.
    fn stock(&mut self, saved: &[SavedSegment]) {
        let by_index = saved.iter().map(|it| (self.layout.index_of(it.number), it));
        let by_index: HashMap<_, _> = by_index.collect();
        let mut inherited = HashMap::new();
        for index in self.layout.interleaved() {
            let shelf = &mut self.shelves[self.layout.speed_of(index) as usize];
            shelf.segments += 1;
            match by_index.get(&index) {
                None => shelf.free.push(index),
                Some(it) => {
                    let segment = self.segment(it.number, it.version);
                    inherited.insert(it.number, (segment, it.written_bytes));
                }
            }
        }
        let newest = saved.iter().map(|it| it.version).max();
        // The step is random too, in case that a copy of the machine goes on from the same state.
        let first = self.next_version.get_mut();
        *first = newest.map_or(*first, |newest| newest + (*first >> 16)) + 1;
        self.inherited = inherited.into();
    }

    fn segment(&self, number: u32, version: u64) -> Arc<Segment> {
        let speed = self.layout.speed_of(number);
        Arc::new(Segment {
            number,
            version,
            speed,
            holders: 0.into(),
            next_number: number.wrapping_add(self.layout.generation()),
            free: self.shelves[speed as usize].free.clone(),
        })
    }

    pub fn allocate(&self, speed: Speed) -> Option<Arc<Segment>> {
        let number = self.shelves[speed as usize].free.pop()?;
        Some(self.segment(number, self.next_version.fetch_add(1, Relaxed)))
    }

    /// A segment of the last run, and how much of it was written. Each log asks once.
    pub fn inherit(&self, number: u32) -> Option<(Arc<Segment>, u32)> {
        let inherited = self.inherited.read().unwrap_or_else(PoisonError::into_inner);
        inherited.get(&number).cloned().inspect(|(it, _)| _ = it.holders.fetch_add(1, Relaxed))
    }

    /// Frees the segments of the last run that no log has asked for.
    pub fn end_inheritance(&self) {
        *self.inherited.write().unwrap_or_else(PoisonError::into_inner) = HashMap::new();
    }

    pub fn save(&self, mut segments: Vec<SavedSegment>) -> Saved {
        segments.sort_unstable_by_key(|it| it.number);
        segments.dedup();
        Saved { secret: self.secret, segment_bytes: self.layout.segment_bytes, segments }
    }

    pub fn segments(&self, speed: Speed) -> u32 {
        self.shelves[speed as usize].segments
    }

    pub fn free_segments(&self, speed: Speed) -> usize {
        self.shelves[speed as usize].free.len()
    }

    /// No record is longer.
    pub fn record_bytes_max(&self) -> usize {
        (self.layout.segment_bytes as usize).min(self.buffer_bytes_max / 2).min(RECORD_BYTES_MAX)
    }

    /// Whether the logs' buffers, with so much more, stay within this many quarters of their limit.
    pub fn has_buffers(&self, more_bytes: usize, quarters: usize) -> bool {
        let idle_bytes = (Arc::strong_count(&self.open_blocks) - 1) * BLOCK_BYTES[0];
        self.buffer_bytes.load(Relaxed) + more_bytes
            <= self.buffer_bytes_max / 4 * quarters + idle_bytes
    }

    /// Of the usual write of a log that has this part of the tier.
    pub fn block_bytes(&self, share: f64) -> usize {
        ((self.buffer_bytes_max as f64 * share) as usize / BLOCKS_PER_LOG)
            .clamp(BLOCK_BYTES[0], BLOCK_BYTES[1])
            .next_multiple_of(BLOCK_ALIGN)
    }

    /// It counts against that limit.
    pub fn buffer(&self, bytes: usize) -> Buffer {
        Buffer::new(bytes, BLOCK_ALIGN, Some(&self.buffer_bytes))
    }

    pub fn knob(&self, knob: FlashKnob) -> u32 {
        self.knobs[knob as usize].load(Relaxed)
    }

    /// Every shard must then run its upkeep.
    pub fn turn(&self, knob: FlashKnob, value: u32) {
        self.knobs[knob as usize].store(value, Relaxed);
    }

    /// Logs a line, unless one was logged lately.
    pub fn complain(&self, now: u32, line: Arguments) {
        let is_time = |until| (now >= until).then_some(now + COMPLAINT_INTERVAL_SECS);
        if self.quiet_until.fetch_update(Relaxed, Relaxed, is_time).is_ok() {
            ::log::warn!("flash: {line}");
        }
    }

    pub fn report(&self) -> DeviceReport {
        let (layout, free) =
            (&self.layout, [Speed::Fast, Speed::Slow].map(|it| self.free_segments(it)));
        DeviceReport {
            segment_bytes: layout.segment_bytes.into(),
            segments: layout.segments(),
            free_segments: (free[0] + free[1]) as u32,
            slow_segments: layout.slow_indexes(),
            block_bytes: self.block_bytes(1.0 / self.shards as f64),
            knobs: FlashKnob::ALL.map(|knob| self.knob(knob)),
        }
    }
}
