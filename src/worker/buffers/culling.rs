//! Choosing the clients to close, when they hold memory that a request needs.
//!
//! While something is needed, those that have gone longest without progress are closed, until the
//! need is met. How long is too long depends only on how bad the shortage is.

use std::cmp::Reverse;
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
        let mut holders = connections.select(|it| !it.is_datagram && !it.is_cut_off);
        holders.retain(|&id| held_bytes(&connections[id]) > 0);
        holders.sort_unstable_by_key(|&id| {
            (connections[id].progressed_at, Reverse(held_bytes(&connections[id])))
        });
        let (mut core_bytes, mut waiters_bytes) = (0, 0);
        for (_, it) in connections.iter().filter(|(_, it)| !it.is_cut_off) {
            core_bytes += it.counted_bytes;
            waiters_bytes += if is_small_waiter(it) { it.counted_bytes } else { 0 };
        }
        // They stand still because we make them, so they are to blame only if they hold the memory.
        if 2 * waiters_bytes < core_bytes {
            holders.retain(|&id| !is_small_waiter(&connections[id]));
        }
        let bytes = shared.budget.excess_bytes(core_bytes);
        let mut overrun = Need { bytes, shortage: Shortage::Overrun };
        let spaces = 0..shared.cache.tenants.spaces();
        let mut needs: Vec<_> = spaces.map(|space| Need::of(shared, space, now)).collect();
        let mut chosen = Vec::new();
        for id in holders {
            let connection = &connections[id];
            let need = &mut needs[usize::from(connection.space)];
            if overrun.blames(connection, now) || is_fair && need.blames(connection, now) {
                need.bytes = need.bytes.saturating_sub(held_bytes(connection));
                overrun.bytes = overrun.bytes.saturating_sub(connection.counted_bytes);
                let is_reader = connection.unsent_bytes() > 2 * connection.counted_bytes;
                let counter = if is_reader { Counter::StalledKicks } else { Counter::BufferKicks };
                chosen.push((id, counter));
            }
        }
        chosen
    }
}

/// What this core's clients must give up.
struct Need {
    bytes: usize,
    shortage: Shortage,
}

/// The worse it is, the sooner a connection counts as stalled.
#[derive(Clone, Copy)]
enum Shortage {
    /// A command waits for room.
    Room,
    /// A write finds nothing to evict, since the rest is on loan.
    Loans,
    /// The same, since buffers have borrowed the rest.
    Buffers,
    /// The buffers are past all that they could borrow.
    Overrun,
}

impl Need {
    fn of(shared: &Shared, space: SpaceId, now: u64) -> Self {
        let (budget, account) = (&shared.budget, shared.budget.account(space));
        let ((held_bytes, pool_bytes), wanted_bytes) =
            (budget.holdings(space), account.wanted_bytes.load(Relaxed));
        let past_half_bytes = (held_bytes + wanted_bytes).saturating_sub(pool_bytes / 2);
        let (bytes, shortage) = if is_recent(account.blocked_at.load(Relaxed), now) {
            let is_borrowed = shared.cache.pool(space).borrowed_bytes() > pool_bytes / 2;
            (past_half_bytes, if is_borrowed { Shortage::Buffers } else { Shortage::Loans })
        } else if budget.is_exhausted(space) {
            (past_half_bytes.max(budget.heap_bytes() / 8), Shortage::Room)
        } else {
            let is_needed = wanted_bytes > 0 || budget.is_overfull();
            (if is_needed { past_half_bytes } else { 0 }, Shortage::Room)
        };
        Self { bytes: bytes.div_ceil(shared.facts.client_cores), shortage }
    }

    fn blames(&self, connection: &Connection, now: u64) -> bool {
        let patience = self.shortage.patience_millis(connection).filter(|_| self.bytes > 0);
        patience.is_some_and(|millis| now >= connection.progressed_at + millis)
    }
}

impl Shortage {
    /// How long the connection may make no progress. `None` if closing it would not help.
    fn patience_millis(self, connection: &Connection) -> Option<u64> {
        let is_large = held_bytes(connection) > SMALL_BYTES;
        let is_waiting = matches!(connection.arrival, Arrival::Waiting);
        match self {
            Self::Room => (is_large && connection.is_awaited()).then_some(STALL_MILLIS),
            Self::Loans => (is_large && connection.is_awaited()).then_some(URGENT_MILLIS),
            Self::Buffers => {
                (is_large && (connection.is_awaited() || is_waiting)).then_some(URGENT_MILLIS)
            }
            Self::Overrun => match connection.counted_bytes {
                0 => None,
                1..=SMALL_BYTES => Some(URGENT_MILLIS),
                _ => Some(0),
            },
        }
    }
}

fn held_bytes(connection: &Connection) -> usize {
    connection.counted_bytes + connection.lent_bytes()
}

fn is_small_waiter(connection: &Connection) -> bool {
    matches!(connection.arrival, Arrival::Waiting) && held_bytes(connection) <= SMALL_BYTES
}

fn is_recent(millis: u64, now: u64) -> bool {
    millis > 0 && now < millis + URGENT_MILLIS
}
