//! The log lines of a save or a load.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crate::sys;

/// Fewer items are done before anyone could read about them.
const ITEMS_WORTH_REPORTING: u64 = 100_000;
const ITEMS_PER_UPDATE: u64 = 1024;

pub struct Progress {
    verb: &'static str,
    total: u64,
    done: AtomicU64,
    started_at: Instant,
    cpu_before: Duration,
}

fn cpu_time() -> Duration {
    let (user, system) = sys::cpu_time();
    user + system
}

impl Progress {
    pub fn start(verb: &'static str, total: u64) -> Self {
        Self { verb, total, done: 0.into(), started_at: Instant::now(), cpu_before: cpu_time() }
    }

    /// Counts an item in one thread's `count`, and logs each tenth of the total.
    #[inline]
    pub fn count(&self, count: &mut u64) {
        *count += 1;
        if count.is_multiple_of(ITEMS_PER_UPDATE) && self.total >= ITEMS_WORTH_REPORTING {
            let before = self.done.fetch_add(ITEMS_PER_UPDATE, Relaxed);
            let tenths = (before + ITEMS_PER_UPDATE) * 10 / self.total;
            if tenths > before * 10 / self.total && tenths < 10 {
                log::info!("{}: {tenths}0%", self.verb);
            }
        }
    }

    pub fn cost(&self) -> String {
        let (wall, cpu) = (self.started_at.elapsed(), cpu_time().saturating_sub(self.cpu_before));
        format!("{:.3} s ({:.3} s of CPU)", wall.as_secs_f64(), cpu.as_secs_f64())
    }
}
