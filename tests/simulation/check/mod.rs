//! Judges a finished history. The order of replies and torn values were judged as they came.

mod linear;
mod model;
mod order;

use crate::history::{Action, KeyId, Op, Tags};
use crate::scenario::Scenario;
use crate::tenants::Space;
use crate::time::Time;
use linear::Verdict;
use model::Model;

/// Panics on a broken promise. Returns how many operations are on keys that stayed undecided.
pub fn check(scenario: &Scenario, time: &Time, history: &[Op]) -> usize {
    let mut undecided = 0;
    let mut order = order::Graph::new(history);
    for space in 0..scenario.space_count() {
        for (key, ids) in by_key(scenario, history, space).iter().enumerate() {
            let mut ops: Vec<_> = ids.iter().map(|&id| &history[id]).collect();
            ops.sort_by_key(|op| op.client);
            let model = Model { key: &scenario.keys[key], time, scenario };
            match linear::check(&model, &ops) {
                Verdict::Linearizable => {}
                Verdict::Undecided => undecided += ops.len(),
                Verdict::Violation(details) => {
                    panic!("{} in space {space} is not linearizable\n{details}", model.key.name)
                }
            }
            order.add_key(ids, has_sole_writer(scenario, key));
        }
    }
    order.check(scenario.roles.len());
    undecided
}

/// The operations on each key of a space, and the flushes that could remove it, as they were sent.
fn by_key(scenario: &Scenario, history: &[Op], space: Space) -> Vec<Vec<usize>> {
    let mut by_key = vec![Vec::new(); scenario.keys.len()];
    let (mut tags, mut flushes) = (vec![0 as Tags; by_key.len()], Vec::new());
    for (id, op) in history.iter().enumerate().filter(|(_, op)| op.matters()) {
        match op.action {
            Action::Flush(scope) => flushes.extend(scope.covers(Tags::MAX).then_some((id, scope))),
            _ if scenario.spaces[op.client] == space => {
                by_key[op.key].push(id);
                tags[op.key] |= op.tags;
            }
            _ => {}
        }
    }
    for (key, ids) in by_key.iter_mut().enumerate() {
        if ids.iter().any(|&id| matches!(history[id].action, Action::Put(..))) {
            let reaching = flushes.iter().filter(|&&(id, scope)| {
                scope.covers(tags[key]) && scenario.reaches(&history[id], space, key)
            });
            ids.extend(reaching.map(|&(id, _)| id));
            ids.sort();
        }
    }
    by_key
}

/// Whether the key has one writer, and neither expires nor is evicted.
fn has_sole_writer(scenario: &Scenario, key: KeyId) -> bool {
    !scenario.may_forget() && scenario.owned.iter().any(|keys| keys.contains(&key))
}
