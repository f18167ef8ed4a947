//! `--flash-write-budget`: a bucket that fills at a steady rate, and that writes drain.
//!
//! The emptier it is, the more an item must promise. So when writes are plenty, the bucket settles
//! at the level at which the best of them just use the budget.

const DAY_SECS: f64 = 86_400.0;
/// The bucket holds this part of a day's budget, and the rest comes over the day.
const BURST_SHARE: f64 = 1.0 / 24.0;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Promise {
    Unread,
    /// It was read once, or its key has come back after an eviction.
    Wanted,
    Proven,
}

#[derive(Default)]
pub struct Wear {
    /// This log's part. `None` is no limit.
    day_bytes: Option<f64>,
    /// How far the bucket is from full.
    spent_bytes: f64,
    filled_at: u32,
}

impl Wear {
    pub fn follow(&mut self, day_bytes: Option<f64>, now: u32) {
        let secs = now.saturating_sub(std::mem::replace(&mut self.filled_at, now));
        let rate = day_bytes.map_or(f64::MAX, |bytes| bytes * (1.0 - BURST_SHARE) / DAY_SECS);
        self.spent_bytes = (self.spent_bytes - rate * f64::from(secs)).max(0.0);
        self.day_bytes = day_bytes;
    }

    pub fn admits(&self, promise: Promise) -> bool {
        let thirds = f64::from(promise as u8 + 1);
        self.day_bytes.is_none_or(|bytes| self.spent_bytes < bytes * BURST_SHARE * thirds / 3.0)
    }

    pub fn spend(&mut self, bytes: usize) {
        self.spent_bytes += bytes as f64;
    }
}
