//! How long commands take inside the server.

use hdrhistogram::Histogram;

use crate::protocol::op::Op;

pub const COMMANDS: [&str; 5] = ["get", "set", "touch", "delete", "incr"];
const SIGNIFICANT_DIGITS: u8 = 2;
/// Longer times count as this, which bounds a histogram at 20 KiB.
const MICROS_MAX: u64 = 60_000_000;

/// How many of each of [`COMMANDS`].
pub type CommandCounts = [u16; COMMANDS.len()];

#[inline]
pub fn command_of(op: &Op) -> usize {
    match op {
        Op::Get(get) if get.touch.is_some() => 2,
        Op::Get(_) | Op::Inspect => 0,
        Op::Put(_) | Op::Oversized { .. } => 1,
        Op::Delete(_) => 3,
        Op::Count(_) => 4,
    }
}

/// In microseconds.
#[derive(Debug, Clone)]
pub struct Latency {
    pub histograms: [Histogram<u64>; COMMANDS.len()],
    pub sums: [u64; COMMANDS.len()],
}

impl Default for Latency {
    fn default() -> Self {
        let histogram = |_| Histogram::new(SIGNIFICANT_DIGITS).expect("at most five digits");
        Self { histograms: std::array::from_fn(histogram), sums: [0; _] }
    }
}

impl Latency {
    #[inline]
    pub fn record(&mut self, counts: CommandCounts, micros: u64) {
        let micros = micros.min(MICROS_MAX);
        for (command, count) in counts.into_iter().enumerate().filter(|&(_, count)| count > 0) {
            // A histogram that grows by itself takes any value.
            let _ = self.histograms[command].record_n(micros, count.into());
            self.sums[command] += micros * u64::from(count);
        }
    }

    pub fn merge(&mut self, other: &Self) {
        for command in 0..COMMANDS.len() {
            let _ = self.histograms[command].add(&other.histograms[command]);
            self.sums[command] += other.sums[command];
        }
    }
}
