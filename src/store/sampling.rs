//! The store feeds its sampled keys to the curve, and reports and resets what was counted.

use super::curve::Held;
use super::state::{Key, Store};
use crate::protocol::op::{Op, Outcome};
use crate::stats::CurveReport;

impl Store {
    /// Plays an operation on a sampled key, which has just run.
    pub fn note_for_curve(&mut self, key: Key, op: &Op, outcome: &Outcome) {
        let size = (self.pool.limit_bytes(), self.pool.shards());
        let slot = self.index.find(key.hash, |slot| self.key_of(slot) == key.bytes);
        let held = slot.map(|slot| self.item(slot)).map(|item| Held {
            bytes: key.bytes.len() + item.value_bytes as usize,
            deadline: item.meta.deadline,
            is_trusted: self.eviction.is_unasked(&self.arena, &item),
        });
        self.curve.play(key.hash, (op, outcome), held, size, self.clock);
    }

    pub fn curve_report(&mut self) -> CurveReport {
        self.curve.report(&self.tally)
    }

    /// For a benchmark too short to bring it about.
    pub fn halve_sample_rate(&mut self) {
        self.curve.lower_rate(4);
    }

    pub fn reset_stats(&mut self) {
        self.tally.reset();
        self.eviction.adaptive().into_iter().for_each(|policy| policy.reset_score());
        self.curve.reset_report();
    }
}
