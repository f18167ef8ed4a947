//! Server time, read from the system's clocks.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::protocol::time::Clock;
use crate::sys;

/// Server seconds count from the start, and begin when the wall clock's seconds do.
#[derive(Clone)]
pub struct Timebase {
    origin: Duration,
    /// The wall clock is read once a second.
    clock: Clock,
}

fn unix_time() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}

impl Timebase {
    pub fn start() -> Self {
        let (boot, unix) = (sys::time_since_boot(), unix_time());
        let origin = boot.saturating_sub(Duration::from_nanos(unix.subsec_nanos().into()));
        Self { origin, clock: Clock { secs: 0, unix_secs: unix.as_secs() as u32 } }
    }

    #[inline]
    pub fn elapsed(&self) -> Duration {
        sys::time_since_boot() - self.origin
    }

    #[inline]
    pub fn clock_at(&mut self, elapsed: Duration) -> Clock {
        let secs = elapsed.as_secs() as u32;
        if secs != self.clock.secs {
            let unix = unix_time();
            let since_second = self.elapsed() - Duration::from_secs(secs.into());
            // Once a step has parted the two clocks' seconds, Unix deadlines err on the early side.
            let rounded_up = unix.saturating_sub(since_second) + Duration::from_millis(900);
            self.clock = Clock { secs, unix_secs: rounded_up.as_secs() as u32 };
        }
        self.clock
    }
}
