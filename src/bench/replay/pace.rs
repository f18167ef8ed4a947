//! Keeps a replay to the timestamps of its trace.

use std::time::{Duration, Instant};

/// A longer gap is more likely a stray timestamp than a silence worth sitting out.
const MAX_PAUSE: Duration = Duration::from_secs(10);

pub struct Pace {
    speed: u32,
    /// The latest timestamp so far, and when it was due.
    latest: Option<(u64, Instant)>,
}

impl Pace {
    pub fn new(speed: u32) -> Self {
        Self { speed, latest: None }
    }

    /// When a request is due, if its timestamp is a new one.
    pub fn advance(&mut self, time_s: u64) -> Option<Instant> {
        let (latest_s, due) = self.latest.get_or_insert_with(|| (time_s, Instant::now()));
        let gap_s = time_s.checked_sub(*latest_s).filter(|&gap_s| gap_s > 0)?;
        *latest_s = time_s;
        *due += (Duration::from_secs(gap_s) / self.speed).min(MAX_PAUSE);
        Some(*due)
    }

    pub fn scale_ttl(&self, ttl_s: u32) -> u32 {
        ttl_s.div_ceil(self.speed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gaps_shrink_by_the_speed_and_have_a_limit() {
        let mut pace = Pace::new(4);
        assert_eq!(pace.advance(100), None);
        let first = pace.advance(101).unwrap();
        assert_eq!(pace.advance(99), None);
        let second = pace.advance(109).unwrap();
        assert_eq!(second - first, Duration::from_secs(2));
        assert_eq!(pace.advance(u64::MAX).unwrap() - second, MAX_PAUSE);
    }
}
