//! From a connection's bytes to entries in this tick's batches.

use std::sync::atomic::Ordering::Relaxed;

use super::buffers::{FRAME_BYTES_MIN, Rooms};
use super::commands::{Client, Waiters, administer, await_token, subscribe};
use super::connections::{Arrival, Hold, Upload};
use crate::exchange::{self, Lane};
use crate::protocol::{Admin, Event, Form, KEY_BYTES_MAX, NODES_KEY, Read, Request, shard_of};
use crate::stats::Counter;
use crate::stats::latency::command_of;
use crate::store::Reservation;

/// In a connection's turn, since each may have to sweep some pages.
const INVALIDATION_WEIGHT: u32 = 16;
/// Idle connections count towards a share, so what a core takes beyond it has a fixed limit too.
const EXTRA_RESIDENTS_MAX: usize = 8;

pub struct Intake<'a> {
    pub client: Client<'a>,
    pub waiters: &'a mut Waiters,
    pub rooms: &'a mut Rooms,
}

/// How far a run of decoding came.
#[derive(Default)]
struct Decoded {
    bytes: usize,
    /// The last request's value was left in the buffer, which this lane's batch must get.
    frame_for: Option<Lane>,
    keys: usize,
    forwarded_keys: usize,
}

impl Intake<'_> {
    #[inline]
    pub fn receive(&mut self, mut bytes: &[u8]) {
        if let Arrival::InArena(_) = self.client.connection.arrival {
            bytes = &bytes[self.fill_upload(bytes)..];
        }
        let is_behind = !self.client.connection.backlog.is_empty();
        if !is_behind && !bytes.is_empty() {
            bytes = &bytes[self.decode(bytes, false).bytes..];
        }
        let connection = &mut *self.client.connection;
        if !bytes.is_empty() && !connection.ignores_input && connection.hold != Hold::Watch {
            // Whole commands that were held back keep their place among the runnable.
            let is_completing = is_behind && !connection.has_command();
            self.client.holdings.stash(connection, bytes);
            if is_completing {
                self.decode_backlog();
            }
        }
    }

    pub fn decode_backlog(&mut self) {
        let connection = &mut *self.client.connection;
        if !connection.has_command() || matches!(connection.arrival, Arrival::Reserving) {
            return;
        }
        let mut backlog = std::mem::take(&mut connection.backlog);
        if connection.discards_output {
            backlog.consume(connection.decoder.skip_gets());
        }
        let decoded = self.decode(backlog.as_bytes(), true);
        let Client { id, connection, shared, flights, holdings, .. } = &mut self.client;
        // A command that still lacks bytes keeps its room.
        if decoded.bytes > 0 {
            self.rooms.give_up(*id, connection, &shared.budget);
        }
        match decoded.frame_for {
            Some(lane) => {
                flights.batch_for(lane).requests.frames.push(backlog.split_frame(decoded.bytes))
            }
            None => backlog.consume(decoded.bytes),
        }
        if backlog.is_empty() || connection.ignores_input || connection.hold == Hold::Watch {
            holdings.recycle_backlog(backlog);
        } else {
            connection.backlog = backlog;
            connection.shrink_backlog();
        }
    }

    /// With `may_frame`, it stops after a large value and leaves that in `input`.
    fn decode(&mut self, input: &[u8], may_frame: bool) -> Decoded {
        let (is_tight, shared) = (self.client.holdings.is_tight(), self.client.shared);
        let item_bytes_max = shared.facts.config.item_bytes_max;
        let is_traced = log::log_enabled!(log::Level::Trace);
        let (mut key_buffer, mut decoded) = ([0; KEY_BYTES_MAX], Decoded::default());
        let mut allowance = self
            .client
            .connection
            .allowance(is_tight)
            .min(self.client.flights.allowance(self.client.connection.space));
        self.client.connection.bytes_needed = 0;
        while allowance > 0 && decoded.bytes < input.len() {
            let (connection, rest) = (&mut *self.client.connection, &input[decoded.bytes..]);
            allowance -= 1;
            if !is_traced && let Some((used, read)) = connection.decoder.decode_read(rest) {
                decoded.bytes += used;
                if self.start_read(&read, &mut decoded) {
                    continue;
                }
                break;
            }
            if !is_traced
                && let Some((used, set)) = connection.decoder.decode_set(rest, item_bytes_max)
            {
                decoded.bytes += used;
                if self.start_request((&set, used), may_frame.then_some(input), &mut decoded) {
                    continue;
                }
                break;
            }
            let (used, event) = connection.decoder.decode(rest, &mut key_buffer, item_bytes_max);
            decoded.bytes += used;
            if is_traced {
                trace(&self.client, &event);
            }
            match event {
                Event::Get { key, with_cas, last } => {
                    let read = Read { key, echo: b"", form: Form::Values { with_cas, last } };
                    if !self.start_other_read(&read, &mut decoded) {
                        break;
                    }
                }
                Event::Request(request) => {
                    let frame = may_frame.then_some(input);
                    if !self.start_other_request((&request, used), frame, &mut decoded) {
                        break;
                    }
                }
                Event::Incomplete { bytes_needed } => {
                    self.client.connection.bytes_needed = bytes_needed;
                    break;
                }
                Event::Skipped => {}
                event => allowance = self.answer(event, allowance),
            }
        }
        let Client { connection, flights, meters, .. } = &mut self.client;
        // Large replies take longer, and so a tick starts fewer of them.
        flights.use_allowance(
            decoded.keys * (1 + (connection.reply_bytes.min(16 << 10) >> 12) as usize),
        );
        meters.add(connection.space, Counter::KeysReceived, decoded.keys);
        meters.add(connection.space, Counter::KeysForwarded, decoded.forwarded_keys);
        decoded
    }

    /// For what is not about one key. Returns what is left of the allowance.
    #[inline(never)]
    fn answer(&mut self, event: Event, mut allowance: u32) -> u32 {
        let client = &mut self.client;
        match event {
            Event::Reply(text) => client.reply(text),
            Event::Login { user, password, voice } => {
                // Its room was granted to the space that it is about to leave.
                self.rooms.give_up(client.id, client.connection, &client.shared.budget);
                client.log_in(user, password, voice);
            }
            Event::Admin(command, voice) => {
                administer(client, self.waiters, command, voice);
                if matches!(command, Admin::Invalidate(_) | Admin::InvalidateFleet(_)) {
                    allowance = allowance.saturating_sub(INVALIDATION_WEIGHT);
                }
            }
            Event::Subscribe(prefixes) => {
                subscribe(client, prefixes);
                allowance = allowance.saturating_sub(INVALIDATION_WEIGHT);
            }
            Event::Await(arguments) => await_token(client, self.waiters, arguments),
            Event::Close(text) | Event::Quit(text) => {
                client.connection.has_failed = matches!(event, Event::Close(_));
                client.connection.ignores_input = true;
                client.reply(text);
            }
            _ => unreachable!("the caller takes the other events"),
        }
        let of_core = client.flights.allowance(client.connection.space);
        allowance.min(client.connection.allowance(client.holdings.is_tight())).min(of_core)
    }

    #[inline(never)]
    fn start_other_request(
        &mut self,
        request: (&Request, usize),
        frame: Option<&[u8]>,
        decoded: &mut Decoded,
    ) -> bool {
        self.start_request(request, frame, decoded)
    }

    /// A large value is left in `frame`, if there is one. Returns whether decoding may go on.
    #[inline(always)]
    fn start_request(
        &mut self,
        (request, bytes): (&Request, usize),
        frame: Option<&[u8]>,
        decoded: &mut Decoded,
    ) -> bool {
        let lane = self.route(request.key, decoded);
        let value_in_frame = (frame.filter(|_| request.value.len() >= FRAME_BYTES_MIN))
            .map(|frame| request.value.as_ptr().addr() - frame.as_ptr().addr());
        let Client { id, connection, flights, holdings, .. } = &mut self.client;
        let charge = (Some(command_of(&request.op)), bytes);
        let requests = flights.enqueue(lane, (*id, &mut connection.queue), charge);
        requests.push_request(request, value_in_frame);
        decoded.frame_for = value_in_frame.map(|_| lane);
        value_in_frame.is_none() && connection.has_byte_allowance(holdings.is_tight())
    }

    #[inline(never)]
    fn start_other_read(&mut self, read: &Read, decoded: &mut Decoded) -> bool {
        self.start_read(read, decoded)
    }

    /// Returns false if the connection must wait for the answer.
    #[inline(always)]
    fn start_read(&mut self, read: &Read, decoded: &mut Decoded) -> bool {
        if let Form::Values { with_cas, last } = read.form
            && read.key == NODES_KEY
            && self.client.shared.fleet.is_some()
        {
            self.waiters.hold_for_nodes(&mut self.client, with_cas, last);
            return false;
        }
        let lane = self.route(read.key, decoded);
        let Client { id, connection, flights, .. } = &mut self.client;
        flights.enqueue(lane, (*id, &mut connection.queue), (Some(0), 0)).push_read(read);
        true
    }

    #[inline(always)]
    fn route(&mut self, key: &[u8], decoded: &mut Decoded) -> Lane {
        decoded.keys += 1;
        let shard = match self.client.shared.cores() {
            1 => 0,
            shards => self.route_among(shards, key),
        };
        decoded.forwarded_keys += usize::from(shard != self.client.core);
        Lane::new(self.client.connection.space, shard)
    }

    fn route_among(&mut self, shards: usize, key: &[u8]) -> usize {
        let shard = shard_of(key, shards);
        if let Some(core) = self.client.connection.affinity.count(shard) {
            self.consider_move(core);
        }
        shard
    }

    /// A core takes little more than its share, or one busy shard would get all the network's work.
    #[cold]
    fn consider_move(&mut self, core: usize) {
        let Client { connection, shared, core: own, .. } = &mut self.client;
        let share = shared.connections.load(Relaxed).div_ceil(shared.facts.client_cores);
        let residents_max = share + share.div_ceil(4).min(EXTRA_RESIDENTS_MAX);
        let reserve = |residents| (residents < residents_max).then_some(residents + 1);
        if connection.may_move
            && connection.moving_to.is_none()
            && core != *own
            && core < shared.facts.client_cores
            && shared.residents[core].fetch_update(Relaxed, Relaxed, reserve).is_ok()
        {
            connection.moving_to = Some(core as u16);
        }
    }

    /// Asks the shard for a place for the value at the front of the backlog.
    pub fn reserve(&mut self) {
        let Client { id, connection, shared, flights, .. } = &mut self.client;
        let key_buffer = &mut [0; _];
        let write = connection.decoder.unfinished_write(connection.backlog.as_bytes(), key_buffer);
        let write = write.expect("it has been granted room in the arena");
        let lane = Lane::new(connection.space, shard_of(write.request.key, shared.cores()));
        let ask = exchange::Upload::Reserve { value_bytes: write.value_bytes, tag: id.0 };
        flights
            .enqueue(lane, (*id, &mut connection.queue), (None, 0))
            .push_upload(&write.request, ask);
    }

    /// The shard has answered [`Self::reserve`].
    pub fn begin_upload(&mut self, place: Option<Reservation>) {
        let Client { connection, shared, .. } = &mut self.client;
        let promised = &shared.budget.account(connection.space).promised_bytes;
        promised.fetch_sub(std::mem::take(&mut connection.bytes_needed), Relaxed);
        let (mut backlog, key_buffer) = (std::mem::take(&mut connection.backlog), &mut [0; _]);
        let write = connection.decoder.unfinished_write(backlog.as_bytes(), key_buffer);
        let write = write.expect("nothing has been decoded since it asked");
        let lane = Lane::new(connection.space, shard_of(write.request.key, shared.cores()));
        connection.arrival =
            Arrival::InArena(Upload::new(&write, backlog.as_bytes(), lane, place).into());
        let value_at = write.value_at;
        backlog.consume(value_at + self.fill_upload(&backlog.as_bytes()[value_at..]));
        match backlog.is_empty() {
            true => self.client.holdings.recycle_backlog(backlog),
            false => self.client.connection.backlog = backlog,
        }
    }

    /// Returns how much of `bytes` the upload has taken.
    fn fill_upload(&mut self, bytes: &[u8]) -> usize {
        let Arrival::InArena(upload) = &mut self.client.connection.arrival else { return 0 };
        let used = upload.fill(bytes);
        if upload.missing_bytes() == 0 {
            self.end_upload();
        }
        used
    }

    /// Starts the write if its value is whole, and otherwise gives its place back.
    pub fn end_upload(&mut self) {
        let Client { id, connection, shared, flights, meters, core, .. } = &mut self.client;
        let Arrival::InArena(upload) = &mut connection.arrival else { return };
        let (lane, head) = (upload.lane, std::mem::take(&mut upload.head));
        let (is_whole, has_bad_end) = (upload.missing_bytes() == 0, upload.has_bad_end);
        let place = upload.reservation.take();
        self.rooms.give_up(*id, connection, &shared.budget);
        let (Some(place), key_buffer) = (place, &mut [0; _]) else { return };
        let write = connection.decoder.unfinished_write(&head, key_buffer);
        let write = write.expect("the head was decoded before");
        if is_whole && !has_bad_end {
            let request = Request { value: &head[write.value_at..], ..write.request };
            meters.add(lane.space, Counter::KeysReceived, 1);
            meters.add(lane.space, Counter::KeysForwarded, (lane.shard() != *core).into());
            let charge = (Some(command_of(&request.op)), 0);
            let requests = flights.enqueue(lane, (*id, &mut connection.queue), charge);
            return requests.push_upload(&request, exchange::Upload::Commit(place));
        }
        flights.end_loan(lane, place.pin);
        if is_whole {
            self.client.reply(write.bad_end_reply);
        }
    }
}

/// Keys are escaped, and values and credentials are never logged.
#[cold]
fn trace(client: &Client, event: &Event) {
    let from = format_args!("connection {}.{}", client.core, client.id.0);
    match event {
        Event::Get { key, .. } => log::trace!("{from}: get {}", key.escape_ascii()),
        Event::Request(request) => {
            log::trace!("{from}: {:?} {}", request.op, request.key.escape_ascii())
        }
        Event::Await(it) => log::trace!("{from}: await {}", it.escape_ascii()),
        Event::Subscribe(it) => log::trace!("{from}: subscribe {}", it.escape_ascii()),
        Event::Login { .. } => log::trace!("{from}: login"),
        Event::Admin(command, _) => log::trace!("{from}: {command:?}"),
        Event::Reply(text) | Event::Close(text) | Event::Quit(text) => {
            log::trace!("{from}: {}", text.escape_ascii())
        }
        Event::Skipped | Event::Incomplete { .. } => {}
    }
}
