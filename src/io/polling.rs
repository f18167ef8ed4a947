//! Whether a core that has run out of work looks again at once, or sleeps.
//!
//! Waking a core takes some 20 µs, most of a request's latency. So it polls for a while, but
//! only as long as work tends to come within that while, and no other task wants its CPU.

use std::thread;
use std::time::Duration;

use super::Timebase;
use crate::cgroup::Cgroups;
use crate::config::Config;
use crate::sys;

const WINDOW: Duration = Duration::from_micros(50);
/// A sleep includes the time to wake, so one this long would still have ended in the window.
const SHORT_PAUSE: Duration = Duration::from_micros(80);
/// Each short pause adds one, and each long one takes two.
const SCORE_MAX: u8 = 16;
const SCORE_TO_POLL: u8 = 8;
/// A yield that takes this long has run another task.
const YIELD_TAKEN: Duration = Duration::from_micros(8);
const YIELD_INTERVAL: Duration = Duration::from_micros(10);
const RESTRAINT_MIN: Duration = Duration::from_micros(500);
const RESTRAINT_PER_YIELD: u32 = 8;
const RESTRAINT_MAX: Duration = Duration::from_millis(500);

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Mode {
    Adaptive,
    /// Zero is never.
    Fixed(Duration),
}

impl Mode {
    pub fn choose(config: &Config) -> Self {
        Self::of(config.busy_poll, config.threads, config.cpus.clone())
    }

    /// By default these threads may use all CPUs that the process may.
    pub fn of(window: Option<Duration>, threads: usize, cpus: Option<Vec<usize>>) -> Self {
        let has_cpus = || {
            let cpus = cpus.or_else(|| sys::allowed_cpus().ok()).unwrap_or_default();
            threads <= cpus.iter().collect::<std::collections::HashSet<_>>().len()
        };
        match window {
            Some(window) => Self::Fixed(window),
            None if has_cpus() && !Cgroups::own().has_cpu_quota() => Self::Adaptive,
            None => Self::Fixed(Duration::ZERO),
        }
    }
}

pub struct Polling {
    mode: Mode,
    idle_since: Option<Duration>,
    score: u8,
    yielded_at: Duration,
    /// How long to keep from polling the next time another task wants the CPU.
    restraint: Duration,
    restrained_until: Duration,
}

impl Polling {
    pub fn new(mode: Mode) -> Self {
        let zero = Duration::ZERO;
        Self {
            mode,
            idle_since: None,
            score: 0,
            yielded_at: zero,
            restraint: RESTRAINT_MIN,
            restrained_until: zero,
        }
    }

    #[inline]
    pub fn note_work(&mut self, now: Duration) {
        if let Some(since) = self.idle_since.take() {
            let was_short = now.saturating_sub(since) <= SHORT_PAUSE;
            self.score = if was_short {
                (self.score + 1).min(SCORE_MAX)
            } else {
                self.score.saturating_sub(2)
            };
        }
    }

    /// Asked when there is no work. A yield would hold up any replies that are still to submit.
    #[inline]
    pub fn goes_on(&mut self, now: Duration, may_yield: bool, timebase: &Timebase) -> bool {
        self.wants_to(now)
            && (self.mode != Mode::Adaptive || !may_yield || self.has_cpu_alone(now, timebase))
    }

    fn wants_to(&mut self, now: Duration) -> bool {
        let idle = now.saturating_sub(*self.idle_since.get_or_insert(now));
        match self.mode {
            Mode::Fixed(window) => idle < window,
            Mode::Adaptive => {
                idle < WINDOW && self.score >= SCORE_TO_POLL && now >= self.restrained_until
            }
        }
    }

    fn has_cpu_alone(&mut self, now: Duration, timebase: &Timebase) -> bool {
        if now < self.yielded_at + YIELD_INTERVAL {
            return true;
        }
        thread::yield_now();
        self.yielded_at = timebase.elapsed();
        let is_alone = self.yielded_at < now + YIELD_TAKEN;
        if !is_alone {
            self.restrain(now, self.yielded_at);
        }
        is_alone
    }

    /// A passing task costs little polling, and a lasting one ends it.
    fn restrain(&mut self, yielded_at: Duration, resumed_at: Duration) {
        let is_lasting = yielded_at < self.restrained_until + RESTRAINT_MIN;
        let least = ((resumed_at - yielded_at) * RESTRAINT_PER_YIELD).max(RESTRAINT_MIN);
        let doubled = if is_lasting { self.restraint * 2 } else { least };
        self.restraint = doubled.max(least).min(RESTRAINT_MAX);
        self.restrained_until = resumed_at + self.restraint;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns whether the core polled in the last of these pauses.
    fn pause(polling: &mut Polling, now: &mut Duration, times: u32, micros: u64) -> bool {
        (0..times).fold(false, |_, _| {
            let polls = polling.wants_to(*now);
            *now += Duration::from_micros(micros);
            polling.note_work(*now);
            polls
        })
    }

    #[test]
    fn polling_lasts_only_while_pauses_are_short() {
        let (polling, now) = (&mut Polling::new(Mode::Adaptive), &mut Duration::from_secs(1));
        assert!(!pause(polling, now, 100, 1000));
        assert!(pause(polling, now, 20, 30));
        assert!(polling.wants_to(*now) && !polling.wants_to(*now + WINDOW));
        assert!(!pause(polling, now, 6, 1000));
    }

    #[test]
    fn a_lasting_rival_ends_polling() {
        for slice in [10, 3000].map(Duration::from_micros) {
            let (polling, now) = (&mut Polling::new(Mode::Adaptive), &mut Duration::from_secs(1));
            let mut yields = 0;
            for _ in 0..100_000 {
                if pause(polling, now, 1, 30) {
                    polling.restrain(*now, *now + slice);
                    (*now, yields) = (*now + slice, yields + 1);
                }
            }
            assert!((1..20).contains(&yields), "{yields}");
        }
    }
}
