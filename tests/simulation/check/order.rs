//! The order across keys: one sequence of all operations must agree with each client's order, with
//! real time, and with what the reads saw. Only edges that are certain are drawn.
//!
//! A read follows the write whose value it found. It precedes that writer's next overwrite of the
//! key, and a flush that surely came after the write and covers it. A miss on a key with one
//! writer follows the first of that writer's deletes and flushes that can explain it.

use foldhash::HashMap;

use crate::history::{Action, Mode, Op, Outcome};

pub struct Graph<'a> {
    history: &'a [Op],
    /// For each read: the write before it, and the overwrite and the flush after it.
    follows: Vec<Option<usize>>,
    precedes: Vec<[Option<usize>; 2]>,
}

impl<'a> Graph<'a> {
    pub fn new(history: &'a [Op]) -> Self {
        Self {
            history,
            follows: vec![None; history.len()],
            precedes: vec![[None; 2]; history.len()],
        }
    }

    /// `ids` are one key's operations and flushes, rising.
    pub fn add_key(&mut self, ids: &[usize], has_sole_writer: bool) {
        let history = self.history;
        let (reads, writes): (Vec<_>, Vec<_>) =
            ids.iter().partition(|&&id| history[id].action == Action::Get);
        let removers = self.removers(&writes);
        for &id in ids {
            if let Some(Outcome::Value(content)) = history[id].outcome {
                let writer = content.writer as usize;
                let removers = removers.get(&writer);
                self.precedes[id] =
                    *removers.unwrap_or_else(|| panic!("nobody wrote what {id} found"));
                self.follows[id] = Some(writer);
            }
        }
        let is_one_lane = writes.iter().all(|&id| history[id].client == history[writes[0]].client);
        if has_sole_writer && is_one_lane {
            for id in reads.into_iter().filter(|&id| history[id].outcome == Some(Outcome::Failed)) {
                self.follows[id] = self.remover_behind(&history[id], &writes);
            }
        }
    }

    /// For each put, an overwrite and a flush after which its value is surely gone.
    fn removers(&self, writes: &[usize]) -> HashMap<usize, [Option<usize>; 2]> {
        let (mut removers, mut overwrites) = (HashMap::default(), HashMap::default());
        let mut flushes = Vec::new();
        for &id in writes.iter().rev() {
            let op = &self.history[id];
            match op.action {
                Action::Put(..) => {
                    let flush = flushes.iter().rev().copied().find(|&it| self.undoes(it, op));
                    removers.insert(id, [overwrites.get(&op.client).copied(), flush]);
                }
                Action::Flush(_) => flushes.push(id),
                _ => {}
            }
            if matches!(op.action, Action::Put(Mode::Set, ..) | Action::Delete) {
                overwrites.insert(op.client, id);
            }
        }
        removers
    }

    /// Whatever keeps a put's value also keeps its tags.
    fn undoes(&self, flush: usize, put: &Op) -> bool {
        let flush = &self.history[flush];
        matches!(flush.action, Action::Flush(scope) if scope.covers(put.tags))
            && (flush.client == put.client || put.ended().step < flush.started().step)
    }

    /// The first delete or flush after the last put that was complete before the miss began.
    fn remover_behind(&self, miss: &Op, writes: &[usize]) -> Option<usize> {
        let is_put = |&id: &usize| matches!(self.history[id].action, Action::Put(..));
        let complete =
            writes.partition_point(|&id| self.history[id].ended().step < miss.started().step);
        let last_put = writes[..complete].iter().rposition(is_put)?;
        writes[last_put..].iter().copied().find(|id| !is_put(id))
    }

    /// Panics if there is a cycle.
    pub fn check(&self, clients: usize) {
        let history = self.history;
        let mut reads_left = vec![0; history.len()];
        self.precedes.iter().flatten().flatten().for_each(|&id| reads_left[id] += 1);
        let mut lanes = vec![Vec::new(); clients];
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
                    && self.follows[id].is_none_or(|write| is_placed[write])
                {
                    self.precedes[id].iter().flatten().for_each(|&id| reads_left[id] -= 1);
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
}
