//! Virtual time: a count of steps, server milliseconds, and a wall clock that jumps.

use std::time::Duration;

use corecache::internal::protocol::time::Clock;

use crate::history::Moment;

pub struct Time {
    pub step: u32,
    first_secs: u32,
    /// Within the current second.
    millis: u32,
    /// The wall clock in each server second so far. A server reads it once a second.
    unix_secs: Vec<u32>,
}

impl Time {
    pub fn new(start: Clock) -> Self {
        Self { step: 0, first_secs: start.secs, millis: 0, unix_secs: vec![start.unix_secs] }
    }

    pub fn clock(&self) -> Clock {
        self.clock_at(self.first_secs + self.unix_secs.len() as u32 - 1)
    }

    pub fn uptime(&self) -> Duration {
        Duration::from_secs(self.clock().secs.into()) + Duration::from_millis(self.millis.into())
    }

    pub fn clock_at(&self, secs: u32) -> Clock {
        Clock { secs, unix_secs: self.unix_secs[(secs - self.first_secs) as usize] }
    }

    /// Later than every moment before it.
    pub fn now(&mut self) -> Moment {
        self.step += 1;
        Moment { step: self.step, secs: self.clock().secs }
    }

    /// Returns whether the second is over, so that [`Self::pass_second`] must follow.
    pub fn pass_millis(&mut self, millis: u32) -> bool {
        self.millis += millis;
        self.millis >= 1000
    }

    pub fn pass_second(&mut self, wall_jump_secs: i32) {
        self.millis = 0;
        self.unix_secs.push(self.clock().unix_secs.wrapping_add_signed(1 + wall_jump_secs));
    }
}
