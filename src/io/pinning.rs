//! Whether a core's thread stays on its CPU.
//!
//! Pinning keeps caches warm, but a pinned thread cannot leave a CPU that other work has taken. So
//! unless `--cpus` has chosen the CPUs, a thread lets go when it often has to wait for its own, and
//! returns once it has not waited for a while.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use crate::sys;

const INTERVAL: Duration = Duration::from_millis(100);
/// A thread lets go after waiting for this part of an interval.
const CROWDED_DIVISOR: u32 = 20;
/// Fewer turns on the CPU are too few to go by.
const TURNS_MIN: u64 = 8;
/// It returns after so many calm intervals, and after twice as many each further time.
const CALM_INTERVALS_MIN: u32 = 20;
const CALM_INTERVALS_MAX: u32 = 6000;

pub struct Pinning {
    cpu: usize,
    allowed_cpus: Vec<usize>,
    /// The kernel's count of the time that this thread has waited for a CPU.
    schedstat: File,
    waited: Duration,
    turns: u64,
    reviewed_at: Duration,
    judge: Judge,
}

struct Judge {
    is_pinned: bool,
    calm_intervals: u32,
    calm_intervals_wanted: u32,
}

impl Pinning {
    /// Pins the calling thread. `None` if it stays so for good, as it does on a kernel that counts
    /// no waits.
    pub fn start(cpu: usize, may_let_go: bool) -> io::Result<Option<Self>> {
        let allowed_cpus = sys::allowed_cpus()?;
        sys::pin_thread(cpu)?;
        let schedstat =
            may_let_go.then(|| File::open("/proc/thread-self/schedstat").ok()).flatten();
        let (waited, turns, reviewed_at) = Default::default();
        Ok(schedstat.map(|schedstat| Self {
            cpu,
            allowed_cpus,
            schedstat,
            waited,
            turns,
            reviewed_at,
            judge: Judge::new(),
        }))
    }

    #[inline]
    pub fn review(&mut self, now: Duration) {
        if now >= self.reviewed_at + INTERVAL {
            self.follow_waits(now);
        }
    }

    #[cold]
    fn follow_waits(&mut self, now: Duration) {
        let interval = now - std::mem::replace(&mut self.reviewed_at, now);
        let Some((waited, turns)) = self.read_counts() else { return };
        let (waited_before, turns_before) = (self.waited, self.turns);
        (self.waited, self.turns) = (waited, turns);
        let is_crowded = turns_before > 0
            && turns >= turns_before + TURNS_MIN
            && waited > waited_before + interval / CROWDED_DIVISOR;
        // It fails only if the process has lost those CPUs, and then the kernel has moved it.
        let _ = match self.judge.note(is_crowded) {
            Some(true) => sys::pin_thread(self.cpu),
            Some(false) => sys::allow_cpus(&self.allowed_cpus),
            None => Ok(()),
        };
    }

    fn read_counts(&self) -> Option<(Duration, u64)> {
        let mut text = [0; 64];
        let len = self.schedstat.read_at(&mut text, 0).ok()?;
        let mut counts = str::from_utf8(&text[..len]).ok()?.split_whitespace().skip(1);
        Some((Duration::from_nanos(counts.next()?.parse().ok()?), counts.next()?.parse().ok()?))
    }
}

impl Judge {
    fn new() -> Self {
        Self { is_pinned: true, calm_intervals: 0, calm_intervals_wanted: CALM_INTERVALS_MIN / 2 }
    }

    /// Returns whether the thread is to be pinned, if that changes.
    fn note(&mut self, is_crowded: bool) -> Option<bool> {
        self.calm_intervals = if is_crowded { 0 } else { self.calm_intervals.saturating_add(1) };
        if self.is_pinned && is_crowded {
            self.calm_intervals_wanted = (2 * self.calm_intervals_wanted).min(CALM_INTERVALS_MAX);
        } else if self.is_pinned || self.calm_intervals < self.calm_intervals_wanted {
            return None;
        }
        self.is_pinned = !self.is_pinned;
        Some(self.is_pinned)
    }
}

#[test]
fn a_thread_that_is_crowded_out_again_stays_away_for_longer() {
    let mut judge = Judge::new();
    assert!((0..1000).all(|_| judge.note(false).is_none()));
    let stays = [(); 3].map(|()| {
        assert_eq!([true; 2].map(|it| judge.note(it)), [Some(false), None]);
        (1..).find(|_| judge.note(false) == Some(true))
    });
    assert_eq!(stays, [20, 40, 80].map(Some));
}
