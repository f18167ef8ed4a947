//! When the requests of one thread fall due. Times are nanoseconds since the phase began.

use hdrhistogram::Histogram;

const NANOS_PER_SECOND: u64 = 1_000_000_000;
/// Once its time is up, an open loop goes on sending overdue requests for this long.
const GRACE_NS: u64 = NANOS_PER_SECOND;
/// A backlog can be billions long, so it is recorded in at most this many steps.
const BACKLOG_STEPS: u64 = 10_000;

pub enum Schedule {
    /// A request is due whenever a connection is idle, until time or count runs out.
    Closed {
        end_ns: u64,
        remaining: u64,
        /// Even past the end, so that a thread which starts late still measures something.
        owes_one: bool,
    },
    Open(Arrivals),
}

/// A thread's share of evenly spaced arrivals: every `stride`-th, from `next` up to `end`.
pub struct Arrivals {
    rate: u64,
    stride: u64,
    next: u64,
    next_due_ns: u64,
    end: u64,
    end_ns: u64,
}

impl Schedule {
    pub fn for_count(remaining: u64) -> Self {
        Self::Closed { end_ns: u64::MAX, remaining, owes_one: false }
    }

    pub fn for_time(end_ns: u64, rate: Option<u32>, thread: u32, threads: u32) -> Self {
        let Some(rate) = rate else {
            return Self::Closed { end_ns, remaining: u64::MAX, owes_one: end_ns > 0 };
        };
        let end = (u128::from(end_ns) * u128::from(rate)).div_ceil(NANOS_PER_SECOND.into());
        let mut arrivals = Arrivals {
            rate: rate.into(),
            stride: threads.into(),
            next: 0,
            next_due_ns: 0,
            end: end as u64,
            end_ns,
        };
        arrivals.move_to(thread.into());
        Self::Open(arrivals)
    }

    pub fn is_open(&self) -> bool {
        matches!(self, Self::Open(_))
    }

    /// When the next request became due, if one is due at `now_ns`.
    pub fn due(&self, now_ns: u64) -> Option<u64> {
        match self {
            _ if self.is_over(now_ns) => None,
            Self::Closed { .. } => Some(now_ns),
            Self::Open(arrivals) => arrivals.due_by(now_ns),
        }
    }

    /// When an open loop next has something to do: send a request, or end.
    pub fn next_event_ns(&self) -> Option<u64> {
        match self {
            Self::Closed { .. } => None,
            Self::Open(arrivals) => Some(arrivals.next_due_ns.min(arrivals.end_ns)),
        }
    }

    pub fn advance(&mut self) {
        match self {
            Self::Closed { remaining, owes_one, .. } => {
                (*remaining, *owes_one) = (*remaining - 1, false)
            }
            Self::Open(arrivals) => arrivals.move_to(arrivals.next + arrivals.stride),
        }
    }

    /// Whether nothing more will be sent.
    pub fn is_over(&self, now_ns: u64) -> bool {
        match self {
            Self::Closed { end_ns, remaining, owes_one } => {
                !*owes_one && now_ns >= *end_ns || *remaining == 0
            }
            Self::Open(arrivals) if arrivals.next >= arrivals.end => now_ns >= arrivals.end_ns,
            Self::Open(arrivals) => now_ns >= arrivals.end_ns + GRACE_NS,
        }
    }

    /// Records how long each request that is due and unsent has waited, and counts them.
    pub fn record_backlog(self, now_ns: u64, latency_ns: &mut Histogram<u64>) -> u64 {
        let Self::Open(mut arrivals) = self else {
            return 0;
        };
        let due_so_far = u128::from(now_ns) * u128::from(arrivals.rate);
        let end = arrivals.end.min((due_so_far / u128::from(NANOS_PER_SECOND)) as u64 + 1);
        let backlog = end.saturating_sub(arrivals.next).div_ceil(arrivals.stride);
        let step = backlog.div_ceil(BACKLOG_STEPS).max(1);
        for recorded in (0..backlog).step_by(step as usize) {
            let count = step.min(backlog - recorded);
            latency_ns.saturating_record_n(now_ns.saturating_sub(arrivals.next_due_ns), count);
            arrivals.move_to(arrivals.next + count * arrivals.stride);
        }
        backlog
    }
}

impl Arrivals {
    fn due_by(&self, now_ns: u64) -> Option<u64> {
        (self.next < self.end && self.next_due_ns <= now_ns).then_some(self.next_due_ns)
    }

    /// Each time is worked out from the start, so rounding never adds up to a drift.
    fn move_to(&mut self, next: u64) {
        let (seconds, rest) = (next / self.rate, next % self.rate);
        self.next = next;
        self.next_due_ns = seconds * NANOS_PER_SECOND + rest * NANOS_PER_SECOND / self.rate;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: u64 = 1_000_000;

    fn take_all_due(schedule: &mut Schedule, now_ns: u64) -> Vec<u64> {
        let take = || schedule.due(now_ns).inspect(|_| schedule.advance());
        std::iter::from_fn(take).collect()
    }

    #[test]
    fn threads_take_turns_and_a_late_request_keeps_its_due_time() {
        let mut first = Schedule::for_time(5 * MS, Some(1000), 0, 2);
        let mut second = Schedule::for_time(5 * MS, Some(1000), 1, 2);
        assert_eq!(take_all_due(&mut first, 3 * MS), [0, 2 * MS]);
        assert_eq!(take_all_due(&mut first, 900 * MS), [4 * MS]);
        assert_eq!(take_all_due(&mut second, 900 * MS), [MS, 3 * MS]);
        assert!(!second.is_over(4 * MS) && second.is_over(5 * MS));
    }

    #[test]
    fn a_backlog_is_recorded_whole_with_its_ages() {
        let schedule = Schedule::for_time(1000 * MS, Some(1_000_000_000), 0, 1);
        assert!(schedule.is_over(2000 * MS));
        let mut latency_ns = Histogram::new_with_max(u64::MAX, 3).unwrap();
        let backlog = schedule.record_backlog(2000 * MS, &mut latency_ns);
        assert_eq!((backlog, latency_ns.len()), (1_000_000_000, 1_000_000_000));
        assert!(latency_ns.value_at_quantile(0.5).abs_diff(1500 * MS) < 3 * MS);
    }

    #[test]
    fn requests_not_yet_due_are_no_backlog() {
        let schedule = Schedule::for_time(1000 * MS, Some(1000), 0, 1);
        let mut latency_ns = Histogram::new_with_max(u64::MAX, 3).unwrap();
        assert_eq!(schedule.record_backlog(9 * MS + 1, &mut latency_ns), 10);
    }
}

#[test]
fn a_closed_loop_that_starts_after_its_end_sends_one_request() {
    let mut schedule = Schedule::for_time(50, None, 0, 1);
    assert_eq!(schedule.due(60), Some(60));
    schedule.advance();
    assert!(schedule.is_over(60) && !schedule.is_over(49));
    assert!(Schedule::for_time(0, None, 0, 1).is_over(0));
}
