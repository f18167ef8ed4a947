//! A circuit breaker: after a run of failures it fails calls at once, and then lets one through.

use std::time::{Duration, Instant};

use crate::client::error::Error;

#[derive(Clone, Copy)]
pub struct Limits {
    pub failures: u32,
    pub pause: Duration,
}

/// Leave to send one request. Its outcome goes to [`Breaker::record`] or [`Breaker::abandon`].
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Pass {
    Ordinary,
    Probe,
}

pub struct Breaker {
    limits: Limits,
    state: State,
}

enum State {
    Closed { failures: u32 },
    Open { since: Instant, cause: Error, is_probing: bool },
}

impl Breaker {
    pub fn new(limits: Limits) -> Self {
        Self { limits, state: State::Closed { failures: 0 } }
    }

    pub fn is_closed(&self) -> bool {
        matches!(self.state, State::Closed { .. })
    }

    pub fn would_admit(&self, now: Instant) -> bool {
        match self.state {
            State::Closed { .. } => true,
            State::Open { since, is_probing, .. } => {
                !is_probing && now.duration_since(since) >= self.limits.pause
            }
        }
    }

    pub fn close(&mut self) {
        self.state = State::Closed { failures: 0 };
    }

    #[inline]
    pub fn admit(&mut self, now: Instant, may_probe: bool) -> Result<Pass, Error> {
        let is_admitted = may_probe && self.would_admit(now);
        match &mut self.state {
            State::Closed { .. } => Ok(Pass::Ordinary),
            State::Open { is_probing, .. } if is_admitted => {
                *is_probing = true;
                Ok(Pass::Probe)
            }
            State::Open { cause, .. } => {
                let message = format!("not tried, since it failed just now: {cause}");
                // A wrong password stays a refusal, or the gutter would hide it.
                Err(if cause.is_outage() { Error::unavailable } else { Error::refused }(message))
            }
        }
    }

    /// Only the probe changes an open breaker: other outcomes are older than its opening.
    #[inline]
    pub fn record(&mut self, pass: Pass, failure: Option<&Error>, now: Instant) {
        let failures = match (&self.state, pass) {
            (State::Closed { failures }, _) => failures + 1,
            (State::Open { .. }, Pass::Probe) => self.limits.failures,
            (State::Open { .. }, Pass::Ordinary) => return,
        };
        self.state = match failure {
            None => State::Closed { failures: 0 },
            Some(_) if failures < self.limits.failures => State::Closed { failures },
            Some(cause) => State::Open { since: now, cause: cause.clone(), is_probing: false },
        };
    }

    pub fn abandon(&mut self, pass: Pass) {
        if let (State::Open { is_probing, .. }, Pass::Probe) = (&mut self.state, pass) {
            *is_probing = false;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PAUSE: Duration = Duration::from_secs(1);

    fn fail(breaker: &mut Breaker, now: Instant) {
        let pass = breaker.admit(now, true).unwrap();
        breaker.record(pass, Some(&Error::unavailable("down")), now);
    }

    fn opened(now: Instant) -> Breaker {
        let mut breaker = Breaker::new(Limits { failures: 2, pause: PAUSE });
        fail(&mut breaker, now);
        fail(&mut breaker, now);
        breaker
    }

    #[test]
    fn only_failures_in_a_row_open_it() {
        let (mut breaker, now) =
            (Breaker::new(Limits { failures: 2, pause: PAUSE }), Instant::now());
        fail(&mut breaker, now);
        breaker.record(Pass::Ordinary, None, now);
        fail(&mut breaker, now);
        assert!(breaker.is_closed());
        fail(&mut breaker, now);
        assert!(breaker.admit(now, true).unwrap_err().to_string().ends_with(": down"));
    }

    #[test]
    fn one_probe_at_a_time_decides() {
        let start = Instant::now();
        let mut breaker = opened(start);
        breaker.record(Pass::Ordinary, None, start);
        assert!(breaker.admit(start + PAUSE / 2, true).is_err());
        fail(&mut breaker, start + PAUSE);
        assert!(breaker.admit(start + PAUSE * 3 / 2, true).is_err());

        let later = start + PAUSE * 2;
        assert_eq!(breaker.admit(later, true).unwrap(), Pass::Probe);
        assert!(breaker.admit(later + PAUSE * 9, true).is_err());
        breaker.record(Pass::Probe, None, later);
        assert_eq!(breaker.admit(later, true).unwrap(), Pass::Ordinary);
    }

    #[test]
    fn a_dropped_probe_makes_way_for_another() {
        let start = Instant::now();
        let mut breaker = opened(start);
        let probe = breaker.admit(start + PAUSE, true).unwrap();
        breaker.abandon(Pass::Ordinary);
        assert!(breaker.admit(start + PAUSE, true).is_err());
        breaker.abandon(probe);
        assert_eq!(breaker.admit(start + PAUSE, true).unwrap(), Pass::Probe);
    }
}
