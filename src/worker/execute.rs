//! Running batches against this core's shard.

use std::sync::atomic::Ordering::Relaxed;

use super::Worker;
use super::batch::{Batch, Entry, Kind, Requests};
use super::flights::{Lane, Place};
use super::hot::LocalCopy;
use super::lookahead::Lookahead;
use super::observer::{Observer, dead_finds};
use super::output::Output;
use super::reports::Reach;
use super::tenants::SpaceId;
use crate::protocol::op::{Op, Outcome, Status};
use crate::protocol::{Request, Tags, item_size, reply};
use crate::stats::Counter;
use crate::store::{Item, Key, Starved, Store};

/// A write that finds no memory in this time is refused.
const STARVED_SECS_MAX: u32 = 2;
/// A write waits this long for loans to end. If they do not, none waits for a while, since its
/// whole shard waits with it.
const LOAN_WAIT_MILLIS: u64 = 150;
const LOAN_WAIT_INTERVAL_MILLIS: u64 = 3000;

/// Values up to this size are always copied into their reply; a loan would cost more.
const COPY_BYTES_FREE: usize = 512;
/// Larger ones are always lent.
const COPY_BYTES_MAX: usize = 16 << 10;
/// Those between are copied until a batch has used this up, which bounds its replies.
const COPY_BYTES_PER_BATCH: usize = 128 << 10;

/// What one entry needs of its core.
struct Run<'a> {
    store: &'a mut Store,
    observer: &'a mut Observer,
    /// The descriptor that the entry came from, if known.
    sender: i32,
    lane: Lane,
    copy_bytes_left: usize,
    can_wait: bool,
}

impl Worker {
    pub(super) fn run_ready(&mut self) {
        let mut entries = 0;
        self.awaits_donor = false;
        while entries < super::REQUESTS_PER_TICK as usize {
            let Some(mut parcel) = self.ready.pop_front() else { break };
            entries += parcel.content.requests.entries.len();
            // The sender's clock may be ahead, and its client may have seen an item expire by it.
            self.store.set_clock(parcel.content.clock);
            let space = parcel.content.space;
            if !self.shared.tenants.is_empty() {
                self.follow_tenants();
            }
            self.swap_space(space);
            let outcome = self.run(&mut parcel.content);
            self.swap_space(space);
            self.stir(space);
            if let Err(starved) = outcome {
                self.wait_for_room(starved, space);
                self.ready.push_front(parcel);
                break;
            }
            let batch = &mut parcel.content;
            batch.errands.iter_mut().for_each(|errand| errand.run(&mut self.store));
            self.has_worked = true;
            self.send_back(parcel);
        }
    }

    #[cold]
    fn wait_for_room(&mut self, Starved { donor, awaits_loans }: Starved, space: SpaceId) {
        self.starved_since.get_or_insert(self.store.clock().secs);
        self.awaits_donor = donor != self.core || awaits_loans;
        self.call_on(donor, space);
        if awaits_loans {
            self.awaits_loans_since.get_or_insert(self.millis);
            self.shared.budget.loans_wanted_at.store(self.millis, Relaxed);
        }
    }

    /// Stops at an entry that has to wait for pages; the next call goes on from there.
    fn run(&mut self, batch: &mut Batch) -> Result<(), Starved> {
        let now = self.store.clock().secs;
        self.awaits_loans_since.take_if(|since| self.millis >= *since + LOAN_WAIT_INTERVAL_MILLIS);
        // A tenant must not be able to hold up the others.
        self.store.waits_for_loans = batch.space == 0
            && self.awaits_loans_since.is_none_or(|since| self.millis < since + LOAN_WAIT_MILLIS);
        self.observer.top_keys.set_time(now);
        let mut run = Run {
            store: &mut self.store,
            observer: &mut self.observer,
            sender: 0,
            lane: Lane::new(batch.space, self.core),
            can_wait: !self.is_draining
                && self.starved_since.is_none_or(|since| now < since + STARVED_SECS_MAX),
            copy_bytes_left: if self.holdings.is_tight { 0 } else { COPY_BYTES_PER_BATCH },
        };
        let Batch { requests, replies, reply_ends, senders, .. } = batch;
        let first = reply_ends.len();
        let mut lookahead = Lookahead::new(run.store, requests, first);
        for (index, &entry) in requests.entries.iter().enumerate().skip(first) {
            let hash = lookahead.advance(run.store, requests, index);
            if let Kind::Task { index } = entry.kind {
                let task = &requests.tasks[usize::from(index)];
                let reach = Reach {
                    shared: &self.shared,
                    store: run.store,
                    observer: run.observer,
                    other_spaces: &mut self.spaces.list,
                    connections: &self.connections,
                };
                task.run(reach, &mut replies.bytes);
                reply_ends.push(replies.bytes.len() as u32);
                continue;
            }
            run.sender = senders.get(index).copied().unwrap_or(0);
            // A local request that is its connection's oldest is answered straight into the output.
            let place = Place { flight: batch.flight, index: index as u32 };
            let local = (batch.origin == self.core).then(|| self.flights.connection_at(place));
            let connection = local.flatten().map(|id| &mut self.connections[id.index()]);
            let (out, queue) = match connection.filter(|it| it.queue.first() == Some(place)) {
                Some(it) => (
                    &mut **it.output.get_or_insert_with(|| self.spare_outputs.take()),
                    Some(&mut it.queue),
                ),
                None => (&mut *replies, None),
            };
            run.entry(requests, entry, hash, out)?;
            if let Some(queue) = queue {
                self.flights.claim(queue);
            }
            reply_ends.push(replies.bytes.len() as u32);
            (self.starved_since, run.can_wait) = (None, true);
        }
        // A wait that has paid off does not hold back the next.
        self.awaits_loans_since.take_if(|_| self.store.waits_for_loans);
        self.store.tally.add(Counter::KeysServed, requests.key_count() as u64);
        Ok(())
    }
}

impl Run<'_> {
    #[inline]
    fn entry(
        &mut self,
        requests: &Requests,
        entry: Entry,
        hash: u64,
        out: &mut Output,
    ) -> Result<(), Starved> {
        let key = Key { bytes: requests.key(entry), hash };
        let is_sample = self.observer.top_keys.is_due();
        if let Some(copy) = requests.copy(entry) {
            self.answer_from(copy, &requests.request(entry), out);
            if is_sample {
                self.observer.top_keys.count(key.bytes, hash, copy.value.len());
            }
            return Ok(());
        }
        let is_noted = is_sample || self.observer.is_active() || self.store.is_sampled(hash);
        match entry.kind {
            Kind::Get { .. } | Kind::Request { .. } if is_noted => {
                self.noted_request(key, &requests.request(entry), is_sample, out)?
            }
            Kind::Get { with_cas: false, last } if self.try_get(key, last, &mut out.bytes) => {}
            Kind::Get { with_cas, last } => {
                let item = self.store.get(key);
                if let Some(item) = &item {
                    let cas = with_cas.then(|| self.store.cas(item));
                    reply::value_line(
                        &mut out.bytes,
                        key.bytes,
                        item.meta.flags,
                        item.value_bytes,
                        cas,
                    );
                    self.value(item, out);
                }
                reply::after_value(&mut out.bytes, item.is_some(), last);
            }
            Kind::Request { .. } if self.try_set(key, requests, entry, out) => {}
            Kind::Request { .. } => _ = self.request(key, &requests.request(entry), out)?,
            Kind::Literal | Kind::Task { .. } => out.bytes.extend_from_slice(key.bytes),
        }
        Ok(())
    }

    #[inline(always)]
    fn try_get(&mut self, key: Key, last: bool, out: &mut Vec<u8>) -> bool {
        self.store.try_get(key, COPY_BYTES_FREE, |flags, value| {
            reply::value_line(out, key.bytes, flags, value.len() as u32, None);
            out.extend_from_slice(value);
            reply::after_value(out, true, last);
        })
    }

    /// The commonest write, a text `set` that needs no room made, skips the general machinery.
    #[inline(never)]
    fn try_set(&mut self, key: Key, requests: &Requests, entry: Entry, out: &mut Output) -> bool {
        let Some((put, value, noreply)) = requests.text_set(entry) else { return false };
        let is_stored = self.store.try_set(key, put, value);
        if is_stored && !noreply {
            reply::stored(&mut out.bytes);
        }
        is_stored
    }

    #[inline(never)]
    fn request(
        &mut self,
        key: Key,
        request: &Request,
        out: &mut Output,
    ) -> Result<Outcome, Starved> {
        let tags = request.op.has_tags().then(|| Tags::in_flags(request.echo));
        let content = (request.value, tags.as_ref().map_or(&[][..], Tags::as_bytes));
        let (outcome, item) =
            self.store.execute_tagged(key, &request.op, content, self.can_wait)?;
        let with_value = reply::head(&mut out.bytes, request, &outcome, self.store.clock());
        if let Some(item) = item.filter(|_| with_value) {
            self.value(&item, out);
        }
        reply::tail(&mut out.bytes, request.style, with_value);
        Ok(outcome)
    }

    /// A request that a watcher, the top keys or the miss-ratio curve wants to know of.
    #[inline(never)]
    fn noted_request(
        &mut self,
        key: Key,
        request: &Request,
        is_sample: bool,
        out: &mut Output,
    ) -> Result<(), Starved> {
        if self.observer.is_watched() && matches!(request.op, Op::Put(_)) {
            self.observer.saw_lookup(key, self.sender, self.store);
        }
        let (dead_before, bytes_before) = (dead_finds(self.store), out.len());
        let outcome = self.request(key, request, out)?;
        if self.observer.is_active() {
            self.observer.saw(request, &outcome, self.sender, dead_before, self.store);
        }
        if is_sample {
            let is_read = matches!(request.op, Op::Get(_));
            let read_bytes = (out.len() - bytes_before).min(outcome.value_bytes as usize);
            let bytes = if is_read { read_bytes } else { request.value.len() };
            self.observer.top_keys.count(key.bytes, key.hash, bytes);
        }
        if self.store.is_sampled(key.hash) {
            self.store.note_for_curve(key, &request.op, &outcome);
        }
        Ok(())
    }

    /// The copy was chosen by a clock that may have been behind.
    fn answer_from(&mut self, copy: &LocalCopy, request: &Request, out: &mut Output) {
        let clock = self.store.clock();
        let outcome = if clock.has_passed(copy.outcome.deadline) {
            Status::NotFound.into()
        } else {
            copy.outcome
        };
        let with_value = reply::head(&mut out.bytes, request, &outcome, clock);
        if with_value {
            out.bytes.extend_from_slice(&copy.value);
        }
        reply::tail(&mut out.bytes, request.style, with_value);
        if outcome.succeeded() {
            self.store.tally.bump_for(
                item_size(request.key.len(), copy.value.len(), outcome.flags),
                Counter::GetHits,
            );
            self.store.tally.bump(Counter::HotCopyHits);
        } else {
            self.store.tally.bump(Counter::GetMisses);
        }
    }

    #[inline]
    fn value(&mut self, item: &Item, out: &mut Output) {
        let bytes = item.value_bytes as usize;
        if bytes <= COPY_BYTES_FREE {
            self.store.copy_value(item, &mut out.bytes);
        } else if bytes <= COPY_BYTES_MAX.min(self.copy_bytes_left) {
            self.copy_bytes_left -= bytes;
            self.store.copy_value(item, &mut out.bytes);
        } else {
            let pin = self.store.lend_value(item, |lent| out.push_lent(lent));
            out.push_pin(self.lane, pin);
        }
    }
}
