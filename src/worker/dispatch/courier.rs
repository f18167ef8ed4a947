//! Gets a core's batches run: it posts them, and claims the shards that it would otherwise wait for.
//!
//! The core's own shard comes first, which gives the other owners a moment to run theirs. A shard
//! that cannot be claimed has a holder, who will run the batch. So a hop wakes nobody, unless this
//! core falls asleep before that reply comes, or leaves a shard more work than a tick allows.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::exchange::{Batch, Parcel, Ticket, Turn};
use crate::shard::{Shard, Visit};
use crate::worker::shared::Shared;

/// Entries that a core runs in one tick on its own shard, and on all others together.
const ENTRIES_PER_TICK: usize = 1024;
/// How often a core looks for the replies of a holder before it goes on. It takes a few
/// microseconds, in which a holder that is running has mostly finished.
const GLANCES_MAX: usize = 200;

pub struct Courier {
    core: usize,
    tickets: VecDeque<Arc<Ticket>>,
    /// The shards to claim.
    errands: Vec<usize>,
    /// By shard: this core's batches that have not come back.
    batches_out: Box<[u32]>,
    /// By flight.
    shard_of_flight: Vec<usize>,
    /// The only batch of this tick, with its shard.
    lone: Option<(usize, Parcel)>,
    /// Shards at which this core has left batches in this tick for another holder.
    left_at: Vec<usize>,
    pub visit: Visit,
    /// This core's batches that are answered.
    pub arrived: Vec<Parcel>,
    /// Cores that were left work.
    pub to_wake: Vec<usize>,
    pub claims: usize,
}

impl Courier {
    pub fn new(core: usize, shards: usize) -> Self {
        let (tickets, errands, shard_of_flight, lone, left_at, visit, arrived, to_wake, claims) =
            Default::default();
        let batches_out = vec![0; shards].into();
        Self {
            core,
            tickets,
            errands,
            batches_out,
            shard_of_flight,
            lone,
            left_at,
            visit,
            arrived,
            to_wake,
            claims,
        }
    }

    /// Takes this tick's `count` batches, each with its shard.
    #[inline]
    pub fn send(
        &mut self,
        shared: &Shared,
        (count, mut batches): (usize, impl Iterator<Item = (usize, Parcel)>),
        pause: &mut impl FnMut(),
    ) {
        match count {
            0 => {}
            1 => self.lone = batches.next(),
            _ => self.post(shared, batches, pause),
        }
    }

    fn post(
        &mut self,
        shared: &Shared,
        batches: impl Iterator<Item = (usize, Parcel)>,
        pause: &mut impl FnMut(),
    ) {
        let is_unused = self.tickets.front().is_some_and(|ticket| Arc::strong_count(ticket) == 1);
        let ticket = is_unused.then(|| self.tickets.pop_front()).flatten().unwrap_or_default();
        ticket.reopen();
        for (shard, mut parcel) in batches {
            parcel.content.ticket = Some(ticket.clone());
            self.note_out(shard, &parcel.content);
            self.errands.push(shard);
            shared.hub.post(shard, parcel);
            pause();
        }
        shared.hub.stamp(&ticket);
        self.tickets.push_back(ticket);
    }

    #[inline]
    fn note_out(&mut self, shard: usize, batch: &Batch) {
        let flight = batch.flight as usize;
        self.shard_of_flight.resize(self.shard_of_flight.len().max(flight + 1), 0);
        self.shard_of_flight[flight] = shard;
        self.batches_out[shard] += 1;
    }

    /// Runs this core's shard if it has work, and then those that have not answered yet.
    #[inline]
    pub fn make_round(&mut self, shared: &Shared, pause: &mut impl FnMut()) {
        self.visit.entries_left = ENTRIES_PER_TICK;
        if let Some((shard, parcel)) = self.lone.take() {
            pause();
            match shared.hub.claim(shard) {
                Some(turn) => {
                    self.note_out(shard, &parcel.content);
                    self.serve(shared, (shard, turn), Some(parcel), pause);
                }
                None => self.post(shared, [(shard, parcel)].into_iter(), pause),
            }
        }
        let is_due = shared.cache.due_at(self.core) <= self.visit.clock.secs;
        if is_due || shared.hub.is_wanted(self.core) || self.errands.contains(&self.core) {
            self.errands.retain(|&shard| shard != self.core);
            self.call_at(shared, self.core, pause);
            self.visit.entries_left = ENTRIES_PER_TICK;
        }
        self.take_replies(shared);
        if !self.errands.is_empty() {
            self.visit_others(shared, pause);
        }
        if !self.left_at.is_empty() {
            self.glance(shared);
        }
    }

    fn visit_others(&mut self, shared: &Shared, pause: &mut impl FnMut()) {
        // A visit may add its shard again, for the next tick.
        let count = self.errands.len();
        for index in 0..count {
            if self.batches_out[self.errands[index]] > 0 {
                self.call_at(shared, self.errands[index], pause);
            }
            self.take_replies(shared);
        }
        self.errands.drain(..count);
    }

    /// Half a reply costs a system call of its own, and a sleep costs a wake-up.
    fn glance(&mut self, shared: &Shared) {
        for _ in 0..GLANCES_MAX {
            self.left_at.retain(|&shard| self.batches_out[shard] > 0);
            if self.left_at.is_empty() {
                break;
            }
            std::hint::spin_loop();
            self.take_replies(shared);
        }
        self.left_at.clear();
    }

    fn call_at(&mut self, shared: &Shared, shard: usize, pause: &mut impl FnMut()) {
        pause();
        match shared.hub.claim(shard) {
            Some(turn) => self.serve(shared, (shard, turn), None, pause),
            None if self.left_at.contains(&shard) => {}
            None => self.left_at.push(shard),
        }
    }

    /// `lone` has no ticket, and runs after all that has one.
    #[inline]
    fn serve<'a>(
        &mut self,
        shared: &'a Shared,
        (number, mut turn): (usize, Turn<'a, Shard, Batch>),
        mut lone: Option<Parcel>,
        pause: &mut impl FnMut(),
    ) {
        let is_owner = number == self.core;
        self.claims += usize::from(!is_owner);
        loop {
            turn.line_up(pause, Shard::accept);
            lone.take().into_iter().for_each(|parcel| turn.shard().accept(parcel));
            let left = turn.shard().run(&mut self.visit, is_owner);
            pause();
            let is_called = turn.release();
            self.send_back(shared);
            if is_called && self.visit.entries_left > 0 && !left.has_upkeep && !left.is_due_sooner {
                // Each round costs a little, so that calls without batches cannot keep us here.
                self.visit.entries_left =
                    self.visit.entries_left.saturating_sub(ENTRIES_PER_TICK / 16);
                let Some(next) = shared.hub.claim(number) else { return };
                turn = next;
                continue;
            }
            if left.has_batches || left.has_upkeep {
                shared.hub.call(number);
            }
            if !is_owner && (is_called || left.has_batches || left.has_upkeep || left.is_due_sooner)
            {
                self.to_wake.push(number);
            }
            if left.has_batches && !is_owner && !self.errands[..].ends_with(&[number]) {
                self.errands.push(number);
            }
            return;
        }
    }

    #[inline]
    fn send_back(&mut self, shared: &Shared) {
        for parcel in self.visit.done.drain(..) {
            let Batch { origin, flight, .. } = parcel.content;
            if origin == self.core {
                self.batches_out[self.shard_of_flight[flight as usize]] -= 1;
                self.arrived.push(parcel);
            } else if origin != Batch::NO_CORE {
                shared.hub.reply(origin, parcel);
                self.to_wake.push(origin);
            }
        }
        while let Some(shard) = self.visit.calls.pop() {
            shared.call_shard(shard);
            self.to_wake.push(shard);
        }
    }

    #[inline]
    fn take_replies(&mut self, shared: &Shared) {
        shared.hub.take_replies(self.core, |parcel| {
            self.batches_out[self.shard_of_flight[parcel.content.flight as usize]] -= 1;
            self.arrived.push(parcel);
        });
    }

    /// Whether a round would do something. It leaves out what is due by the clock.
    #[inline]
    pub fn has_work(&self, shared: &Shared) -> bool {
        !self.errands.is_empty()
            || !self.to_wake.is_empty()
            || shared.hub.has_replies(self.core)
            || shared.hub.is_wanted(self.core)
    }

    #[inline]
    pub fn wake_peers(&mut self, shared: &Shared, wake: impl FnMut(usize)) {
        if !self.to_wake.is_empty() {
            shared.hub.sleepers(self.to_wake.drain(..)).for_each(wake);
        }
    }
}
