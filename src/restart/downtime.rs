//! How long the server was down, by clocks that may have been set in between.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::sys;

/// Both servers' seconds begin with the wall clock's, give or take the time to read two clocks.
const JITTER: Duration = Duration::from_millis(2);

#[derive(Debug, Clone, PartialEq)]
pub struct Moment {
    pub unix: Duration,
    pub since_boot: Duration,
    /// Empty if unknown.
    pub boot_id: Vec<u8>,
}

impl Moment {
    /// The start of the present second of server time, and its number.
    pub fn of_this_second(server_time: impl FnOnce() -> Duration) -> (Self, u32) {
        let boot_id = std::fs::read("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        let (elapsed, since_boot) = (server_time(), sys::time_since_boot());
        let unix = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let late = Duration::from_nanos(elapsed.subsec_nanos().into());
        let moment = Self {
            unix: unix.saturating_sub(late),
            since_boot: since_boot.saturating_sub(late),
            boot_id: boot_id.trim_ascii().to_vec(),
        };
        (moment, elapsed.as_secs() as u32)
    }

    /// The longer of what the two clocks say, rounded up. `None` if neither can tell.
    pub fn secs_since(&self, earlier: &Self) -> Option<u32> {
        let between = |now: Duration, then| (now + JITTER).checked_sub(then);
        let is_same_boot = !self.boot_id.is_empty() && self.boot_id == earlier.boot_id;
        let by_boot = between(self.since_boot, earlier.since_boot).filter(|_| is_same_boot);
        let longer = by_boot.max(between(self.unix, earlier.unix))?.saturating_sub(2 * JITTER);
        Some(longer.as_micros().div_ceil(1_000_000).try_into().unwrap_or(u32::MAX))
    }
}
