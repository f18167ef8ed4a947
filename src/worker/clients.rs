//! A core's connections, from their first byte to their last reply.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use super::buffers::{Holdings, Rooms, URGENT_MILLIS};
use super::commands::{Client, Waiters};
use super::connections::{Arrival, Connection, ConnectionId, Connections, Hold, Origin, Place};
use super::dispatch::Flights;
use super::fetcher::{Fetcher, Job, Memory};
use super::intake::Intake;
use super::meters::Meters;
use super::shared::Shared;
use crate::config::Address;
use crate::exchange::{Output, Parcel};
use crate::protocol::time::Clock;
use crate::protocol::{Decoder, Logins};
use crate::shard::COPY_BYTES_MAX;
use crate::stats::Counter;

/// A connection between two cores, with the input that it has not yet run.
pub struct Migrant(Connection);

pub struct Clients {
    core: usize,
    shared: Arc<Shared>,
    pub(super) connections: Connections,
    pub(super) flights: Flights,
    pub(super) holdings: Holdings,
    pub(super) rooms: Rooms,
    pub(super) waiters: Waiters,
    pub(super) fetcher: Fetcher,
    pub(super) meters: Meters,
    /// That of the last tick.
    pub(super) clock: Clock,
    /// Server time, finer than the clock.
    pub(super) millis: u64,
    /// Any input or reply has come since the last tick.
    pub(super) has_worked: bool,
    /// Since the last tick, whose clock may be old.
    opened: Vec<ConnectionId>,
    /// The descriptors for the driver to shut down.
    cut_off: Vec<i32>,
}

/// Coming, going, and moving between cores.
impl Clients {
    pub(super) fn new(core: usize, shared: Arc<Shared>, clock: Clock) -> Self {
        let (spaces, spares) = (shared.cache.tenants.spaces_max(), shared.budget.spares);
        Self {
            core,
            connections: Connections::default(),
            flights: Flights::new(shared.cores(), spaces, spares.batch_bytes),
            holdings: Holdings::new(spaces, spares),
            rooms: Rooms::default(),
            waiters: Waiters::default(),
            fetcher: Fetcher::new(&shared),
            meters: Meters::new(),
            clock,
            millis: 0,
            has_worked: false,
            opened: Vec::new(),
            cut_off: Vec::new(),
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
        let (connection, clock) = (self.unseat(id), self.clock);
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
        let idle_secs = self.clock.secs.saturating_sub(connection.active_at);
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
impl Clients {
    #[inline]
    fn intake(&mut self, id: ConnectionId) -> Intake<'_> {
        let Self { core, shared, connections, flights, holdings, meters, waiters, rooms, .. } =
            self;
        let connection = &mut connections[id];
        let client = Client { core: *core, id, connection, shared, flights, holdings, meters };
        Intake { client, waiters, rooms }
    }

    pub fn receive(&mut self, id: ConnectionId, bytes: &[u8]) {
        let connection = &mut self.connections[id];
        self.has_worked = true;
        self.meters.add(connection.space, Counter::BytesRead, bytes.len());
        if connection.is_cut_off {
            return;
        }
        connection.active_at = self.clock.secs;
        connection.note_moved(bytes.len(), self.millis);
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
    pub(super) fn settle(&mut self, id: ConnectionId) {
        if self.connections[id].late.is_some() {
            self.settle_late(id);
        }
        let connection = &self.connections[id];
        let is_ending = connection.input_ended || connection.ignores_input;
        let is_reserving = matches!(connection.arrival, Arrival::Reserving);
        if connection.hold != Hold::None || is_ending || is_reserving {
            self.settle_held(id);
        }
        let connection = &mut self.connections[id];
        let is_gone = connection.discards_output;
        if let Some(output) = connection.output.take_if(|output| is_gone || output.is_empty()) {
            self.recycle(output);
        }
        let connection = &mut self.connections[id];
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

    #[inline(never)]
    fn settle_late(&mut self, id: ConnectionId) {
        let Self { core, shared, connections, flights, holdings, meters, fetcher, .. } = self;
        let connection = &mut connections[id];
        fetcher.review(&mut Client {
            core: *core,
            id,
            connection,
            shared,
            flights,
            holdings,
            meters,
        });
        if connections[id].late.as_ref().is_some_and(|late| late.ready.is_some()) {
            connections.note_change(id);
        }
    }

    /// For a connection that is ending or has a command under way, and so stays on this core.
    #[cold]
    fn settle_held(&mut self, id: ConnectionId) {
        let (now, mut intake) = ((self.clock, self.millis), self.intake(id));
        if let Some(core) = intake.client.connection.moving_to.take() {
            intake.client.shared.residents[usize::from(core)].fetch_sub(1, Relaxed);
        }
        if intake.client.connection.input_ended || intake.client.connection.ignores_input {
            intake.end_upload();
        }
        if intake.client.connection.hold != Hold::None && intake.client.connection.queue.len == 0 {
            intake.waiters.advance(&mut intake.client, now);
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
        let next = connection.late.as_mut().map_or(&mut connection.output, |late| &mut late.ready);
        let output = next.take_if(|it| connection.sending_bytes == 0 && !it.is_empty())?;
        (connection.sending_bytes, connection.progressed_at) = (output.len(), self.millis);
        connection.sending_heap_bytes = output.capacity_bytes() as u32;
        Some(output)
    }

    /// Part of an output has been sent, but not all.
    pub fn note_progress(&mut self, id: ConnectionId, output: &mut Output) {
        let connection = &mut self.connections[id];
        let sent_bytes =
            std::mem::replace(&mut connection.sending_bytes, output.len()) - output.len();
        note_pace(connection, self.millis);
        connection.note_moved(sent_bytes, self.millis);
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
        note_pace(connection, self.millis);
        connection.progressed_at = self.millis;
        self.meters.add(connection.space, Counter::BytesWritten, sent_bytes);
        self.recycle(output);
        let connection = &mut self.connections[id];
        let is_at_rest = connection.output.is_none()
            && connection.late.is_none()
            && connection.hold == Hold::None
            && connection.wants_input(self.holdings.is_tight())
            && !connection.has_command();
        if is_at_rest { self.holdings.recount(connection) } else { self.settle(id) }
    }

    #[inline(always)]
    fn recycle(&mut self, output: Box<Output>) {
        output.pins().for_each(|(lane, pin)| self.flights.end_loan(lane, pin));
        self.holdings.recycle_output(output);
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
            connection.progressed_at = self.millis;
        }
        connection.transport_bytes = bytes as u32;
        self.holdings.recount(connection);
        self.holdings.mind_growth(&self.shared.budget, self.millis);
    }

    /// A read or write that the driver must begin.
    #[inline]
    pub fn next_job(&mut self) -> Option<Job> {
        self.fetcher.next_job()
    }

    pub fn finish_job(&mut self, job: Job, result: std::io::Result<()>) {
        let (parts, now) = ((&mut self.connections, &mut self.flights), self.clock.secs);
        self.has_worked = true;
        if let Some(id) = self.fetcher.finish((job, result), parts, (&self.shared, now)) {
            self.settle(id);
        }
    }

    /// For what only a driver sees.
    pub fn count(&mut self, counter: Counter) {
        self.meters.bump(counter);
    }
}

/// Their part in a tick.
impl Clients {
    #[inline]
    pub(super) fn begin_tick(&mut self, clock: Clock) {
        (self.clock, self.millis) = (clock, self.millis.max(u64::from(clock.secs) * 1000));
        for id in self.opened.drain(..) {
            self.connections[id].active_at = clock.secs;
            self.meters.saw_connection(&self.connections[id].origin, None, clock);
        }
    }

    /// Goes on with the commands that have their answer, and with those that must be polled.
    pub(super) fn resume_commands(&mut self) {
        let answered = |it: &mut Self| it.shared.desks[it.core].answered.pop();
        while let Some(id) = answered(self).or_else(|| self.waiters.next_deferred()) {
            // It may have seen its answer already, and closed.
            if self.connections[id].hold != Hold::None {
                self.settle(id);
            }
        }
        self.waiters.is_polling = true;
        self.waiters.take_polled(self.millis).into_iter().for_each(|id| self.settle(id));
        self.waiters.is_polling = false;
    }

    /// Catches up with a reload.
    pub(super) fn follow_tenants(&mut self) {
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
    pub(super) fn resume_runnable(&mut self) {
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
    pub(super) fn grant_room(&mut self) {
        let memory = (&mut self.holdings, &*self.shared.budget);
        for id in self.rooms.grant(&mut self.connections, memory, self.millis) {
            if let Arrival::Reserving = self.connections[id].arrival {
                self.intake(id).reserve();
            }
            self.settle(id);
        }
    }

    #[inline]
    pub(super) fn gather(&mut self, mut parcel: Parcel) {
        self.has_worked = true;
        let batch = &mut parcel.content;
        batch.requests.frames.drain(..).for_each(|frame| self.holdings.recycle_frame(frame));
        while let Some((tag, place)) = batch.reservations.pop() {
            self.connections[ConnectionId(tag)].progressed_at = self.millis;
            self.intake(ConnectionId(tag)).begin_upload(place);
        }
        while let Some(answer) = batch.whereabouts.pop() {
            let id = self.fetcher.redirect(answer, &mut self.connections, &self.shared);
            id.into_iter().for_each(|id| self.settle(id));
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
        connection.active_at = self.clock.secs;
        // A small value pins a whole page, so many of them would soon pin all.
        if connection.is_slow_reader
            && !self.holdings.is_tight()
            && let Some(output) = &mut connection.output
        {
            output.copy_small_loans(COPY_BYTES_MAX, |lane, pin| self.flights.end_loan(lane, pin));
        }
        self.settle(id);
    }

    /// Begins the reads from flash that can begin, a bounded number.
    pub(super) fn start_reads(&mut self) {
        const READS_PER_TICK: usize = 256;
        const COPY_BYTES_PER_TICK: usize = 1 << 20;
        let (is_tight, is_pressed) = (self.holdings.is_tight(), self.holdings.is_pressed());
        let memory = Memory { is_tight, is_pressed, now: self.millis };
        let mut copied_bytes = 0;
        for _ in 0..READS_PER_TICK {
            let (connections, shared) = (&mut self.connections, &self.shared);
            let turn = (copied_bytes < COPY_BYTES_PER_TICK)
                .then(|| self.fetcher.start_next(connections, shared, memory, &mut copied_bytes));
            let Some(id) = turn.flatten() else { return };
            if self.connections[id].late.is_some() {
                self.settle(id);
            }
        }
    }

    /// Runs once a second.
    pub(super) fn do_chores(&mut self) {
        if !self.fetcher.is_idle() {
            let overdue =
                self.fetcher.time_out(&mut self.connections, &self.shared, self.clock.secs);
            overdue.into_iter().for_each(|id| self.settle(id));
        }
        self.meters.reach(None).iter_mut().for_each(|meter| meter.audience.forget_closed());
        if self.shared.facts.config.idle_timeout_secs.is_none() {
            return;
        }
        for id in self.connections.select(|it| it.is_at_rest() && self.is_idle(it)) {
            self.connections[id].ignores_input = true;
            self.meters.bump(Counter::IdleKicks);
            self.settle(id);
        }
    }

    /// For a drain: closes the connections that are between two requests, or that only watch. One that has
    /// had no reply yet is left unless `closes_new`, since its request may be on its way.
    pub fn close_resting(&mut self, closes_new: bool, has_queued_bytes: impl Fn(i32) -> bool) {
        let is_between = |it: &Connection| {
            it.is_at_rest()
                && !it.is_awaited()
                && !it.is_datagram
                && (closes_new || it.reply_bytes > 0)
                && !has_queued_bytes(it.origin.fd)
        };
        for id in self
            .connections
            .select(|it| is_between(it) || it.hold == Hold::Watch && !it.ignores_input)
        {
            self.connections[id].ignores_input = true;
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

    /// The server is stopping, and the driver has dropped any output that it held.
    pub(super) fn end_all(&mut self) {
        self.waiters.is_draining = true;
        for id in self.connections.select(|_| true) {
            let connection = &mut self.connections[id];
            (connection.discards_output, connection.sending_bytes) = (true, 0);
            self.end_input(id);
        }
    }
}

/// Some of its output has just been sent.
#[inline(always)]
fn note_pace(connection: &mut Connection, now: u64) {
    connection.is_slow_reader |= now >= connection.progressed_at + URGENT_MILLIS;
}
