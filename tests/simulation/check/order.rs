//! The order across keys: one sequence of all operations must agree with each client's order, with
//! real time, and with what the reads saw. Only edges that are certain are drawn.
//!
//! A read follows the write whose value it found, and precedes that writer's next overwrite of the
//! key. A miss on a key with one writer follows the delete that alone can explain it.

use foldhash::HashMap;

use crate::history::{Action, Mode, Op, Outcome, Scope};
use crate::scenario::Scenario;

const NONE: usize = usize::MAX;

/// Two of a read's edges.
#[derive(Clone, Copy)]
struct Edges {
    follows: usize,
    precedes: usize,
}

/// Panics if there is a cycle.
pub fn check(scenario: &Scenario, history: &[Op]) {
    let edges = edges(scenario, history);
    let mut reads_left = vec![0; history.len()];
    edges.iter().filter(|it| it.precedes != NONE).for_each(|it| reads_left[it.precedes] += 1);
    let mut lanes = vec![Vec::new(); scenario.roles.len()];
    for (id, op) in history.iter().enumerate().rev().filter(|(_, op)| op.matters()) {
        lanes[op.client].push(id);
    }
    let mut is_placed = vec![false; history.len()];
    let heads = |lanes: &[Vec<usize>]| {
        lanes.iter().filter_map(|lane| lane.last().map(|&id| history[id].ended().step)).min()
    };
    while let Some(first_end) = heads(&lanes) {
        let mut is_stuck = true;
        for lane in &mut lanes {
            while let Some(&id) = lane.last()
                && history[id].started().step <= first_end
                && reads_left[id] == 0
                && (edges[id].follows == NONE || is_placed[edges[id].follows])
            {
                if edges[id].precedes != NONE {
                    reads_left[edges[id].precedes] -= 1;
                }
                (is_placed[id], is_stuck) = (true, false);
                lane.pop();
            }
        }
        if is_stuck {
            let line = |&id: &usize| format!("  {id}: {:?}\n", history[id]);
            let next: String = lanes.iter().filter_map(|lane| lane.last()).map(line).collect();
            panic!("writes were seen out of order; none of these can be next:\n{next}");
        }
    }
}

fn edges(scenario: &Scenario, history: &[Op]) -> Vec<Edges> {
    let overwrites = next_overwrites(scenario, history);
    let edges_of = |op: &Op| match op.outcome {
        Some(Outcome::Value(content)) if op.matters() => {
            let writer = content.writer as usize;
            assert!(history.get(writer).is_some_and(Op::matters), "nobody wrote this: {op:?}");
            Edges { follows: writer, precedes: overwrites[writer] }
        }
        _ => Edges { follows: NONE, precedes: NONE },
    };
    let mut edges: Vec<_> = history.iter().map(edges_of).collect();
    if !scenario.has_pressure && !scenario.has_flushes {
        for key in scenario.owned.iter().cloned().flatten() {
            let ops = history.iter().enumerate().filter(|(_, op)| op.key == key && op.matters());
            let (reads, writes): (Vec<_>, Vec<_>) =
                ops.partition(|(_, op)| op.action == Action::Get);
            for (id, read) in reads.iter().filter(|(_, op)| op.outcome == Some(Outcome::Failed)) {
                edges[*id].follows = delete_behind(read, &writes).unwrap_or(NONE);
            }
        }
    }
    edges
}

/// The first delete from the last write on that was complete before the miss began.
fn delete_behind(miss: &Op, writes: &[(usize, &Op)]) -> Option<usize> {
    let complete = writes.partition_point(|(_, op)| op.ended().step < miss.started().step);
    let candidates = writes.get(complete.checked_sub(1)?..).filter(|it| !it[0].1.is_optional)?;
    candidates.iter().find(|(_, op)| op.action == Action::Delete).map(|&(id, _)| id)
}

/// For each operation, its client's next one that surely removes what the key then holds.
fn next_overwrites(scenario: &Scenario, history: &[Op]) -> Vec<usize> {
    let mut overwrites = vec![NONE; history.len()];
    let (mut by_key, mut flushes) = (HashMap::default(), vec![NONE; scenario.roles.len()]);
    for (id, op) in history.iter().enumerate().rev().filter(|(_, op)| op.action != Action::Get) {
        overwrites[id] = flushes[op.client].min(*by_key.get(&(op.client, op.key)).unwrap_or(&NONE));
        match op.action {
            _ if !op.matters() || op.is_optional => {}
            Action::Put(Mode::Set, ..) | Action::Delete => {
                _ = by_key.insert((op.client, op.key), id)
            }
            Action::Flush(Scope::All) => flushes[op.client] = id,
            _ => {}
        }
    }
    overwrites
}
