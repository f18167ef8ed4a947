//! Choosing the clients to close, when they hold memory that a request needs.

use std::sync::atomic::Ordering::Relaxed;

use crate::exchange::SpaceId;
use crate::stats::Counter;
use crate::worker::connections::{Arrival, Connection, ConnectionId, Connections, SMALL_BYTES};
use crate::worker::shared::Shared;

/// A client that makes no progress for this long has stalled.
pub const STALL_MILLIS: u64 = 500;
/// The same while a write finds all memory on loan, and holds up the requests behind it. It is
/// also how long a need is heeded, and how recent a core's last look must be.
pub const URGENT_MILLIS: u64 = STALL_MILLIS / 10;
/// Between two looks at all connections.
const LOOK_MILLIS: u64 = URGENT_MILLIS / 5;

#[derive(Default)]
pub struct Culling {
    looked_at: u64,
    called_at: u64,
    /// By this core, when it was last found past every bound.
    held_bytes: usize,
}

impl Culling {
    /// A request on this core needs room. Returns whether to wake the other cores, whose clients
    /// may hold it.
    pub fn call(&mut self, shared: &Shared, now: u64) -> bool {
        let is_time = now >= self.called_at + LOOK_MILLIS;
        if is_time {
            self.called_at = now;
            shared.budget.needed_at.store(now, Relaxed);
        }
        is_time
    }

    #[inline]
    pub fn is_due(&self, shared: &Shared, now: u64) -> bool {
        now >= self.looked_at + LOOK_MILLIS && is_recent(shared.budget.needed_at.load(Relaxed), now)
    }

    /// Past every bound, growth is not left until the next look.
    #[cold]
    pub fn is_overdue(&mut self, shared: &Shared, held_bytes: usize) -> bool {
        let is_past = shared.budget.excess_bytes(held_bytes) > 0;
        let before = std::mem::replace(&mut self.held_bytes, if is_past { held_bytes } else { 0 });
        self.held_bytes > before
    }

    /// The connections to close, each with the counter to raise.
    #[cold]
    pub fn choose(
        &mut self,
        shared: &Shared,
        connections: &Connections,
        now: u64,
    ) -> Vec<(ConnectionId, Counter)> {
        // After a gap, the core itself may have kept its clients from showing progress.
        let is_fair = is_recent(std::mem::replace(&mut self.looked_at, now), now);
        let held = |it: &Connection| it.counted_bytes + it.lent_bytes();
        let can_close = |it: &Connection| !it.is_datagram && !it.is_cut_off;
        let mut holders = connections.select(|it| can_close(it) && held(it) > 0);
        holders.sort_unstable_by_key(|&id| {
            (connections[id].progressed_at, std::cmp::Reverse(held(&connections[id])))
        });

        let share = |bytes: usize| bytes.div_ceil(shared.cores());
        let staying = connections.iter().filter(|(_, it)| !it.is_cut_off);
        let mut excess_bytes =
            shared.budget.excess_bytes(staying.map(|(_, it)| it.counted_bytes).sum());
        let needs = (0..shared.cache.tenants.spaces()).map(|space| need(shared, space, now));
        let mut needs: Vec<_> = needs.map(|(bytes, patience)| (share(bytes), patience)).collect();
        let mut chosen = Vec::new();
        for id in holders {
            let connection = &connections[id];
            let (wanted_bytes, patience) = &mut needs[usize::from(connection.space)];
            // One that waits for room is not to blame, unless such buffers have taken the cache.
            let pool = shared.cache.pool(connection.space);
            let is_in_the_way = matches!(connection.arrival, Arrival::Waiting)
                && *patience == URGENT_MILLIS
                && pool.borrowed_bytes() > pool.limit_bytes() / 2;
            let has_stalled = (connection.is_awaited() || is_in_the_way)
                && now >= connection.progressed_at + *patience;
            // Past all that buffers may have, there is no patience left.
            let is_being_served =
                connection.counted_bytes <= SMALL_BYTES && is_recent(connection.progressed_at, now);
            if excess_bytes > 0 && connection.counted_bytes > 0 && !is_being_served
                || is_fair && has_stalled && *wanted_bytes > 0 && held(connection) > SMALL_BYTES
            {
                *wanted_bytes = wanted_bytes.saturating_sub(held(connection));
                excess_bytes = excess_bytes.saturating_sub(connection.counted_bytes);
                let is_reader = connection.unsent_bytes() > 2 * connection.counted_bytes;
                chosen.push((
                    id,
                    if is_reader { Counter::StalledKicks } else { Counter::BufferKicks },
                ));
            }
        }
        chosen
    }
}

fn is_recent(millis: u64, now: u64) -> bool {
    millis > 0 && now < millis + URGENT_MILLIS
}

/// How much of what a space's clients hold is needed, and after how long they have stalled.
fn need(shared: &Shared, space: SpaceId, now: u64) -> (usize, u64) {
    let (budget, account) = (&shared.budget, shared.budget.account(space));
    let (held_bytes, pool_bytes) = budget.holdings(space);
    let past_half_bytes =
        (held_bytes + account.wanted_bytes.load(Relaxed)).saturating_sub(pool_bytes / 2);
    if is_recent(account.blocked_at.load(Relaxed), now) {
        (past_half_bytes, URGENT_MILLIS)
    } else if budget.is_exhausted(space) {
        (past_half_bytes.max(budget.heap_bytes() / 8), STALL_MILLIS)
    } else if account.wanted_bytes.load(Relaxed) > 0 || budget.is_past_half() {
        (past_half_bytes, STALL_MILLIS)
    } else {
        (0, STALL_MILLIS)
    }
}
