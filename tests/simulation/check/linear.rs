//! Searches for an order of one key's operations that the model, real time and each client's own
//! order all allow.
//!
//! Two rules keep the search near to linear. A read that fits is taken at once. And since no value
//! occurs twice, none is replaced while an operation that found it is still to come.

use std::cmp::Reverse;
use std::fmt::Write;
use std::hash::BuildHasher;

use foldhash::quality::FixedState;
use foldhash::{HashMap, HashSet};

use super::model::{self, Model, State};
use crate::history::Op;

const DEAD_ENDS_MAX: usize = 2_000_000;

pub enum Verdict {
    Linearizable,
    /// The search gave up.
    Undecided,
    Violation(String),
}

/// One client's operations, and how many of them are in the order so far.
struct Lane<'a> {
    ops: &'a [&'a Op],
    taken: usize,
}

impl<'a> Lane<'a> {
    fn next(&self) -> Option<&'a Op> {
        self.ops.get(self.taken).copied()
    }
}

/// A lane's next operation, and the state after it.
type Choice = (usize, State);

struct Search<'a> {
    model: &'a Model<'a>,
    lanes: Vec<Lane<'a>>,
    state: State,
    finders_left: HashMap<u64, i32>,
    /// The untried choices of every position on the path.
    choices: Vec<Choice>,
    dead_ends: HashSet<u64>,
}

/// `ops` are sorted by client, and each client's are in its order.
pub fn check(model: &Model, ops: &[&Op]) -> Verdict {
    let lanes = ops.chunk_by(|a, b| a.client == b.client).map(|ops| Lane { ops, taken: 0 });
    let mut search = Search {
        model,
        lanes: lanes.collect(),
        state: None,
        finders_left: HashMap::default(),
        choices: Vec::new(),
        dead_ends: HashSet::default(),
    };
    ops.iter().for_each(|op| search.count_finder(op, 1));
    search.run(ops.len())
}

impl Search<'_> {
    fn run(&mut self, length: usize) -> Verdict {
        // For each step: its lane, the state before it, and where that position's choices start.
        let mut path = Vec::with_capacity(length);
        let (mut first_choice, mut deepest) = (0, None);
        self.list_choices();
        while path.len() < length {
            if self.choices.len() > first_choice {
                let (lane, after) = self.choices.pop().unwrap();
                path.push((lane, std::mem::replace(&mut self.state, after), first_choice));
                self.count_finder(self.lanes[lane].next().unwrap(), -1);
                self.lanes[lane].taken += 1;
                first_choice = self.choices.len();
                if self.dead_ends.is_empty() || !self.dead_ends.contains(&self.position()) {
                    self.list_choices();
                }
                continue;
            }
            if deepest.as_ref().is_none_or(|&(depth, _, _)| depth < path.len()) {
                let taken: Vec<_> = self.lanes.iter().map(|lane| lane.taken).collect();
                deepest = Some((path.len(), self.state, taken));
            }
            self.dead_ends.insert(self.position());
            if self.dead_ends.len() > DEAD_ENDS_MAX {
                return Verdict::Undecided;
            }
            let Some((lane, before, first)) = path.pop() else {
                let (_, state, taken) = deepest.unwrap();
                return Verdict::Violation(self.describe(state, &taken));
            };
            self.lanes[lane].taken -= 1;
            self.count_finder(self.lanes[lane].next().unwrap(), 1);
            (self.state, first_choice) = (before, first);
        }
        Verdict::Linearizable
    }

    fn count_finder(&mut self, op: &Op, change: i32) {
        if let Some(hash) = model::found(op) {
            *self.finders_left.entry(hash).or_default() += change;
        }
    }

    fn position(&self) -> u64 {
        let hasher = FixedState::default();
        let start = hasher.hash_one(self.state);
        self.lanes.iter().fold(start, |hash, lane| hasher.hash_one((hash, lane.taken)))
    }

    /// The likeliest comes last.
    fn list_choices(&mut self) {
        let Self { lanes, choices, state, .. } = self;
        let first = choices.len();
        let heads = || lanes.iter().enumerate().filter_map(|(n, lane)| Some((n, lane.next()?)));
        let Some(first_end) = heads().map(|(_, op)| op.ended().step).min() else { return };
        let hash_of = |state: State| state.map(|item| item.content.hash);
        let hash = hash_of(*state);
        let finders = hash.and_then(|hash| self.finders_left.get(&hash)).map_or(0, |&count| count);
        for (lane, op) in heads().filter(|(_, op)| op.started().step <= first_end) {
            let is_last_finder = finders <= i32::from(model::found(op) == hash);
            let own = choices.len();
            self.model.successors(*state, op, |after| {
                let is_new = !choices[own..].contains(&(lane, after));
                if is_new && (is_last_finder || hash_of(after) == hash) {
                    choices.insert(own, (lane, after));
                }
            });
            if model::is_read(op) && choices[own..].contains(&(lane, *state)) {
                choices.truncate(first);
                return choices.push((lane, *state));
            }
        }
        choices[first..]
            .sort_by_key(|&(lane, _)| Reverse(lanes[lane].next().unwrap().started().step));
    }

    fn describe(&self, state: State, taken: &[usize]) -> String {
        let mut text = format!("the longest order ends in {state:?}\n");
        for (lane, &taken) in self.lanes.iter().zip(taken) {
            for (at, op) in lane.ops.iter().enumerate().skip(taken.saturating_sub(2)).take(4) {
                writeln!(text, "  {} {op:?}", if at < taken { "done" } else { "left" }).unwrap();
            }
        }
        let hash = state.map(|item| item.content.hash);
        let mut left = self.lanes.iter().zip(taken).flat_map(|(lane, &taken)| &lane.ops[taken..]);
        if let Some(op) = left.find(|op| hash.is_some() && model::found(op) == hash) {
            writeln!(text, "  that value is still found by {op:?}").unwrap();
        }
        text
    }
}
