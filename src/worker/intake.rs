//! From a connection's bytes to entries in this tick's batches.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::batch::{Kind, Requests};
use super::flights::Lane;
use super::hot::{LocalCopy, is_plain_read};
use super::waiting::Waiting;
use super::{ConnectionId, ENTRIES_IN_FLIGHT_MAX, Worker};
use crate::protocol::{Admin, Event, KEY_BYTES_MAX, NODES_KEY, route_hash, shard_of_hash};
use crate::stats::Counter;

/// A value of this size gets a buffer of its own, which travels to the shard uncopied.
const FRAME_BYTES_MIN: usize = 32 << 10;
/// In a connection's turn, since each may have to sweep some pages.
const INVALIDATION_WEIGHT: u32 = 16;

/// How far a run of decoding came.
struct Decoded {
    bytes: usize,
    /// The last request's value was left in the buffer, which this shard's batch must get.
    frame_for: Option<Lane>,
}

struct Route {
    lane: Lane,
    copy: Option<Arc<LocalCopy>>,
}

impl Worker {
    pub fn receive(&mut self, id: ConnectionId, mut bytes: &[u8]) {
        self.has_worked = true;
        self.tally_of(id).add(Counter::BytesRead, bytes.len() as u64);
        let connection = &mut self.connections[id.index()];
        if connection.is_cut_off {
            return;
        }
        connection.active_at = self.store.clock().secs;
        connection.note_moved(bytes.len(), self.millis);
        if connection.backlog_bytes() > 0 && !connection.has_command() {
            let missing = connection.bytes_needed - connection.backlog_bytes();
            // What follows a large value stays out of its frame.
            let is_frame = connection.bytes_needed >= FRAME_BYTES_MIN && missing > 1;
            let (front, rest) =
                bytes.split_at(if is_frame { missing.min(bytes.len()) } else { bytes.len() });
            self.stash(id, front);
            self.decode_backlog(id);
            bytes = rest;
        }
        if !bytes.is_empty() && self.connections[id.index()].backlog_bytes() == 0 {
            bytes = &bytes[self.decode(id, bytes, false).bytes..];
        }
        if !bytes.is_empty() {
            self.stash(id, bytes);
        }
        let connection = &self.connections[id.index()];
        if connection.queue.len == 0 || connection.backlog_bytes() > 0 || connection.ignores_input {
            self.settle(id);
        } else {
            self.recount(id);
        }
    }

    /// Gives each connection that was held back one more turn.
    pub(super) fn resume_runnable(&mut self) {
        // Fresh input must not be able to starve those that wait.
        self.tick_allowance = self.tick_allowance.max(super::REQUESTS_PER_TICK / 4);
        for _ in 0..self.runnable.len() {
            if self.core_allowance() == 0 {
                break;
            }
            let Some(id) = self.runnable.pop_front() else { break };
            self.connections[id.index()].is_runnable = false;
            self.store.tally.bump(Counter::ConnYields);
            self.decode_backlog(id);
            self.settle(id);
        }
    }

    fn core_allowance(&self) -> u32 {
        self.tick_allowance.min(ENTRIES_IN_FLIGHT_MAX.saturating_sub(self.flights.entries) as u32)
    }

    fn stash(&mut self, id: ConnectionId, bytes: &[u8]) {
        let connection = &mut self.connections[id.index()];
        if connection.ignores_input || connection.is_watching() {
            return;
        }
        let backlog_bytes = connection.backlog_bytes();
        self.seek_room(id, backlog_bytes + bytes.len());
        let connection = &mut self.connections[id.index()];
        let backlog = &mut connection.backlog;
        if connection.backlog_at >= backlog_bytes || connection.bytes_needed > backlog_bytes {
            backlog.drain(..std::mem::take(&mut connection.backlog_at));
        }
        let room_bytes = connection.room_bytes;
        if backlog.capacity() < room_bytes
            && room_bytes >= FRAME_BYTES_MIN
            && backlog_bytes < FRAME_BYTES_MIN
        {
            let mut frame = self.spare_frames.take();
            frame.shrink_to(room_bytes + room_bytes / 4);
            frame.reserve_exact(room_bytes);
            frame.append(backlog);
            *backlog = frame;
        } else if backlog.capacity() == 0 && !self.holdings.is_tight {
            // A spare may be far larger than what it is to hold.
            *backlog = self.spare_backlogs.take();
        }
        // Doubling would take more than the budget has granted.
        if room_bytes > 0 || connection.awaits_room {
            backlog.reserve_exact(room_bytes.saturating_sub(backlog.len()).max(bytes.len()));
        }
        backlog.extend_from_slice(bytes);
    }

    fn decode_backlog(&mut self, id: ConnectionId) {
        let connection = &mut self.connections[id.index()];
        if !connection.has_command() {
            return;
        }
        let mut backlog = std::mem::take(&mut connection.backlog);
        let mut start = std::mem::take(&mut connection.backlog_at);
        if connection.discards_output {
            start += connection.decoder.skip_gets();
        }
        let decoded = self.decode(id, &backlog[start..], start == 0);
        let end = start + decoded.bytes;
        let connection = &self.connections[id.index()];
        // A command that still lacks bytes keeps its room.
        let is_whole = decoded.bytes > 0 || connection.bytes_needed == 0;
        if is_whole && (connection.room_bytes > 0 || connection.awaits_room) {
            self.give_up_room(id);
        }
        let connection = &mut self.connections[id.index()];
        if let Some(lane) = decoded.frame_for {
            self.flights.batch_for(lane).requests.frames.push(backlog);
        } else if end < backlog.len() && !connection.ignores_input && !connection.is_watching() {
            (connection.backlog, connection.backlog_at) = (backlog, end);
            connection.shrink_backlog();
        } else {
            backlog.clear();
            let bytes = backlog.capacity();
            self.spare_backlogs.give(backlog, bytes);
        }
    }

    /// With `is_own_buffer`, `input` is a whole buffer that the caller can give away.
    fn decode(&mut self, id: ConnectionId, input: &[u8], is_own_buffer: bool) -> Decoded {
        let item_bytes_max = self.shared.facts.config.item_bytes_max;
        let is_traced = log::log_enabled!(log::Level::Trace);
        let mut key_buffer = [0; KEY_BYTES_MAX];
        let mut decoded = Decoded { bytes: 0, frame_for: None };
        let mut allowance = self.connections[id.index()]
            .allowance(self.holdings.is_tight)
            .min(self.core_allowance());
        let entries_before = self.flights.entries;
        self.connections[id.index()].bytes_needed = 0;
        while allowance > 0 && decoded.bytes < input.len() {
            let connection = &mut self.connections[id.index()];
            if !connection.has_byte_allowance(self.holdings.is_tight) {
                break;
            }
            let rest = &input[decoded.bytes..];
            allowance -= 1;
            if !is_traced
                && let Some((used, key, with_cas, last)) = connection.decoder.decode_get(rest)
            {
                decoded.bytes += used;
                if self.start_get(id, key, with_cas, last).is_break() {
                    break;
                }
                continue;
            }
            let (used, event) = connection.decoder.decode(rest, &mut key_buffer, item_bytes_max);
            decoded.bytes += used;
            if is_traced {
                trace(self.core, id, &event);
            }
            match event {
                Event::Get { key, with_cas, last } => {
                    if self.start_get(id, key, with_cas, last).is_break() {
                        break;
                    }
                }
                Event::Request(request) => {
                    let route = self.route(id, request.key, is_plain_read(&request.op));
                    let fills_buffer = is_own_buffer && decoded.bytes == input.len();
                    let value_in_frame = (fills_buffer && request.value.len() >= FRAME_BYTES_MIN)
                        .then(|| request.value.as_ptr().addr() - input.as_ptr().addr());
                    decoded.frame_for = value_in_frame.map(|_| route.lane);
                    self.send(id, route, |requests| {
                        requests.push_request(&request, value_in_frame)
                    });
                    self.flights.charge(&mut self.connections[id.index()].queue, used);
                }
                Event::Incomplete { bytes_needed } => {
                    connection.bytes_needed = bytes_needed;
                    break;
                }
                Event::Skipped => {}
                Event::Reply(text) => self.reply(id, text),
                Event::Login { user, password, voice } => self.log_in(id, user, password, voice),
                Event::Admin(command, voice) => {
                    self.administer(id, command, voice);
                    if matches!(command, Admin::Invalidate(_) | Admin::InvalidateFleet(_)) {
                        allowance = allowance.saturating_sub(INVALIDATION_WEIGHT);
                    }
                    allowance = allowance
                        .min(self.connections[id.index()].allowance(self.holdings.is_tight));
                }
                Event::Close(text) | Event::Quit(text) => {
                    connection.has_failed = matches!(event, Event::Close(_));
                    connection.ignores_input = true;
                    self.reply(id, text);
                    break;
                }
            }
        }
        self.tick_allowance =
            self.tick_allowance.saturating_sub((self.flights.entries - entries_before) as u32);
        decoded
    }

    /// Breaks if the connection must wait for the answer.
    #[inline(always)]
    fn start_get(
        &mut self,
        id: ConnectionId,
        key: &[u8],
        with_cas: bool,
        last: bool,
    ) -> ControlFlow<()> {
        if key == NODES_KEY && self.shared.fleet.is_some() {
            let waiting = Waiting::NodesAsItem { with_cas, last };
            self.connections[id.index()].waiting = Some(Box::new(waiting));
            return ControlFlow::Break(());
        }
        let route = self.route(id, key, true);
        self.send(id, route, |requests| requests.push(key, Kind::Get { with_cas, last }));
        ControlFlow::Continue(())
    }

    #[inline(always)]
    fn route(&mut self, id: ConnectionId, key: &[u8], is_plain_read: bool) -> Route {
        let space = self.connections[id.index()].space;
        self.store_of(space).tally.bump(Counter::KeysReceived);
        match self.shared.mailboxes.len() {
            1 => Route { lane: Lane::new(space, 0), copy: None },
            shards => self.route_among(shards, id, key, is_plain_read),
        }
    }

    fn route_among(
        &mut self,
        shards: usize,
        id: ConnectionId,
        key: &[u8],
        is_plain_read: bool,
    ) -> Route {
        let (hash, space) = (route_hash(key), self.connections[id.index()].space);
        let (mut shard, mut copy) = (shard_of_hash(hash, shards), None);
        let place = self.shared.board.place_of(hash).filter(|_| space == 0);
        if !is_plain_read {
            if let Some(place) = place {
                self.start_hot_write(place, shard);
            }
        } else if shard != self.core && space == 0 {
            let queue = &self.connections[id.index()].queue;
            let is_free = queue.len == 0 || !queue.is_in_order;
            copy = self.hot_copy(key, hash, shard, place).filter(|_| is_free).cloned();
            shard = if copy.is_some() { self.core } else { shard };
        }
        let is_forwarded = shard != self.core;
        self.store_of(space).tally.add(Counter::KeysForwarded, is_forwarded.into());
        // A hot key must not draw every connection to its owner.
        let vote = if place.is_some() { self.core } else { shard };
        if let Some(core) = self.connections[id.index()].affinity.count(vote) {
            self.consider_move(id, core);
        }
        Route { lane: Lane::new(space, shard), copy }
    }

    #[inline(always)]
    fn send(&mut self, id: ConnectionId, route: Route, push: impl FnOnce(&mut Requests)) {
        let queue = &mut self.connections[id.index()].queue;
        let requests = self.flights.enqueue(route.lane, id, queue);
        push(requests);
        if let Some(copy) = route.copy {
            requests.answer_last_from(copy);
            queue.is_in_order = false;
        }
    }

    /// Answers in turn, after any request under way.
    pub(super) fn reply(&mut self, id: ConnectionId, text: &[u8]) {
        self.enqueue(self.core, id).push_literal(text);
    }

    pub(super) fn enqueue(&mut self, shard: usize, id: ConnectionId) -> &mut Requests {
        let connection = &mut self.connections[id.index()];
        self.flights.enqueue(Lane::new(connection.space, shard), id, &mut connection.queue)
    }
}

/// Keys are escaped, and values and credentials are never logged.
#[cold]
fn trace(core: usize, id: ConnectionId, event: &Event) {
    let from = format_args!("connection {core}.{}", id.0);
    match event {
        Event::Get { key, .. } => log::trace!("{from}: get {}", key.escape_ascii()),
        Event::Request(request) => {
            log::trace!("{from}: {:?} {}", request.op, request.key.escape_ascii())
        }
        Event::Login { .. } => log::trace!("{from}: login"),
        Event::Admin(command, _) => log::trace!("{from}: {command:?}"),
        Event::Reply(text) | Event::Close(text) | Event::Quit(text) => {
            log::trace!("{from}: {}", text.escape_ascii())
        }
        Event::Skipped | Event::Incomplete { .. } => {}
    }
}
