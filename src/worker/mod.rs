//! One core as a state machine. Bytes and time go in; replies and wake-ups come out.
//!
//! A driver repeats four steps:
//!
//! 1. It reports what the sockets did: [`Worker::open`], [`Worker::receive`],
//!    [`Worker::end_input`] and [`Worker::sent`]. Requests are decoded into one batch per shard.
//! 2. [`Worker::tick`] posts those batches, runs the ones for this shard, and gathers replies.
//! 3. For each connection from [`Worker::next_changed`], it sends [`Worker::take_output`], reads
//!    only while [`Worker::wants_input`], and closes once [`Worker::is_finished`]. One with
//!    a [`Worker::destination`] goes to that core instead.
//! 4. It waits for sockets and wake-ups as long as [`Worker::prepare_to_sleep`] allows.

mod admin;
mod affinity;
mod batch;
mod budget;
#[cfg(test)]
mod budget_tests;
mod connection;
mod culling;
mod exchange;
mod execute;
mod fleet;
mod flights;
mod gather;
mod hot;
mod intake;
mod lifecycle;
mod lookahead;
pub mod mailbox;
mod observer;
mod order;
mod orders;
mod output;
mod reports;
mod rig;
mod shared;
mod spaces;
mod spares;
mod stopping;
mod tasks;
mod tenants;
#[cfg(test)]
mod tests;
mod turns;
mod waiting;
mod watch;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
// `mailbox` and `order` take their atomics from here, so that a test can give them loom's.
use std::sync::atomic::{self, fence};
use std::time::Duration;

pub use connection::{ConnectionId, Origin};
pub use fleet::{FleetFlush, FleetPost};
pub use lifecycle::Migrant;
pub use orders::{Answer, Order};
pub use output::Output;
pub use rig::Rig;
pub use shared::Shared;

use crate::protocol::time::Clock;
use crate::stats::Counter;
use crate::stats::latency::CommandCounts;
use crate::store::Store;
use connection::Connection;
use flights::{Flights, Parcel};
use observer::Observer;
use order::Ticket;
use spares::Spares;

/// Requests that a core may have under way, over all its connections.
const ENTRIES_IN_FLIGHT_MAX: usize = 4096;
/// Requests that a core starts or runs in one tick, which keeps a tick well under a millisecond.
const REQUESTS_PER_TICK: u32 = 1024;

/// How long a driver may wait if nothing happens.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Sleep {
    NotAtAll,
    /// About a millisecond.
    Briefly,
    /// Until this second of server time.
    Until(u32),
}

pub struct Worker {
    core: usize,
    shared: Arc<Shared>,
    store: Box<Store>,
    observer: Box<Observer>,
    spaces: spaces::Spaces,
    /// The batches that came back in this tick: their space, their start, and what they held.
    answered: Vec<(tenants::SpaceId, Duration, CommandCounts)>,
    /// When the driver last woke.
    uptime: Duration,
    connections: Vec<Connection>,
    vacant_ids: Vec<ConnectionId>,
    /// Connections that the driver must look at.
    changed: VecDeque<ConnectionId>,
    /// Connections with commands in their backlog that may go on.
    runnable: VecDeque<ConnectionId>,
    /// Connections that wait for something that wakes nobody.
    polled: Vec<ConnectionId>,
    is_polling: bool,
    /// Since the last tick.
    opened: Vec<ConnectionId>,
    /// The second in which the chores were last done.
    chores_done_at: u32,
    /// Outputs that the driver holds.
    outputs_out: usize,
    /// Server time, finer than the store's clock.
    millis: u64,
    holdings: budget::Holdings,
    turns: turns::Turns,
    culling: culling::Culling,
    hot: hot::HotKeys,
    /// How many more requests may start in this tick.
    tick_allowance: u32,
    has_worked: bool,
    flights: Flights,
    tickets: VecDeque<Arc<Ticket>>,
    /// Batches for this shard whose turn has not come, each with its stamp once known.
    arrivals: Vec<(u64, Parcel)>,
    /// Batches for this shard, in the order to run them.
    ready: VecDeque<Parcel>,
    /// Cores that were left work in this tick.
    to_wake: Vec<usize>,
    /// When the first of `ready` began to wait for pages.
    starved_since: Option<u32>,
    awaits_donor: bool,
    /// The other cores have stopped, so none would give pages.
    is_draining: bool,
    /// When a write began to wait for items on loan.
    awaits_loans_since: Option<u64>,
    upkeep_unfinished: bool,
    spare_outputs: Spares<Box<Output>>,
    spare_backlogs: Spares<Vec<u8>>,
    spare_frames: Spares<Vec<u8>>,
}

impl Worker {
    pub fn new(core: usize, shared: Arc<Shared>, clock: Clock) -> Self {
        let config = &shared.facts.config;
        let spare_bytes = shared.budget.spare_bytes / 12 / config.threads;
        Self {
            core,
            store: Store::new(core, shared.pool.clone(), clock).into(),
            observer: Observer::new(&shared.facts, None).into(),
            spaces: spaces::Spaces::default(),
            answered: Vec::new(),
            uptime: Duration::ZERO,
            polled: Vec::new(),
            is_polling: false,
            opened: Vec::new(),
            chores_done_at: clock.secs,
            outputs_out: 0,
            millis: 0,
            holdings: budget::Holdings::default(),
            turns: turns::Turns::default(),
            culling: culling::Culling::default(),
            hot: hot::HotKeys::default(),
            tick_allowance: REQUESTS_PER_TICK,
            has_worked: false,
            connections: Vec::new(),
            vacant_ids: Vec::new(),
            changed: VecDeque::new(),
            runnable: VecDeque::new(),
            flights: Flights::new(config.threads, 2 * spare_bytes),
            tickets: VecDeque::new(),
            arrivals: Vec::new(),
            ready: VecDeque::new(),
            to_wake: Vec::new(),
            starved_since: None,
            awaits_donor: false,
            is_draining: false,
            awaits_loans_since: None,
            upkeep_unfinished: false,
            spare_outputs: Spares::new(2 * spare_bytes),
            spare_backlogs: Spares::new(spare_bytes),
            spare_frames: Spares::new(7 * spare_bytes),
            shared,
        }
    }

    /// For what only a driver sees.
    pub fn count(&mut self, counter: Counter) {
        self.store.tally.bump(counter);
    }

    /// The client has sent its last byte.
    pub fn end_input(&mut self, id: ConnectionId) {
        self.connections[id.index()].input_ended = true;
        if self.connections[id.index()].bytes_needed > 0 {
            self.give_up_room(id);
        }
        self.settle(id);
    }

    /// Server time, finer than a tick's clock. It comes before what the sockets did is reported,
    /// so that a pause of the core's own is not held against a client.
    pub fn set_uptime(&mut self, uptime: Duration) {
        self.uptime = uptime;
        self.millis = self.millis.max(uptime.as_millis() as u64);
    }

    /// The driver has passed on the tick's replies, this long after it woke.
    pub fn note_tick_length(&mut self, length: Duration) {
        self.record_latency(self.uptime + length);
        self.store.tally.longest_tick = self.store.tally.longest_tick.max(length);
    }

    /// `wake` is given each core that has new work and is asleep. Returns whether any input or
    /// batch has come since the last tick.
    pub fn tick(&mut self, clock: Clock, wake: impl FnMut(usize)) -> bool {
        self.tick_with_pauses(clock, wake, || {})
    }

    /// `pause` is called where it matters what other cores do, so that a simulation can run them.
    pub fn tick_with_pauses(
        &mut self,
        clock: Clock,
        mut wake: impl FnMut(usize),
        mut pause: impl FnMut(),
    ) -> bool {
        self.shared.mailboxes[self.core].announce_awake();
        self.store.set_clock(clock);
        self.millis = self.millis.max(u64::from(clock.secs) * 1000);
        self.record_latency(self.uptime);
        if self.is_called() && self.shared.calls[self.core].swap(false, SeqCst) {
            self.follow_tenants();
            self.stir_all();
            self.answer_inquiries();
            self.follow_fleet();
        }
        for id in self.opened.drain(..) {
            let connection = &mut self.connections[id.index()];
            connection.active_at = clock.secs;
            if self.observer.is_watched() {
                self.observer.saw_connection(&connection.origin, None, clock);
            }
        }
        if !self.polled.is_empty() {
            self.poll_waiting();
        }
        self.resume_runnable();
        self.tick_allowance = REQUESTS_PER_TICK;
        let unstamped = self.post_batches(&mut pause);
        self.wake_peers(&mut wake);
        self.collect_mail(unstamped, &mut pause);
        self.run_ready();
        self.upkeep_unfinished = self.keep_up(0);
        if !self.spaces.stirred.is_empty() {
            self.keep_up_tenants();
        }
        if std::mem::replace(&mut self.chores_done_at, clock.secs) != clock.secs {
            self.do_chores();
        }
        self.mind_budget();
        self.wake_peers(&mut wake);
        std::mem::take(&mut self.has_worked)
    }

    fn do_chores(&mut self) {
        if let Some(timeout_secs) = self.shared.facts.config.idle_timeout_secs {
            self.close_idle(timeout_secs);
        }
        self.age_hot_keys();
        self.stir_all();
    }

    #[inline]
    fn is_called(&self) -> bool {
        self.shared.calls[self.core].load(SeqCst)
    }

    fn has_chores(&self) -> bool {
        let has_connections = self.connections.len() > self.vacant_ids.len();
        self.outputs_out > 0
            || has_connections && self.shared.facts.config.idle_timeout_secs.is_some()
            || self.hot.is_in_use()
            || !self.spaces.list.is_empty()
    }

    #[inline]
    pub fn next_changed(&mut self) -> Option<ConnectionId> {
        loop {
            let id = self.changed.pop_front()?;
            let connection = &mut self.connections[id.index()];
            connection.is_changed = false;
            if connection.is_open {
                return Some(id);
            }
        }
    }

    /// The driver holds one output of a connection at a time, until it calls [`Self::sent`].
    #[inline]
    pub fn take_output(&mut self, id: ConnectionId) -> Option<Box<Output>> {
        let connection = &mut self.connections[id.index()];
        let output = connection
            .output
            .take_if(|output| connection.sending_bytes == 0 && !output.is_empty())?;
        (connection.sending_bytes, connection.progressed_at) = (output.len(), self.millis);
        connection.sending_heap_bytes = output.capacity_bytes() as u32;
        self.outputs_out += 1;
        Some(output)
    }

    /// Part of an output has been sent, but not all.
    pub fn note_progress(&mut self, id: ConnectionId, output: &mut Output) {
        let connection = &mut self.connections[id.index()];
        let sent_bytes = connection.sending_bytes - output.len();
        connection.sending_bytes = output.len();
        connection.note_moved(sent_bytes, self.millis);
        self.tally_of(id).add(Counter::BytesWritten, sent_bytes as u64);
        output.take_sent_pins().for_each(|(lane, pin)| self.end_loan(lane, pin));
    }

    /// Returns an output. If any of it is unsent, the client is taken to be gone.
    #[inline]
    pub fn sent(&mut self, id: ConnectionId, output: Box<Output>) {
        let connection = &mut self.connections[id.index()];
        let sent_bytes = std::mem::take(&mut connection.sending_bytes) - output.len();
        connection.discards_output |= !output.is_empty();
        connection.sending_heap_bytes = 0;
        self.outputs_out -= 1;
        let is_at_rest = connection.output.is_none()
            && connection.waiting.is_none()
            && connection.wants_input(self.holdings.is_tight)
            && !connection.has_command();
        self.tally_of(id).add(Counter::BytesWritten, sent_bytes as u64);
        self.release(output);
        if is_at_rest {
            self.recount(id);
        } else {
            self.settle(id);
        }
    }

    #[inline]
    pub fn wants_input(&self, id: ConnectionId) -> bool {
        self.connections[id.index()].wants_input(self.holdings.is_tight)
    }

    #[inline]
    pub fn is_finished(&self, id: ConnectionId) -> bool {
        self.connections[id.index()].is_finished()
    }

    /// Whether a tick would do something that no socket asks for.
    pub fn has_work(&self) -> bool {
        let is_stamped = |(_, parcel): &(u64, Parcel)| self.stamp_of(parcel).is_some();
        !self.changed.is_empty()
            || !self.flights.destinations().is_empty()
            || !self.runnable.is_empty() && self.flights.entries < ENTRIES_IN_FLIGHT_MAX
            || !self.ready.is_empty() && !self.awaits_donor
            || self.upkeep_unfinished
            || !self.spaces.stirred.is_empty()
            || self.is_called()
            || !self.shared.mailboxes[self.core].is_empty()
            || self.arrivals.iter().any(is_stamped)
            || self.store.has_plea()
    }

    /// From here until the next tick, other cores wake this one when they leave it work.
    pub fn prepare_to_sleep(&mut self) -> Sleep {
        if self.has_work() {
            return Sleep::NotAtAll;
        }
        if self.shared.mailboxes.len() > 1 {
            self.shared.mailboxes[self.core].announce_sleep();
            fence(SeqCst);
            if self.has_work() {
                return Sleep::NotAtAll;
            }
        }
        // What this core has just freed may be what another waits for.
        let is_over_budget = self.used_buffer_bytes() > self.shared.budget.limit_bytes;
        if self.starved_since.is_some()
            || !self.polled.is_empty()
            || self.turns.has_waiters()
            || is_over_budget
        {
            return Sleep::Briefly;
        }
        let chores_at = if self.has_chores() { self.chores_done_at + 1 } else { u32::MAX };
        Sleep::Until(self.store.upkeep_due_at().min(chores_at))
    }

    fn wake_peers(&mut self, wake: &mut impl FnMut(usize)) {
        if !self.to_wake.is_empty() {
            fence(SeqCst);
            let asleep = |&core: &usize| self.shared.mailboxes[core].claim_wakeup();
            self.to_wake.drain(..).filter(asleep).for_each(wake);
        }
    }

    /// Has [`Self::next_changed`] name the connection.
    #[inline]
    pub fn note_change(&mut self, id: ConnectionId) {
        if !std::mem::replace(&mut self.connections[id.index()].is_changed, true) {
            self.changed.push_back(id);
        }
    }
}
