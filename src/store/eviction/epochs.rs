//! The policy's clock, which traffic drives, and from which LRU's order can be told.
//!
//! An epoch ends when a 32nd of the shard has been written, or a quarter of it read. An item's
//! age is the number of epochs since its last read or write. The bytes last used in each epoch
//! are counted, evicted or not, so the age up to which LRU would keep an item is known.

use super::history::History;
use crate::store::item;

/// The epochs in which writes alone fill the shard.
pub const EPOCHS_PER_FILL: u64 = 32;
/// Older items are restated as of this age before their eight bits wrap.
pub const AGE_MAX: u8 = 191;
/// A write moves the clock as far as this many reads of its size.
const READS_PER_WRITE: u64 = 8;
const STEPS_PER_EPOCH_MIN: u32 = 4;
/// It takes at least this many reads to end an epoch, or one large hot item would race the clock.
const READS_PER_EPOCH_MIN: u64 = 64;

pub struct Epochs {
    now: u8,
    /// By stamp. An estimate is taken out for evicted keys that return, so one can be negative.
    bytes: [i64; 256],
    /// Of the proven items that the shard holds.
    proven_bytes: [i64; 256],
    /// In bytes read.
    until_step: i64,
    steps_left: u32,
    read_bytes_max: u64,
    /// The server second of the last step.
    stepped_at: u32,
}

impl Epochs {
    pub fn new() -> Self {
        let (now, until_step, steps_left, read_bytes_max, stepped_at) = Default::default();
        let (bytes, proven_bytes) = ([0; _], [0; _]);
        Self { now, bytes, proven_bytes, until_step, steps_left, read_bytes_max, stepped_at }
    }

    pub fn set_time(&mut self, secs: u32) {
        self.stepped_at = secs;
    }

    /// Where reads far outnumber writes, many items reach [`AGE_MAX`]. They go on ageing by their
    /// idle time, in quarters of a doubling.
    #[cold]
    pub fn great_age(&self, header: &[u8]) -> u8 {
        let quarters = 4.0 * (item::idle_secs(header, self.stepped_at) as f32).log2();
        AGE_MAX.saturating_add(quarters as u8)
    }

    #[inline(always)]
    pub fn now(&self) -> u8 {
        self.now
    }

    #[inline(always)]
    pub fn age(&self, stamp: u8) -> u8 {
        self.now.wrapping_sub(stamp)
    }

    #[inline(always)]
    pub fn add(&mut self, history: History, bytes: u64) {
        self.bytes[usize::from(history.stamp)] += bytes as i64;
        self.proven_bytes[usize::from(history.stamp)] +=
            (bytes * u64::from(history.is_proven())) as i64;
    }

    #[inline(always)]
    pub fn subtract(&mut self, history: History, bytes: u64) {
        self.subtract_evicted(history.stamp, bytes);
        self.evict(history, bytes);
    }

    /// LRU might still hold the item.
    #[inline(always)]
    pub fn evict(&mut self, history: History, bytes: u64) {
        self.proven_bytes[usize::from(history.stamp)] -=
            (bytes * u64::from(history.is_proven())) as i64;
    }

    #[inline(always)]
    pub fn subtract_evicted(&mut self, stamp: u8, bytes: u64) {
        self.bytes[usize::from(stamp)] -= bytes as i64;
    }

    #[inline(always)]
    pub fn count_read(&mut self, bytes: u64) {
        self.until_step -= bytes.min(self.read_bytes_max) as i64;
    }

    #[inline(always)]
    pub fn count_write(&mut self, bytes: u64) {
        self.until_step -= (bytes * READS_PER_WRITE) as i64;
    }

    #[inline(always)]
    pub fn is_step_due(&self) -> bool {
        self.until_step < 0
    }

    /// An epoch has at least `steps_min` steps. No item, however large, ends more than one.
    pub fn step(&mut self, capacity_bytes: u64, steps_min: u32) {
        let steps = steps_min.max(STEPS_PER_EPOCH_MIN);
        let epoch_bytes = capacity_bytes * READS_PER_WRITE / EPOCHS_PER_FILL;
        self.read_bytes_max = epoch_bytes / READS_PER_EPOCH_MIN;
        self.until_step += (epoch_bytes / u64::from(steps)).max(1) as i64;
        if self.steps_left > 0 {
            self.steps_left = self.steps_left.min(steps) - 1;
            return;
        }
        (self.steps_left, self.until_step) = (steps - 1, self.until_step.max(0));
        self.now = self.now.wrapping_add(1);
        self.bytes[usize::from(self.now)] = 0;
    }

    /// By age: the bytes that were used more recently.
    pub fn newer_bytes(&self) -> [u64; 256] {
        let mut sum = 0;
        std::array::from_fn(|age| {
            let own = self.bytes[usize::from(self.now.wrapping_sub(age as u8))].max(0) as u64;
            sum += own;
            sum - own
        })
    }

    pub fn all_proven_bytes(&self) -> i64 {
        self.proven_bytes.iter().sum()
    }

    /// The greatest age that an LRU cache of this size would hold any of, if it also kept the
    /// newest `kept_bytes` of proven items whatever their age.
    pub fn horizon(&self, capacity_bytes: u64, kept_bytes: u64) -> u8 {
        let mut kept = self.all_proven_bytes().min(kept_bytes as i64);
        let mut left = capacity_bytes as i64;
        let is_last = |&age: &u8| {
            let stamp = usize::from(self.now.wrapping_sub(age));
            (left, kept) = (left - self.bytes[stamp], (kept - self.proven_bytes[stamp]).max(0));
            left <= kept
        };
        (0..AGE_MAX).find(is_last).unwrap_or(AGE_MAX)
    }
}
