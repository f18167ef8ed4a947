//! Judges a finished history. The order of replies and torn values were judged as they came.

mod linear;
mod model;
mod order;

use crate::history::{Action, Op};
use crate::scenario::Scenario;
use crate::time::Time;
use linear::Verdict;
use model::Model;

/// Panics on a broken promise. Returns how many operations are on keys that stayed undecided.
pub fn check(scenario: &Scenario, time: &Time, history: &[Op]) -> usize {
    let mut by_key = vec![Vec::new(); scenario.keys.len()];
    for op in history.iter().filter(|op| op.matters()) {
        match op.action {
            Action::Flush(_) => by_key.iter_mut().for_each(|ops| ops.push(op)),
            _ => by_key[op.key].push(op),
        }
    }
    let mut undecided = 0;
    for (key, mut ops) in scenario.keys.iter().zip(by_key) {
        ops.sort_by_key(|op| op.client);
        match linear::check(&Model { key, time, has_pressure: scenario.has_pressure }, &ops) {
            Verdict::Linearizable => {}
            Verdict::Undecided => undecided += ops.len(),
            Verdict::Violation(details) => panic!("{} is not linearizable\n{details}", key.name),
        }
    }
    order::check(scenario, history);
    undecided
}
