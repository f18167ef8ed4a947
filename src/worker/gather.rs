//! From answered batches to each connection's output, in the order of its requests.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::flights::{Lane, Parcel, Place};
use super::{ConnectionId, Output, Worker};
use crate::store::Pin;

impl Worker {
    pub(super) fn gather(&mut self, mut parcel: Parcel) {
        debug_assert!(parcel.content.is_answered());
        for mut frame in parcel.content.requests.frames.drain(..) {
            frame.clear();
            let bytes = frame.capacity();
            self.spare_frames.give(frame, bytes);
        }
        self.has_worked = true;
        let batch = &parcel.content;
        self.answered.push((batch.space, batch.started_at, batch.requests.commands()));
        for place in parcel.content.hot_writes.drain(..) {
            self.shared.board.finish_write(place.into());
        }
        parcel.content.errands.drain(..).for_each(|errand| self.errand_returned(errand));
        let mut place = Place { flight: parcel.content.flight, index: 0 };
        self.flights.land(parcel);
        let mut previous = None;
        while let Some(id) = self.flights.connection_at(place) {
            if previous.replace(id) != Some(id) {
                self.deliver(id, place.flight);
            }
            place.index += 1;
        }
        self.flights.recycle_if_done(place.flight);
    }

    /// Hands over the connection's replies up to the first that is still missing.
    #[inline]
    fn deliver(&mut self, id: ConnectionId, landing: u32) {
        let connection = &mut self.connections[id.index()];
        while let Some(place) = connection.queue.first() {
            let Some(batch) = self.flights.landed(place.flight) else { break };
            let output = connection.output.get_or_insert_with(|| self.spare_outputs.take());
            output.append(&batch.replies, batch.reply_range(place.index as usize));
            if self.flights.claim(&mut connection.queue) && place.flight != landing {
                self.flights.recycle_if_done(place.flight);
            }
        }
        connection.active_at = self.store.clock().secs;
        self.settle(id);
    }

    /// Draws the consequences of any change to a connection.
    #[inline]
    pub(super) fn settle(&mut self, id: ConnectionId) {
        let connection = &mut self.connections[id.index()];
        let stays =
            connection.input_ended || connection.ignores_input || connection.waiting.is_some();
        if let Some(core) = connection.moving_to.take_if(|_| stays) {
            self.shared.residents[usize::from(core)].fetch_sub(1, Relaxed);
        }
        if connection.queue.len == 0
            && let Some(waiting) = connection.waiting.take()
        {
            self.advance_waiting(id, waiting);
        }
        let connection = &mut self.connections[id.index()];
        let is_gone = connection.discards_output;
        if let Some(output) = connection.output.take_if(|output| is_gone || output.is_empty()) {
            self.release(output);
        }
        self.seek_room(id, self.connections[id.index()].backlog_bytes());
        self.recount(id);
        let connection = &mut self.connections[id.index()];
        let can_run = connection.has_command() && connection.allowance(self.holdings.is_tight) > 0;
        if can_run
            && connection.has_byte_allowance(self.holdings.is_tight)
            && !connection.is_runnable
        {
            connection.is_runnable = true;
            self.runnable.push_back(id);
        }
        // A quiet watcher is looked at in every tick, and that must not keep the core awake.
        if connection.output.is_some() || !connection.is_watching() {
            self.note_change(id);
        }
    }

    pub(super) fn end_loan(&mut self, lane: Lane, pin: Pin) {
        if lane.shard() == self.core {
            self.store_of(lane.space).unpin(pin);
            self.stir(lane.space);
        } else {
            self.flights.batch_for(lane).pins.push(pin);
        }
    }

    #[inline]
    pub(super) fn record_latency(&mut self, now: Duration) {
        while let Some((space, started_at, commands)) = self.answered.pop() {
            let tenant =
                usize::from(space).checked_sub(1).map(|at| &mut self.spaces.list[at].observer);
            let micros = now.saturating_sub(started_at).as_micros() as u64;
            tenant.unwrap_or(&mut self.observer).latency.record(commands, micros);
        }
    }

    /// Ends an output's loans and keeps its buffer.
    #[inline]
    pub(super) fn release(&mut self, mut output: Box<Output>) {
        output.pins().for_each(|(lane, pin)| self.end_loan(lane, pin));
        output.clear();
        let bytes = size_of::<Output>() + output.capacity_bytes();
        self.spare_outputs.give(output, bytes);
    }
}
