//! The worker, which ties a core's parts together and is all that a driver sees.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::time::Duration;

use super::buffers::{Culling, Holdings, Rooms, URGENT_MILLIS};
use super::commands::{Client, Desk, Waiters};
use super::connections::{Arrival, Connection, ConnectionId, Connections, Hold, Origin, Place};
use super::dispatch::{Courier, Flights};
use super::intake::Intake;
use super::meters::Meters;
use super::shared::Shared;
use crate::config::Address;
use crate::exchange::{Output, Parcel};
use crate::protocol::time::Clock;
use crate::protocol::{Decoder, Logins};
use crate::shard::COPY_BYTES_MAX;
use crate::stats::Counter;

/// Of the values that could also be lent. It bounds the heap that one tick's replies take.
const COPY_BYTES_PER_TICK: usize = 128 << 10;

/// How long a driver may wait if nothing happens.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Sleep {
    NotAtAll,
    /// About a millisecond.
    Briefly,
    /// Until this second of server time.
    Until(u32),
}

/// A connection between two cores, with the input that it has not yet run.
pub struct Migrant(Connection);

pub struct Worker {
    pub(super) core: usize,
    pub(super) shared: Arc<Shared>,
    pub(super) connections: Connections,
    pub(super) flights: Flights,
    courier: Courier,
    pub(super) holdings: Holdings,
    pub(super) rooms: Rooms,
    culling: Culling,
    pub(super) waiters: Waiters,
    desk: Desk,
    pub(super) meters: Meters,
    /// When the driver last woke.
    uptime: Duration,
    /// Since the last tick, whose clock may be old.
    opened: Vec<ConnectionId>,
    /// The descriptors for the driver to shut down.
    cut_off: Vec<i32>,
    /// The second in which the chores were last done.
    chores_done_at: u32,
    has_worked: bool,
}

/// Connections coming, going, and moving between cores.
impl Worker {
    /// To be called on the core's own thread, before any core serves.
    pub fn new(core: usize, shared: Arc<Shared>, clock: Clock) -> Self {
        shared.hub.claim_at_rest(core).expect("no core serves yet").shard().move_in(clock);
        let spare_bytes = shared.budget.spare_bytes / shared.cores() / 8;
        let mut courier = Courier::new(core, shared.cores());
        courier.visit.clock = clock;
        Self {
            core,
            connections: Connections::default(),
            flights: Flights::new(
                shared.cores(),
                shared.cache.tenants.spaces_max(),
                (8 - Holdings::SPARE_EIGHTHS) * spare_bytes,
            ),
            courier,
            holdings: Holdings::new(&shared),
            rooms: Rooms::default(),
            culling: Culling::default(),
            waiters: Waiters::default(),
            desk: Desk::new(core),
            meters: Meters::new(),
            uptime: Duration::ZERO,
            opened: Vec::new(),
            cut_off: Vec::new(),
            chores_done_at: clock.secs,
            has_worked: false,
            shared,
        }
    }

    /// `None` if the server is at its connection limit. A datagram is a connection of its own,
    /// which that limit leaves out.
    pub fn open(&mut self, origin: Origin) -> Option<ConnectionId> {
        let config = &self.shared.facts.config;
        let listener = &config.listeners[origin.listener];
        let is_datagram = matches!(listener.address, Address::Udp(_));
        if !is_datagram {
            let count = |open: usize| (open < config.connections_max).then_some(open + 1);
            if self.shared.connections.fetch_update(Relaxed, Relaxed, count).is_err() {
                self.meters.bump(Counter::RejectedConnections);
                return None;
            }
            self.meters.bump(Counter::TotalConnections);
        }
        let logins = Logins {
            text: config.passwords.text.is_some() || config.tenants.is_some(),
            sasl: config.passwords.sasl.is_some() || config.tenants.is_some(),
        };
        let id = self.connections.insert(Connection {
            origin,
            is_open: true,
            is_datagram,
            decoder: Decoder::new(listener.protocols, logins),
            requests_max: config.requests_per_turn,
            may_move: !is_datagram && listener.core.is_none(),
            ..Connection::default()
        });
        self.opened.push(id);
        self.settle(id);
        Some(id)
    }

    /// The client has shown a valid certificate with these names, in lower case.
    pub fn identify(&mut self, id: ConnectionId, names: &[String]) {
        if let Some(space) = self.shared.cache.tenants.identify(names) {
            self.intake(id).client.enter_space(Some(space));
        }
    }

    fn unseat(&mut self, id: ConnectionId) -> Connection {
        let mut connection = self.connections.remove(id);
        self.rooms.give_up(id, &mut connection, &self.shared.budget);
        self.holdings.forget(&mut connection);
        connection
    }

    /// Frees a finished connection.
    pub fn close(&mut self, id: ConnectionId) {
        let (connection, clock) = (self.unseat(id), self.clock());
        debug_assert!(connection.is_finished());
        let logins = &self.shared.logins[usize::from(connection.space)];
        logins.fetch_sub(connection.has_logged_in.into(), Relaxed);
        self.shared.connections.fetch_sub((!connection.is_datagram).into(), Relaxed);
        let reason = match connection {
            _ if self.is_idle(&connection) => "idle_timeout",
            Connection { discards_output: true, .. } | Connection { has_failed: true, .. } => {
                "error"
            }
            _ => "normal",
        };
        self.meters.saw_connection(&connection.origin, Some(reason), clock);
    }

    fn is_idle(&self, connection: &Connection) -> bool {
        let idle_secs = self.clock().secs.saturating_sub(connection.active_at);
        self.shared.facts.config.idle_timeout_secs.is_some_and(|timeout| idle_secs > timeout)
    }

    /// Where a connection is bound, once all that it started here is done and sent.
    #[inline]
    pub fn destination(&self, id: ConnectionId) -> Option<usize> {
        let connection = &self.connections[id];
        connection.moving_to.filter(|_| connection.is_drained()).map(usize::from)
    }

    /// The driver must have stopped reading.
    pub fn depart(&mut self, id: ConnectionId) -> Migrant {
        let connection = self.unseat(id);
        self.meters.bump(Counter::ConnectionsMoved);
        Migrant(Connection {
            moving_to: None,
            affinity: connection.affinity.after_move(),
            ..connection
        })
    }

    pub fn adopt(&mut self, Migrant(connection): Migrant) -> ConnectionId {
        let space = connection.space;
        self.meters.open(space);
        let id = self.connections.insert(connection);
        self.settle(id);
        if self.shared.cache.tenants.is_removed(space) {
            self.cut_off(id);
        }
        id
    }

    /// Whole commands that were received still take effect.
    pub(super) fn cut_off(&mut self, id: ConnectionId) {
        let connection = &mut self.connections[id];
        (connection.is_cut_off, connection.discards_output) = (true, true);
        self.cut_off.push(connection.origin.fd);
        self.end_input(id);
    }

    /// The descriptor of a connection that the driver must shut down, right after the tick.
    pub fn next_cut_off(&mut self) -> Option<i32> {
        self.cut_off.pop()
    }
}

/// Bytes in and out.
impl Worker {
    #[inline]
    fn intake(&mut self, id: ConnectionId) -> Intake<'_> {
        let Self { core, shared, connections, flights, holdings, meters, waiters, rooms, .. } =
            self;
        let connection = &mut connections[id];
        let client = Client { core: *core, id, connection, shared, flights, holdings, meters };
        Intake { client, waiters, rooms }
    }

    pub fn receive(&mut self, id: ConnectionId, bytes: &[u8]) {
        let (connection, visit) = (&mut self.connections[id], &self.courier.visit);
        self.has_worked = true;
        self.meters.add(connection.space, Counter::BytesRead, bytes.len());
        if connection.is_cut_off {
            return;
        }
        connection.active_at = visit.clock.secs;
        connection.note_moved(bytes.len(), visit.millis);
        self.intake(id).receive(bytes);
        let connection = &mut self.connections[id];
        if connection.queue.len == 0 || !connection.backlog.is_empty() || connection.ignores_input {
            self.settle(id);
        } else {
            self.holdings.recount(connection);
        }
    }

    /// The client has sent its last byte.
    pub fn end_input(&mut self, id: ConnectionId) {
        self.connections[id].input_ended = true;
        self.settle(id);
    }

    /// Draws the consequences of any change to a connection.
    #[inline]
    fn settle(&mut self, id: ConnectionId) {
        let connection = &self.connections[id];
        let is_ending = connection.input_ended || connection.ignores_input;
        let is_uploading = matches!(connection.arrival, Arrival::Reserving);
        if connection.hold != Hold::None || is_ending || is_uploading {
            self.settle_held(id);
        }
        let connection = &mut self.connections[id];
        let is_gone = connection.discards_output;
        if let Some(output) = connection.output.take_if(|output| is_gone || output.is_empty()) {
            output.pins().for_each(|(lane, pin)| self.flights.end_loan(lane, pin));
            self.holdings.recycle_output(output);
        }
        self.rooms.review(id, connection, &self.shared.budget);
        self.holdings.recount(connection);
        // A quiet watcher is looked at in every tick, and that must not keep the core awake.
        let is_changed = connection.output.is_some() || connection.hold != Hold::Watch;
        if connection.has_command() && connection.allowance(self.holdings.is_tight()) > 0 {
            self.connections.note_runnable(id);
        }
        if is_changed {
            self.connections.note_change(id);
        }
    }

    /// For a connection that is ending or has a command under way, and so stays on this core.
    #[cold]
    fn settle_held(&mut self, id: ConnectionId) {
        let (clock, mut intake) = (self.clock(), self.intake(id));
        if let Some(core) = intake.client.connection.moving_to.take() {
            intake.client.shared.residents[usize::from(core)].fetch_sub(1, Relaxed);
        }
        if intake.client.connection.input_ended || intake.client.connection.ignores_input {
            intake.end_upload();
        }
        if intake.client.connection.hold != Hold::None && intake.client.connection.queue.len == 0 {
            intake.waiters.advance(&mut intake.client, clock);
        }
    }

    /// Has [`Self::next_changed`] name the connection.
    #[inline]
    pub fn note_change(&mut self, id: ConnectionId) {
        self.connections.note_change(id);
    }

    #[inline]
    pub fn next_changed(&mut self) -> Option<ConnectionId> {
        self.connections.next_changed()
    }

    /// The driver holds one output of a connection at a time, until it calls [`Self::sent`].
    #[inline]
    pub fn take_output(&mut self, id: ConnectionId) -> Option<Box<Output>> {
        let connection = &mut self.connections[id];
        let output =
            connection.output.take_if(|it| connection.sending_bytes == 0 && !it.is_empty())?;
        (connection.sending_bytes, connection.progressed_at) =
            (output.len(), self.courier.visit.millis);
        connection.sending_heap_bytes = output.capacity_bytes() as u32;
        Some(output)
    }

    /// Part of an output has been sent, but not all.
    pub fn note_progress(&mut self, id: ConnectionId, output: &mut Output) {
        let connection = &mut self.connections[id];
        let sent_bytes =
            std::mem::replace(&mut connection.sending_bytes, output.len()) - output.len();
        connection.is_slow_reader |=
            self.courier.visit.millis >= connection.progressed_at + URGENT_MILLIS;
        connection.note_moved(sent_bytes, self.courier.visit.millis);
        self.meters.add(connection.space, Counter::BytesWritten, sent_bytes);
        output.take_sent_pins().for_each(|(lane, pin)| self.flights.end_loan(lane, pin));
    }

    /// Returns an output. If any of it is unsent, the client is taken to be gone.
    #[inline]
    pub fn sent(&mut self, id: ConnectionId, output: Box<Output>) {
        let connection = &mut self.connections[id];
        let sent_bytes = std::mem::take(&mut connection.sending_bytes) - output.len();
        connection.discards_output |= !output.is_empty();
        connection.sending_heap_bytes = 0;
        connection.is_slow_reader |=
            self.courier.visit.millis >= connection.progressed_at + URGENT_MILLIS;
        connection.progressed_at = self.courier.visit.millis;
        self.meters.add(connection.space, Counter::BytesWritten, sent_bytes);
        output.pins().for_each(|(lane, pin)| self.flights.end_loan(lane, pin));
        self.holdings.recycle_output(output);
        let is_at_rest = connection.output.is_none()
            && connection.hold == Hold::None
            && connection.wants_input(self.holdings.is_tight())
            && !connection.has_command();
        if is_at_rest { self.holdings.recount(connection) } else { self.settle(id) }
    }

    #[inline]
    pub fn wants_input(&self, id: ConnectionId) -> bool {
        self.connections[id].wants_input(self.holdings.is_tight())
    }

    /// While memory is tight, the most that the driver should read at once.
    #[inline]
    pub fn read_bytes_max(&self, id: ConnectionId) -> Option<usize> {
        self.holdings.is_tight().then(|| self.connections[id].tight_read_bytes())
    }

    #[inline]
    pub fn is_finished(&self, id: ConnectionId) -> bool {
        self.connections[id].is_finished()
    }

    pub fn is_tight(&self) -> bool {
        self.holdings.is_tight()
    }

    /// What a layer below the worker holds for the connection.
    pub fn set_transport_bytes(&mut self, id: ConnectionId, bytes: usize) {
        let connection = &mut self.connections[id];
        if !connection.is_awaited() {
            connection.progressed_at = self.courier.visit.millis;
        }
        connection.transport_bytes = bytes as u32;
        self.holdings.recount(connection);
        self.holdings.mind_growth(&self.shared.budget, self.courier.visit.millis);
    }

    /// For what only a driver sees.
    pub fn count(&mut self, counter: Counter) {
        self.meters.bump(counter);
    }
}

/// The tick.
impl Worker {
    #[inline]
    pub fn clock(&self) -> Clock {
        self.courier.visit.clock
    }

    /// Server time, finer than a tick's clock. It comes before what the sockets did is reported,
    /// so that a pause of the core's own is not held against a client.
    #[inline]
    pub fn set_uptime(&mut self, uptime: Duration) {
        self.uptime = uptime;
        self.courier.visit.millis = self.courier.visit.millis.max(uptime.as_millis() as u64);
    }

    /// The driver has passed on the tick's replies, this long after it woke. `cpu_time` is the
    /// most of that for which the thread can have run.
    #[inline]
    pub fn note_tick_length(&mut self, length: Duration, cpu_time: impl FnOnce() -> Duration) {
        self.meters.record_latency(self.uptime + length);
        if length > self.meters.longest_tick {
            self.meters.longest_tick = self.meters.longest_tick.max(length.min(cpu_time()));
        }
    }

    /// `wake` is given each core that has new work and is asleep. Returns whether any input or
    /// reply has come since the last tick.
    pub fn tick(&mut self, clock: Clock, wake: impl FnMut(usize)) -> bool {
        self.tick_with_pauses(clock, wake, || {})
    }

    /// `pause` is called where it matters what other cores do, so that a simulation can run them.
    pub fn tick_with_pauses(
        &mut self,
        clock: Clock,
        wake: impl FnMut(usize),
        mut pause: impl FnMut(),
    ) -> bool {
        self.shared.hub.announce_awake(self.core);
        let visit = &mut self.courier.visit;
        (visit.clock, visit.millis) = (clock, visit.millis.max(u64::from(clock.secs) * 1000));
        self.meters.record_latency(self.uptime);
        for id in self.opened.drain(..) {
            self.connections[id].active_at = clock.secs;
            self.meters.saw_connection(&self.connections[id].origin, None, clock);
        }
        if self.is_called() || !self.desk.is_empty() || !self.waiters.is_empty() {
            self.attend_commands();
        }
        self.resume_runnable();
        if self.rooms.has_askers() || self.rooms.has_waiters() {
            self.grant_room();
        }
        self.dispatch(&mut pause);
        if std::mem::replace(&mut self.chores_done_at, clock.secs) != clock.secs {
            self.do_chores();
        }
        self.mind_memory();
        if std::mem::take(&mut self.waiters.has_asked) {
            self.wake_all();
        }
        self.courier.wake_peers(&self.shared, wake);
        std::mem::take(&mut self.has_worked)
    }

    fn wake_all(&mut self) {
        self.courier.to_wake.extend(0..self.shared.cores());
    }

    #[inline]
    fn is_called(&self) -> bool {
        self.shared.desks[self.core].is_called.load(SeqCst)
    }

    #[cold]
    fn attend_commands(&mut self) {
        if self.is_called() && self.shared.desks[self.core].is_called.swap(false, SeqCst) {
            self.shared.fleet.iter().for_each(|post| post.answer_roll(self.core));
            self.follow_tenants();
            self.desk.collect(&self.shared);
        }
        if !self.desk.is_empty() {
            self.desk.answer(
                &self.shared,
                (&self.connections, &mut self.meters),
                &mut self.courier,
            );
        }
        let answered = |it: &mut Self| it.shared.desks[it.core].answered.pop();
        while let Some(id) = answered(self).or_else(|| self.waiters.next_deferred()) {
            // It may have seen its answer already, and closed.
            if self.connections[id].hold != Hold::None {
                self.settle(id);
            }
        }
        self.waiters.is_polling = true;
        self.waiters.take_polled().into_iter().for_each(|id| self.settle(id));
        self.waiters.is_polling = false;
    }

    /// Catches up with a reload.
    fn follow_tenants(&mut self) {
        let cache = self.shared.cache.clone();
        for (tenant, space) in cache.tenants.all().zip(1..) {
            let epoch = tenant.epoch.load(Acquire);
            if epoch > 0 && std::mem::replace(&mut self.meters.open(space).epoch, epoch) != epoch {
                self.meters.reset(Some(space));
                let is_doomed =
                    |it: &Connection| it.space == space && tenant.is_removed() && !it.is_cut_off;
                self.connections.select(is_doomed).into_iter().for_each(|id| self.cut_off(id));
            }
        }
    }

    /// Gives each connection that was held back one more turn.
    #[inline]
    fn resume_runnable(&mut self) {
        self.flights.keep_share_for_waiters();
        for _ in 0..self.connections.runnable() {
            if self.flights.is_tick_full() {
                break;
            }
            let may_run = |it: &Connection| self.flights.allowance(it.space) > 0;
            let Some(id) = self.connections.next_runnable(may_run) else { continue };
            self.meters.bump(Counter::ConnYields);
            self.intake(id).decode_backlog();
            self.settle(id);
        }
        self.flights.renew_allowance();
    }

    #[cold]
    fn grant_room(&mut self) {
        let memory = (&mut self.holdings, &*self.shared.budget);
        for id in self.rooms.grant(&mut self.connections, memory, self.courier.visit.millis) {
            if let Arrival::Reserving = self.connections[id].arrival {
                self.intake(id).reserve();
            }
            self.settle(id);
        }
    }

    /// Sends off this tick's batches, and hands out the replies that are back by its end.
    #[inline]
    fn dispatch(&mut self, pause: &mut impl FnMut()) {
        let Self { core, flights, connections, meters, courier, shared, .. } = self;
        let (count, clock) = (flights.destinations().len(), courier.visit.clock);
        let copy_bytes = if self.holdings.is_tight() { 0 } else { COPY_BYTES_PER_TICK };
        let batches = std::iter::from_fn(|| {
            let (shard, mut parcel) = flights.depart(self.uptime)?;
            let batch = &mut parcel.content;
            (batch.origin, batch.clock, batch.copy_bytes_left) = (*core, clock, copy_bytes / count);
            if meters.is_watched(batch.space) {
                batch
                    .senders
                    .extend(flights.senders(batch.flight).map(|id| connections[id].origin.fd));
            }
            Some((shard, parcel))
        });
        courier.send(shared, (count, batches), pause);
        courier.make_round(shared, pause);
        meters.add(0, Counter::ShardClaims, std::mem::take(&mut courier.claims));
        while let Some(parcel) = self.courier.arrived.pop() {
            self.gather(parcel);
        }
    }

    #[inline]
    fn gather(&mut self, mut parcel: Parcel) {
        self.has_worked = true;
        let batch = &mut parcel.content;
        batch.requests.frames.drain(..).for_each(|frame| self.holdings.recycle_frame(frame));
        while let Some((tag, place)) = batch.reservations.pop() {
            self.connections[ConnectionId(tag)].progressed_at = self.courier.visit.millis;
            self.intake(ConnectionId(tag)).begin_upload(place);
        }
        let (space, mut place) = (batch.space, Place { flight: batch.flight, link: 0 });
        let (started_at, commands) = self.flights.land(parcel);
        self.meters.note_answered(space, started_at, commands);
        let mut previous = None;
        while let Some(id) = self.flights.connection_at(place) {
            if previous.replace(id) != Some(id) {
                self.deliver(id);
            }
            place.link += 1;
        }
        self.flights.release(place.flight);
        self.connections.unpark();
    }

    #[inline]
    fn deliver(&mut self, id: ConnectionId) {
        let connection = &mut self.connections[id];
        self.flights.deliver(connection, &mut self.holdings.outputs);
        connection.active_at = self.courier.visit.clock.secs;
        // A small value pins a whole page, so many of them would soon pin all.
        if connection.is_slow_reader
            && !self.holdings.is_tight()
            && let Some(output) = &mut connection.output
        {
            output.copy_small_loans(COPY_BYTES_MAX, |lane, pin| self.flights.end_loan(lane, pin));
        }
        self.settle(id);
    }

    #[inline]
    fn mind_memory(&mut self) {
        let (shared, now) = (&*self.shared, self.courier.visit.millis);
        let needs_shards = self.holdings.mind(shared, self.flights.landed_bytes(), now);
        let blocked = self.courier.visit.wants_loans.take();
        blocked
            .iter()
            .for_each(|&space| shared.budget.account(space).blocked_at.store(now, Relaxed));
        let needs_room =
            blocked.is_some() || self.rooms.has_waiters() || self.holdings.is_pressed();
        if needs_room && self.culling.call(shared, now) || needs_shards {
            self.wake_all();
        }
        let is_overdue = self.holdings.is_pressed()
            && self.culling.is_overdue(&self.shared, self.holdings.held_bytes());
        if is_overdue || self.culling.is_due(&self.shared, now) {
            for (id, counter) in self.culling.choose(&self.shared, &self.connections, now) {
                self.meters.bump(counter);
                self.cut_off(id);
            }
        }
    }

    /// Runs once a second.
    fn do_chores(&mut self) {
        self.meters.reach(None).iter_mut().for_each(|meter| meter.audience.forget_closed());
        if self.shared.facts.config.idle_timeout_secs.is_none() {
            return;
        }
        let is_at_rest =
            |it: &Connection| it.wants_input(false) && !it.has_command() && it.is_drained();
        for id in self.connections.select(|it| is_at_rest(it) && self.is_idle(it)) {
            self.connections[id].ignores_input = true;
            self.meters.bump(Counter::IdleKicks);
            self.settle(id);
        }
    }

    /// A connection whose flush waits for the log neither reads nor writes, so only `has_hung_up`
    /// can tell that the client behind its descriptor has closed. To be called once a second.
    pub fn notice_hang_ups(&mut self, has_hung_up: impl Fn(i32) -> bool) {
        for id in self.waiters.waiting_for_fleet() {
            let connection = &mut self.connections[id];
            connection.has_hung_up |= !connection.wants_input(self.holdings.is_tight())
                && has_hung_up(connection.origin.fd);
            self.settle(id);
        }
    }

    /// Whether a tick would do something that no socket asks for.
    #[inline]
    pub fn has_work(&self) -> bool {
        self.connections.has_changed()
            || !self.flights.destinations().is_empty()
            || self.connections.runnable() > 0
            || self.courier.has_work(&self.shared)
            || self.rooms.has_askers()
            || self.desk.has_work()
            || self.waiters.can_inquire()
            || self.waiters.has_asked
            || self.is_called()
    }

    /// From here until the next tick, other cores wake this one when they leave it work.
    pub fn prepare_to_sleep(&mut self) -> Sleep {
        if self.has_work() {
            return Sleep::NotAtAll;
        }
        if self.shared.cores() > 1 {
            self.shared.hub.announce_sleep(self.core);
            if self.has_work() {
                return Sleep::NotAtAll;
            }
        }
        // What this core has just freed may be what another waits for.
        self.holdings.publish(&self.shared.budget);
        let due_at = self.shared.cache.due_at(self.core);
        if due_at <= self.clock().secs
            || self.waiters.needs_polling()
            || !self.desk.is_empty()
            || self.rooms.has_waiters()
            || self.holdings.is_pressed()
        {
            return Sleep::Briefly;
        }
        let has_chores = self.shared.budget.has_borrowed()
            || !self.connections.is_empty() && self.shared.facts.config.idle_timeout_secs.is_some();
        Sleep::Until(if has_chores { due_at.min(self.chores_done_at + 1) } else { due_at })
    }

    /// Runs every whole command that any of the stopped cores has read, without answering.
    ///
    /// One shard may have run a later write of a connection than another, and a client may have
    /// seen it. Once drained, they all hold the same part of the one order.
    pub fn drain(workers: &mut [Self]) {
        for worker in workers.iter_mut() {
            (worker.waiters.is_draining, worker.courier.visit.is_draining) = (true, true);
            for id in worker.connections.select(|_| true) {
                // The driver has dropped any output that it held.
                let connection = &mut worker.connections[id];
                (connection.discards_output, connection.sending_bytes) = (true, 0);
                worker.end_input(id);
            }
        }
        let is_busy = |it: &Self| {
            !it.flights.is_empty() || it.connections.runnable() > 0 || !it.waiters.is_empty()
        };
        while workers.iter().any(is_busy) {
            workers.iter_mut().for_each(|worker| _ = worker.tick(worker.clock(), drop));
        }
    }
}
