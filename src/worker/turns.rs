//! Room for large commands while they arrive.
//!
//! A connection is read on only once all of its command is counted against the budget. So those
//! that have begun can finish, and the others wait in TCP's buffers.
//!
//! Half of the budget is open to all. Beyond it each core has two lanes, of one command each: one
//! for the connection that has waited longest, and one for those that have just come. So a crowd
//! that never finishes does not hold up a client that comes after it.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;

use super::{ConnectionId, Worker};

/// Once a command has waited this long, stalled holders on every core are closed.
const PATIENCE_MILLIS: u64 = 100;
const NEWCOMER_MILLIS: u64 = 1000;
/// The lanes leave an eighth of the budget to replies, or this much.
const HEADROOM_BYTES_MAX: usize = 3 << 20;

#[derive(Default, PartialEq)]
pub struct Turns {
    /// Each with the millisecond at which it came.
    waiters: VecDeque<(ConnectionId, u64)>,
    oldest_lane: Option<ConnectionId>,
    newcomer_lane: Option<ConnectionId>,
}

impl Turns {
    #[inline]
    pub fn has_waiters(&self) -> bool {
        !self.waiters.is_empty()
    }

    pub fn waiters(&self) -> impl Iterator<Item = ConnectionId> {
        self.waiters.iter().map(|&(id, _)| id)
    }

    pub fn waited_since(&self) -> Option<u64> {
        self.waiters.front().map(|&(_, came_at)| came_at)
    }
}

impl Worker {
    /// `backlog_bytes` counts what is about to be added.
    #[inline]
    pub(super) fn seek_room(&mut self, id: ConnectionId, backlog_bytes: usize) {
        let connection = &self.connections[id.index()];
        if let Some(bytes) =
            connection.room_wanted(backlog_bytes).filter(|_| !connection.awaits_room)
        {
            self.ask_for_room(id, bytes);
        }
    }

    fn ask_for_room(&mut self, id: ConnectionId, bytes: usize) {
        // A line that outgrows its room goes on in its lane, so that it is finished before others grow.
        let has_lane = [self.turns.oldest_lane, self.turns.newcomer_lane].contains(&Some(id));
        if (has_lane || !self.turns.has_waiters()) && self.fits(id, bytes, has_lane) {
            return self.grant(id, bytes);
        }
        let has_begun = self.connections[id.index()].room_bytes > 0;
        self.give_up_room(id);
        self.connections[id.index()].awaits_room = true;
        match self.turns.waiters.front().filter(|_| has_begun) {
            Some(&(_, came_at)) => self.turns.waiters.push_front((id, came_at)),
            None => self.turns.waiters.push_back((id, self.millis)),
        }
    }

    /// The command is whole, or its connection is ending.
    #[cold]
    pub(super) fn give_up_room(&mut self, id: ConnectionId) {
        let connection = &mut self.connections[id.index()];
        if std::mem::take(&mut connection.room_bytes) > 0 {
            self.shared.budget.grant_ended_at.store(self.millis, Relaxed);
            self.shared.budget.grants.fetch_sub(1, Relaxed);
        }
        if std::mem::take(&mut connection.awaits_room) {
            self.turns.waiters.retain(|&(waiter, _)| waiter != id);
            self.publish_wait();
        }
        self.turns.oldest_lane.take_if(|holder| *holder == id);
        self.turns.newcomer_lane.take_if(|holder| *holder == id);
        self.recount(id);
    }

    #[cold]
    pub(super) fn give_turns(&mut self) {
        if let Some(&(id, came_at)) = self.turns.waiters.back()
            && self.millis < came_at + NEWCOMER_MILLIS
            && self.turns.newcomer_lane.is_none()
            && self.try_turn(id, true)
        {
            self.turns.newcomer_lane = Some(id);
            self.turns.waiters.pop_back();
        }
        while let Some(&(id, came_at)) = self.turns.waiters.front() {
            if self.millis >= came_at + PATIENCE_MILLIS {
                self.shared.budget.buffers_wanted_at.store(self.millis, Relaxed);
            }
            if !self.try_turn(id, false) {
                // Otherwise the cores that have lanes would keep all the room among themselves.
                let is_first = self
                    .shared
                    .budget
                    .blocked_since
                    .iter()
                    .enumerate()
                    .all(|(core, since)| core == self.core || since.load(Relaxed) >= came_at);
                if self.turns.oldest_lane.is_some() || !is_first || !self.try_turn(id, true) {
                    break;
                }
                self.turns.oldest_lane = Some(id);
            }
            self.turns.waiters.pop_front();
        }
        self.publish_wait();
    }

    fn publish_wait(&self) {
        let blocked = self.turns.waiters.front().filter(|_| self.turns.oldest_lane.is_none());
        let since = blocked.map_or(u64::MAX, |&(_, came_at)| came_at);
        self.shared.budget.blocked_since[self.core].store(since, Relaxed);
    }

    fn try_turn(&mut self, id: ConnectionId, in_lane: bool) -> bool {
        let connection = &self.connections[id.index()];
        let bytes = connection.room_wanted(connection.backlog_bytes()).unwrap_or(1);
        let fits = self.fits(id, bytes, in_lane);
        if fits {
            self.grant(id, bytes);
            self.note_change(id);
        }
        fits
    }

    fn fits(&mut self, id: ConnectionId, bytes: usize, in_lane: bool) -> bool {
        let (connection, limit) = (&self.connections[id.index()], self.shared.budget.limit_bytes);
        let more_bytes =
            bytes.saturating_sub(connection.backlog.capacity().max(connection.room_bytes));
        let ceiling = if in_lane { limit - (limit / 8).min(HEADROOM_BYTES_MAX) } else { limit / 2 };
        self.used_buffer_bytes() + more_bytes <= ceiling
    }

    fn grant(&mut self, id: ConnectionId, bytes: usize) {
        let connection = &mut self.connections[id.index()];
        if std::mem::replace(&mut connection.room_bytes, bytes) == 0 {
            self.shared.budget.grants.fetch_add(1, Relaxed);
        }
        connection.progressed_at = self.millis;
        connection.awaits_room = false;
        self.recount(id);
        // Before another core looks.
        self.used_buffer_bytes();
    }
}
