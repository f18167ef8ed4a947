//! Room for large commands while they arrive.
//!
//! A connection is read on only once all of its command is counted against the budget. So those
//! that have begun can always finish, and the others wait in TCP's buffers.
//!
//! Half of the budget is open to all. Beyond it each core has two lanes, of one command each: one
//! for the connection that has waited longest, and one for the latest to come. So a crowd that
//! never finishes does not hold up a client that comes after it.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;

use super::{ConnectionId, Worker};

/// After this long with no turn given, stalled holders on every core are closed.
const PATIENCE_MILLIS: u64 = 100;

#[derive(Default)]
pub struct Turns {
    waiters: VecDeque<ConnectionId>,
    oldest_lane: Option<ConnectionId>,
    latest_lane: Option<ConnectionId>,
    /// Someone has come since the latest lane was last taken.
    has_newcomer: bool,
    moved_at: u64,
}

impl Turns {
    #[inline]
    pub fn has_waiters(&self) -> bool {
        !self.waiters.is_empty()
    }

    /// How long both lanes have stood empty for want of room, while someone waits.
    pub fn blocked_millis(&self, now: u64) -> u64 {
        let is_blocked = self.has_waiters() && self.oldest_lane.or(self.latest_lane).is_none();
        if is_blocked { now - self.moved_at } else { 0 }
    }
}

impl Worker {
    /// `backlog_bytes` counts what is about to be added.
    #[inline]
    pub(super) fn seek_room(&mut self, id: ConnectionId, backlog_bytes: usize) {
        if self.connections[id.index()].room_wanted(backlog_bytes).is_some() {
            self.ask_for_room(id, backlog_bytes);
        }
    }

    fn ask_for_room(&mut self, id: ConnectionId, backlog_bytes: usize) {
        let connection = &self.connections[id.index()];
        let Some(bytes) = connection.room_wanted(backlog_bytes).filter(|_| !connection.awaits_room)
        else {
            return;
        };
        self.give_up_room(id);
        if !self.turns.has_waiters() {
            self.turns.moved_at = self.millis;
            if self.fits(id, bytes, 4) {
                return self.grant(id, bytes);
            }
        }
        self.connections[id.index()].awaits_room = true;
        self.turns.waiters.push_back(id);
        self.turns.has_newcomer = true;
    }

    /// The command is whole, or its connection is ending.
    #[cold]
    pub(super) fn give_up_room(&mut self, id: ConnectionId) {
        let connection = &mut self.connections[id.index()];
        connection.room_bytes = 0;
        if std::mem::take(&mut connection.awaits_room) {
            self.turns.waiters.retain(|&waiter| waiter != id);
        }
        self.turns.oldest_lane.take_if(|holder| *holder == id);
        self.turns.latest_lane.take_if(|holder| *holder == id);
        self.recount(id);
    }

    #[cold]
    pub(super) fn give_turns(&mut self) {
        while let Some(&id) = self.turns.waiters.front() {
            if !self.try_turn(id, 4) {
                if self.turns.oldest_lane.is_some() || !self.try_turn(id, 7) {
                    break;
                }
                self.turns.oldest_lane = Some(id);
            }
            self.turns.waiters.pop_front();
        }
        if let Some(&id) = self.turns.waiters.back()
            && self.turns.has_newcomer
            && self.turns.latest_lane.is_none()
            && self.try_turn(id, 7)
        {
            (self.turns.latest_lane, self.turns.has_newcomer) = (Some(id), false);
            self.turns.waiters.pop_back();
        }
        if self.millis >= self.turns.moved_at + PATIENCE_MILLIS {
            self.shared.budget.buffers_wanted_at.store(self.millis, Relaxed);
        }
    }

    fn try_turn(&mut self, id: ConnectionId, eighths: usize) -> bool {
        let connection = &self.connections[id.index()];
        let bytes = connection.room_wanted(connection.backlog_bytes()).unwrap_or(0);
        let fits = self.fits(id, bytes, eighths);
        if fits {
            self.grant(id, bytes);
            self.note_change(id);
        }
        fits
    }

    /// Whether the room would leave the use within so many eighths of the budget.
    fn fits(&mut self, id: ConnectionId, bytes: usize, eighths: usize) -> bool {
        let more_bytes = bytes.saturating_sub(self.connections[id.index()].backlog.capacity());
        self.used_buffer_bytes() + more_bytes <= self.shared.budget.limit_bytes / 8 * eighths
    }

    fn grant(&mut self, id: ConnectionId, bytes: usize) {
        let connection = &mut self.connections[id.index()];
        (connection.room_bytes, connection.awaits_room) = (bytes, false);
        (connection.progressed_at, self.turns.moved_at) = (self.millis, self.millis);
        self.recount(id);
    }
}
