//! A rate with bursts.

use std::time::Duration;

use tokio::time::Instant;

pub struct Allowance {
    interval: Duration,
    burst: u32,
    /// When the whole burst is free again.
    rested_at: Option<Instant>,
}

impl Allowance {
    pub fn new(per_second: u32, burst: u32) -> Self {
        Self { interval: Duration::from_secs(1) / per_second, burst, rested_at: None }
    }

    pub fn take(&mut self, now: Instant) -> bool {
        let rested_at = self.rested_at.map_or(now, |at| at.max(now)) + self.interval;
        let is_allowed = rested_at <= now + self.interval * self.burst;
        if is_allowed {
            self.rested_at = Some(rested_at);
        }
        is_allowed
    }
}
