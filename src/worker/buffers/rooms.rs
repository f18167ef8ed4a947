//! Room for long commands while they arrive.
//!
//! A connection is read on only once its command has room: a large value in the arena, anything
//! else on the heap. So those that have begun can finish, and the others wait in TCP's buffers.
//!
//! A command must leave some times its own size free, so smaller ones pass those that wait. That
//! margin also lets one at a time pass that has just come, so a crowd that never finishes does not
//! hold up a client that comes after it. And where nothing is arriving, one command may in any case.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;

use super::culling::STALL_MILLIS;
use super::holdings::Holdings;
use crate::exchange::SpaceId;
use crate::worker::connections::{Arrival, Connection, ConnectionId, Connections};
use crate::worker::shared::{Budget, holdings_bytes_max};

/// A longer command whose value has not all come at once is received straight into the arena.
const UPLOAD_BYTES_MIN: usize = 64 << 10;
/// A line's length is not known, so its room grows by a quarter at a time, within these bounds.
const LINE_STEP_BYTES: [usize; 2] = [16 << 10, 1 << 20];

#[derive(Clone, Copy)]
struct Need {
    id: ConnectionId,
    space: SpaceId,
    bytes: usize,
    is_in_arena: bool,
    /// The millisecond at which it came.
    since: u64,
}

#[derive(Default)]
pub struct Rooms {
    /// Connections that were found to lack room since the last tick.
    askers: Vec<ConnectionId>,
    /// The oldest first.
    waiters: VecDeque<Need>,
    /// Connections that are ahead of the waiters.
    passers: Vec<ConnectionId>,
    looked_at: u64,
}

impl Rooms {
    #[inline]
    pub fn has_askers(&self) -> bool {
        !self.askers.is_empty()
    }

    #[inline]
    pub fn has_waiters(&self) -> bool {
        !self.waiters.is_empty()
    }

    /// To be called after any change to a connection's input.
    #[inline]
    pub fn review(&mut self, id: ConnectionId, connection: &mut Connection, budget: &Budget) {
        let is_settled =
            matches!(connection.arrival, Arrival::NeedsNone) && !connection.lacks_room();
        if !is_settled {
            self.reconsider(id, connection, budget);
        }
    }

    fn reconsider(&mut self, id: ConnectionId, connection: &mut Connection, budget: &Budget) {
        let is_short =
            connection.bytes_needed > connection.backlog.len() && !connection.input_ended;
        match connection.arrival {
            Arrival::Reserving | Arrival::InArena(_) => {}
            Arrival::NeedsNone | Arrival::OnHeap if connection.lacks_room() => {
                connection.arrival = Arrival::Lacking;
                self.askers.push(id);
            }
            _ if is_short && !connection.ignores_input => {}
            _ => self.give_up(id, connection, budget),
        }
    }

    /// The command is whole, or its connection is ending.
    pub fn give_up(&mut self, id: ConnectionId, connection: &mut Connection, budget: &Budget) {
        let account = budget.account(connection.space);
        let had_heap = std::mem::take(&mut connection.room_bytes) > 0;
        let arrival = std::mem::take(&mut connection.arrival);
        debug_assert!(!matches!(arrival, Arrival::Reserving), "the shard's answer is outstanding");
        if had_heap || matches!(arrival, Arrival::InArena(_)) {
            account.arriving.fetch_sub(1, Relaxed);
        }
        if let Arrival::Waiting = arrival
            && let Some(at) = self.waiters.iter().position(|need| need.id == id)
            && let Some(need) = self.waiters.remove(at)
        {
            account.wanted_bytes.fetch_sub(need.bytes, Relaxed);
        }
        if let Some(at) = self.passers.iter().position(|&passer| passer == id) {
            self.passers.swap_remove(at);
            account.is_passed.store(false, Relaxed);
        }
    }

    /// Once a tick. Returns the connections that have got room, or have begun to wait. For those
    /// that are now [`Arrival::Reserving`], the caller asks the shard.
    #[cold]
    pub fn grant(
        &mut self,
        connections: &mut Connections,
        (holdings, budget): (&mut Holdings, &Budget),
        now: u64,
    ) -> Vec<ConnectionId> {
        let mut changed = std::mem::take(&mut self.askers);
        changed.retain(|&id| {
            let connection = &mut connections[id];
            let is_asking = matches!(connection.arrival, Arrival::Lacking);
            if is_asking {
                self.ask(Need::of(id, connection, now), connection, (holdings, budget));
            }
            is_asking
        });
        // Not sooner, or the core on which room comes free would keep it all.
        if std::mem::replace(&mut self.looked_at, now) == now {
            return changed;
        }
        if let Some(&need) = self.waiters.back().filter(|it| now < it.since + STALL_MILLIS)
            && need.fits(budget, 0, false)
            && !budget.account(need.space).is_passed.swap(true, Relaxed)
        {
            self.passers.push(need.id);
            self.waiters.pop_back();
            changed.push(need.admit_waiter(connections, (holdings, budget), now));
        }
        let mut refused = None::<Need>;
        self.waiters.retain(|&need| {
            let is_hopeless = refused.is_some_and(|it| {
                (it.space, it.is_in_arena) == (need.space, need.is_in_arena)
                    && it.bytes <= need.bytes
            });
            if is_hopeless || !need.is_admitted(budget, false) {
                refused = refused.filter(|_| is_hopeless).or(Some(need));
                return true;
            }
            changed.push(need.admit_waiter(connections, (holdings, budget), now));
            false
        });
        // One that has just begun to wait may have got room too.
        changed.sort_unstable_by_key(|id| id.0);
        changed.dedup();
        changed
    }

    fn ask(&mut self, need: Need, connection: &mut Connection, memory: (&mut Holdings, &Budget)) {
        let (account, has_begun) = (memory.1.account(need.space), connection.room_bytes > 0);
        let is_free_to_go = has_begun
            || account.wanted_bytes.load(Relaxed) == 0
            || !need.is_in_arena && memory.1.is_calm(need.bytes);
        let is_passing = self.passers.contains(&need.id) && need.fits(memory.1, 0, has_begun);
        if is_passing || is_free_to_go && need.is_admitted(memory.1, has_begun) {
            return need.admit(connection, memory, need.since);
        }
        self.give_up(need.id, connection, memory.1);
        connection.arrival = Arrival::Waiting;
        connection.backlog.shrink_to(0);
        account.wanted_bytes.fetch_add(need.bytes, Relaxed);
        self.waiters.push_back(need);
    }
}

impl Need {
    fn of(id: ConnectionId, connection: &Connection, since: u64) -> Self {
        let (needed, has) = (connection.bytes_needed, connection.backlog.len());
        let is_in_arena = needed >= UPLOAD_BYTES_MIN
            && connection.room_bytes == 0
            && connection
                .decoder
                .unfinished_write(connection.backlog.as_bytes(), &mut [0; _])
                .is_some();
        let bytes = match needed - has {
            _ if is_in_arena => needed,
            1 => (needed / 4).clamp(LINE_STEP_BYTES[0], LINE_STEP_BYTES[1]),
            missing => missing,
        };
        Self { id, space: connection.space, bytes, is_in_arena, since }
    }

    /// `has_begun` says that the command counts among those that are arriving.
    fn is_admitted(self, budget: &Budget, has_begun: bool) -> bool {
        self.fits(budget, 3, has_begun)
    }

    /// `margin` is how many times its size must stay free, up to an eighth of the pool.
    fn fits(self, budget: &Budget, margin: usize, has_begun: bool) -> bool {
        let (held_bytes, pool_bytes) = budget.holdings(self.space);
        let wanted_bytes = self.bytes + (margin * self.bytes).min(pool_bytes / 8);
        let is_within_pool = held_bytes + wanted_bytes <= holdings_bytes_max(pool_bytes);
        budget.account(self.space).arriving.load(Relaxed) == usize::from(has_begun)
            || match self.is_in_arena {
                true => is_within_pool,
                false => {
                    budget.is_calm(self.bytes) || is_within_pool && budget.is_covered(self.bytes)
                }
            }
    }

    fn admit_waiter(
        self,
        connections: &mut Connections,
        memory: (&mut Holdings, &Budget),
        now: u64,
    ) -> ConnectionId {
        memory.1.account(self.space).wanted_bytes.fetch_sub(self.bytes, Relaxed);
        self.admit(&mut connections[self.id], memory, now);
        self.id
    }

    fn admit(
        self,
        connection: &mut Connection,
        (holdings, budget): (&mut Holdings, &Budget),
        now: u64,
    ) {
        let account = budget.account(self.space);
        account.arriving.fetch_add((connection.room_bytes == 0).into(), Relaxed);
        connection.progressed_at = now;
        if self.is_in_arena {
            account.promised_bytes.fetch_add(connection.bytes_needed, Relaxed);
            connection.arrival = Arrival::Reserving;
        } else {
            let room_bytes = connection.bytes_needed.max(connection.backlog.len() + self.bytes);
            (connection.arrival, connection.room_bytes) = (Arrival::OnHeap, room_bytes);
            holdings.recount(connection);
            holdings.publish(budget);
        }
    }
}
