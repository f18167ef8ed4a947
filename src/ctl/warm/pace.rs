//! The rate limit.

use std::time::Duration;

/// Times count from the start of the copy.
pub struct Pace {
    items_per_sec: f64,
    bytes_per_sec: f64,
    next_batch_at: Duration,
}

impl Pace {
    pub fn new(items_per_sec: u32, bytes_per_sec: u32) -> Self {
        let [items_per_sec, bytes_per_sec] = [items_per_sec, bytes_per_sec].map(f64::from);
        Self { items_per_sec, bytes_per_sec, next_batch_at: Duration::ZERO }
    }

    /// How long the next batch must wait. Time lost to a stall is not made up in a burst.
    pub fn wait(&mut self, now: Duration) -> Duration {
        self.next_batch_at = self.next_batch_at.max(now);
        self.next_batch_at - now
    }

    pub fn spend(&mut self, items: u64, bytes: u64) {
        let secs = (items as f64 / self.items_per_sec).max(bytes as f64 / self.bytes_per_sec);
        self.next_batch_at += Duration::from_secs_f64(secs);
    }
}
