//! Expiry times as clients state them, and as the server keeps them.

/// Larger expiry numbers are Unix times.
pub const RELATIVE_SECS_MAX: u32 = 30 * 24 * 60 * 60;

#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub enum Expiry {
    #[default]
    Never,
    InSecs(u32),
    AtUnix(u32),
}

impl Expiry {
    pub fn from_wire(number: i64) -> Self {
        match u32::try_from(number) {
            Ok(0) => Self::Never,
            Ok(secs @ ..=RELATIVE_SECS_MAX) => Self::InSecs(secs),
            Ok(unix) => Self::AtUnix(unix),
            Err(_) if number < 0 => Self::InSecs(0),
            Err(_) => Self::AtUnix(u32::MAX),
        }
    }
}

/// The first second of server time at which an item is dead.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Deadline(pub u32);

impl Deadline {
    pub const NEVER: Self = Self(u32::MAX);
}

impl Default for Deadline {
    fn default() -> Self {
        Self::NEVER
    }
}

/// The present, to the second.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct Clock {
    /// Server time. It never steps, so setting the wall clock leaves TTLs alone.
    pub secs: u32,
    pub unix_secs: u32,
}

impl Clock {
    pub fn deadline(self, expiry: Expiry) -> Deadline {
        let remaining = match expiry {
            Expiry::Never => return Deadline::NEVER,
            Expiry::InSecs(secs) => secs,
            Expiry::AtUnix(unix) => unix.saturating_sub(self.unix_secs),
        };
        Deadline(self.secs.saturating_add(remaining).min(u32::MAX - 1))
    }

    pub fn has_passed(self, deadline: Deadline) -> bool {
        deadline.0 <= self.secs
    }

    /// Seconds left, or -1 for an item that never expires.
    pub fn ttl(self, deadline: Deadline) -> i64 {
        match deadline {
            Deadline::NEVER => -1,
            Deadline(at) => i64::from(at.saturating_sub(self.secs)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wire_numbers_become_deadlines() {
        let clock = Clock { secs: 100, unix_secs: 1_800_000_000 };
        let ttl = |number| clock.ttl(clock.deadline(Expiry::from_wire(number)));
        assert_eq!(ttl(0), -1);
        assert_eq!(ttl(-1), 0);
        assert_eq!(ttl(2_592_000), 2_592_000);
        assert_eq!(ttl(2_592_001), 0);
        assert_eq!(ttl(1_800_000_060), 60);
        assert_eq!(ttl(i64::MAX), i64::from(u32::MAX) - 1_800_000_000);
    }
}
