//! How the files are cut into segments.

use std::ops::Range;

use super::record::{BLOCK_ALIGN, RECORD_BYTES_MAX, record_bytes};
use crate::config::{Config, FlashPath};
use crate::protocol::KEY_BYTES_MAX;

pub const FILE_HEADER_BYTES: u64 = 4096;
/// A [`Place`] has room for no more.
pub const SEGMENT_BYTES_MAX: u32 = 1 << 28;
pub const SEGMENT_BYTES_MIN: u32 = 16 << 10;
/// Larger ones are chosen only for large items, or to keep their number down.
const SEGMENT_BYTES_USUAL: u64 = 8 << 20;
const SEGMENTS_MAX: u64 = 1 << 20;
/// Each log has some that are open or kept free, which must be a small part of its own.
const SEGMENTS_PER_LOG: u64 = 32;
const SEGMENTS_PER_LOG_MIN: u64 = 8;
const LOGS_PER_SHARD_MAX: usize = 16;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Speed {
    Fast,
    Slow,
}

/// Where a record starts.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct Place {
    /// Its low bits are the segment's index, and the rest count how often that was used.
    pub segment: u32,
    pub offset: u32,
}

pub struct Layout {
    pub segment_bytes: u32,
    /// By file: the index after its last segment, and its speed.
    files: Vec<(u32, Speed)>,
}

impl Layout {
    /// For a cold start.
    pub fn choose_segment_bytes(config: &Config, paths: &[FlashPath]) -> u32 {
        let bytes_of = |is_slow| {
            paths.iter().filter(|it| it.is_slow == is_slow).map(|it| it.bytes).sum::<u64>()
        };
        let by_speed = [false, true].map(bytes_of);
        let total_bytes = by_speed[0] + by_speed[1];
        let smallest_bytes = by_speed.into_iter().filter(|&it| it > 0).min().unwrap_or(0);
        let quotas = config.tenants.iter().flat_map(|(_, roster)| &roster.tenants);
        let parts = quotas.map(|it| config.memory_bytes / it.quota_bytes).max().unwrap_or(1);
        let log_bytes = smallest_bytes / (config.threads * parts.min(LOGS_PER_SHARD_MAX)) as u64;
        let largest = record_bytes(KEY_BYTES_MAX, config.item_bytes_max).min(RECORD_BYTES_MAX);
        let bytes =
            (log_bytes / SEGMENTS_PER_LOG).clamp(SEGMENT_BYTES_MIN.into(), SEGMENT_BYTES_USUAL);
        let bytes = bytes.max((largest as u64).min(log_bytes / SEGMENTS_PER_LOG_MIN));
        let bytes = bytes.max(total_bytes / SEGMENTS_MAX).next_multiple_of(BLOCK_ALIGN as u64);
        bytes.min(SEGMENT_BYTES_MAX.into()) as u32
    }

    /// With no fast path, the slow ones count as fast.
    pub fn new(paths: &[FlashPath], segment_bytes: u32) -> Self {
        let (has_fast, mut end) = (paths.iter().any(|path| !path.is_slow), 0);
        let file = |path: &FlashPath| {
            end += ((path.bytes - FILE_HEADER_BYTES) / u64::from(segment_bytes)) as u32;
            (end, if path.is_slow && has_fast { Speed::Slow } else { Speed::Fast })
        };
        Self { segment_bytes, files: paths.iter().map(file).collect() }
    }

    pub fn segments(&self) -> u32 {
        self.files.last().map_or(0, |&(end, _)| end)
    }

    /// What a segment's number rises by each time that it is used.
    pub fn generation(&self) -> u32 {
        self.segments().next_power_of_two()
    }

    pub fn index_of(&self, segment: u32) -> u32 {
        segment & (self.generation() - 1)
    }

    fn file_of(&self, index: u32) -> (usize, Range<u32>) {
        let file = self.files.partition_point(|&(end, _)| end <= index);
        (file, file.checked_sub(1).map_or(0, |it| self.files[it].0)..self.files[file].0)
    }

    pub fn speed_of(&self, segment: u32) -> Speed {
        self.files[self.file_of(self.index_of(segment)).0].1
    }

    pub fn slow_indexes(&self) -> Vec<Range<u32>> {
        let starts = [0].into_iter().chain(self.files.iter().map(|&(end, _)| end));
        let slow = starts.zip(&self.files).filter(|(_, (_, speed))| *speed == Speed::Slow);
        slow.map(|(start, &(end, _))| start..end).collect()
    }

    /// The file, and the offset in it.
    pub fn locate(&self, Place { segment, offset }: Place) -> (usize, u64) {
        let (file, indexes) = self.file_of(self.index_of(segment));
        let before = u64::from(self.index_of(segment) - indexes.start);
        (file, FILE_HEADER_BYTES + before * u64::from(self.segment_bytes) + u64::from(offset))
    }

    /// All indexes, in an order that fills the files side by side.
    pub fn interleaved(&self) -> Vec<u32> {
        let mut indexes: Vec<_> = (0..self.segments()).collect();
        indexes.sort_by_key(|&index| {
            let (_, indexes) = self.file_of(index);
            (u64::from(index - indexes.start) << 32) / indexes.len() as u64
        });
        indexes
    }
}
