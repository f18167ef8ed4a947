//! Closing the clients that hold memory which others need: buffers, or items on loan, which
//! cannot be evicted.

use std::cmp::Reverse;
use std::sync::atomic::Ordering::Relaxed;

use super::connection::{Connection, SMALL_BYTES};
use super::tenants::SpaceId;
use super::{ConnectionId, Worker};
use crate::stats::Counter;

/// Between two looks at all connections, unless the use grows past the budget.
const INTERVAL_MILLIS: u64 = 10;
/// A call for memory is heeded for this long.
const CALL_MILLIS: u64 = 50;
/// How long a holder may make no progress while a command waits for its buffers, while half of
/// the cache is on loan, and while a write waits for the loans.
const STALL_MILLIS: u64 = 500;
const LOAN_STALL_MILLIS: u64 = 2000;
const URGENT_LOAN_STALL_MILLIS: u64 = 50;
/// After a gap in its looks, a core first gives its clients this long to show their progress.
const GAP_MILLIS: u64 = 100;
const GRACE_MILLIS: u64 = 30;
/// With no command arriving anywhere, by then it is the waiters' own buffers that leave no room.
const DEADLOCK_MILLIS: u64 = 300;
/// A command that waits for room is left this long to get it.
const WAIT_SPARED_MILLIS: u64 = 700;
const NEGLIGIBLE_BYTES: usize = 4 * SMALL_BYTES;

#[derive(Default)]
pub struct Culling {
    looked_at: u64,
    grace_ends_at: u64,
    /// What this core held after the last search over the budget. Until it holds more, another
    /// search would find only the same spared clients.
    searched_bytes: usize,
    /// For the driver to shut down.
    descriptors: Vec<i32>,
}

impl Connection {
    /// What it holds that will not soon come free by itself, and so counts against it.
    fn reclaimable_bytes(&self, now: u64, spares_small_waiters: bool) -> usize {
        let is_moving = self.stalled_millis(now) < STALL_MILLIS;
        if is_moving && self.room_bytes > 0 {
            0
        } else if self.awaits_room {
            let is_spared = now < self.progressed_at + WAIT_SPARED_MILLIS
                || spares_small_waiters && self.counted_bytes <= NEGLIGIBLE_BYTES;
            if is_spared { 0 } else { self.counted_bytes }
        } else if is_moving {
            // Its replies are being taken, so only a large unfinished command counts.
            if self.backlog_bytes() > NEGLIGIBLE_BYTES { self.backlog.capacity() } else { 0 }
        } else {
            self.counted_bytes
        }
    }
}

impl Worker {
    #[inline]
    pub(super) fn cull(&mut self) {
        let budget = &self.shared.budget;
        if self.millis >= self.culling.looked_at + INTERVAL_MILLIS
            || budget.used_bytes() > budget.limit_bytes
                && self.own_buffer_bytes() > self.culling.searched_bytes
        {
            self.look_at_holders();
        }
    }

    #[cold]
    fn look_at_holders(&mut self) {
        let (budget, now) = (&self.shared.budget, self.millis);
        let (used_bytes, limit_bytes) = (budget.used_bytes(), budget.limit_bytes);
        let [wants_buffers, wants_loans] = [&budget.buffers_wanted_at, &budget.loans_wanted_at]
            .map(|at| at.load(Relaxed))
            .map(|at| at > 0 && now < at + CALL_MILLIS);
        let cores = self.shared.mailboxes.len();
        if now >= self.culling.looked_at + INTERVAL_MILLIS {
            let is_wanted = wants_buffers || wants_loans;
            if now >= std::mem::replace(&mut self.culling.looked_at, now) + GAP_MILLIS && is_wanted
            {
                self.culling.grace_ends_at = now + GRACE_MILLIS;
            }
            // The holders may be on a core that sleeps.
            if used_bytes > limit_bytes || self.turns.has_waiters() || self.starved_since.is_some()
            {
                self.to_wake.extend(0..cores);
            }
        }
        let is_deadlock = self.turns.waited_since().is_some_and(|since| {
            now >= since.max(budget.grant_ended_at.load(Relaxed)) + DEADLOCK_MILLIS
        }) && budget.grants.load(Relaxed) == 0
            && self.own_buffer_bytes() >= used_bytes / cores / 2;
        let waiters = self.turns.waiters().map(|id| self.connections[id.index()].counted_bytes);
        let small_bytes: usize = waiters.filter(|&bytes| bytes <= NEGLIGIBLE_BYTES).sum();
        let spares_small_waiters = small_bytes * cores < limit_bytes / 2;
        let held = |it: &Connection| it.reclaimable_bytes(now, spares_small_waiters);
        self.culling.searched_bytes = 0;
        if used_bytes > limit_bytes {
            // Some core is over its share. A margin spares it a search in every tick.
            let own_excess = self.own_buffer_bytes().saturating_sub(limit_bytes / cores);
            let excess = own_excess.min(used_bytes - limit_bytes + limit_bytes / 32);
            self.cut_off_worst(excess, None, held, Counter::BufferKicks);
            self.culling.searched_bytes = self.own_buffer_bytes();
        } else if now < self.culling.grace_ends_at {
            return;
        } else if is_deadlock {
            self.cut_off_worst(limit_bytes / 8 / cores, None, held, Counter::BufferKicks);
        } else if wants_buffers {
            let excess = used_bytes.saturating_sub(limit_bytes / 4);
            self.cut_off_worst(excess, Some(STALL_MILLIS), held, Counter::BufferKicks);
        }
        if self.outputs_out == 0 {
            return;
        }
        for space in 0..=self.spaces.list.len() as SpaceId {
            let pool = self.shared.tenants.get(space).map_or(&self.shared.pool, |it| &it.pool);
            let excess = pool.pinned_bytes().saturating_sub(pool.limit_bytes() / 2);
            let stall_millis = if wants_loans && space == 0 {
                URGENT_LOAN_STALL_MILLIS
            } else {
                LOAN_STALL_MILLIS
            };
            let lent = |it: &Connection| if it.space == space { it.lent_bytes() } else { 0 };
            self.cut_off_worst(excess, Some(stall_millis), lent, Counter::StalledKicks);
        }
    }

    /// The worst has held the most for the longest without progress. With `stall_millis`, only the stalled go.
    fn cut_off_worst(
        &mut self,
        mut excess_bytes: usize,
        stall_millis: Option<u64>,
        held_bytes: impl Fn(&Connection) -> usize,
        counter: Counter,
    ) {
        if excess_bytes > 0 {
            let doomed = self.connections.iter().filter(|it| it.is_cut_off);
            excess_bytes = excess_bytes.saturating_sub(doomed.map(&held_bytes).sum());
        }
        if excess_bytes == 0 {
            return;
        }
        let least_bytes = if stall_millis.is_some() { SMALL_BYTES } else { 0 };
        let mut holders: Vec<_> = (self.connections.iter().zip(0..))
            .filter(|(it, _)| held_bytes(it) > least_bytes && !it.is_cut_off)
            .filter(|(it, _)| !self.is_datagram(&it.origin))
            .filter(|(it, _)| it.stalled_millis(self.millis) >= stall_millis.unwrap_or(0))
            .map(|(it, id)| {
                let millis = self.millis.saturating_sub(it.progressed_at) + INTERVAL_MILLIS;
                (millis.saturating_mul(held_bytes(it) as u64), held_bytes(it), id)
            })
            .collect();
        holders.sort_unstable_by_key(|&holder| Reverse(holder));
        for (_, bytes, id) in holders {
            self.cut_off(ConnectionId(id));
            self.store.tally.bump(counter);
            excess_bytes = excess_bytes.saturating_sub(bytes);
            if excess_bytes == 0 {
                break;
            }
        }
        self.used_buffer_bytes();
    }

    /// Whole commands that were received still take effect.
    pub(super) fn cut_off(&mut self, id: ConnectionId) {
        let connection = &mut self.connections[id.index()];
        (connection.is_cut_off, connection.discards_output) = (true, true);
        self.culling.descriptors.push(connection.origin.fd);
        self.end_input(id);
    }

    /// The descriptor of a connection that the driver must shut down, right after the tick.
    pub fn next_cut_off(&mut self) -> Option<i32> {
        self.culling.descriptors.pop()
    }
}
