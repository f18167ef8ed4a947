//! Running the entries of a batch against a store, and wording their replies.

use std::sync::atomic::Ordering::Relaxed;

use super::lookahead::Lookahead;
use super::observer::{Observer, dead_finds};
use crate::exchange::{Batch, DumpJob, Entry, Fetch, Kind, Lane, Output, Requests, Task, Upload};
use crate::protocol::op::{Get, Op, Outcome, Status};
use crate::protocol::{Form, Read, Request, Tags, feed, reply};
use crate::stats::Counter;
use crate::store::{Content, Item, Key, Patience, Reservation, Starved, Store, scan};

/// Values up to this size are always copied into their reply; a loan would cost more.
const COPY_BYTES_FREE: usize = 512;
/// Larger ones are always lent. Those between are copied as far as their batch allows.
pub const COPY_BYTES_MAX: usize = 16 << 10;

/// What one answer to a subscriber takes from the logs of all shards at a time.
const FEED_SLICE_BYTES: usize = 128 << 10;
/// From one shard, while memory is tight or the batch's replies are over [`FEED_BATCH_BYTES`].
const FEED_SLICE_BYTES_MIN: usize = 1 << 10;
const FEED_BATCH_BYTES: usize = 512 << 10;

pub struct Run<'a> {
    store: &'a mut Store,
    observer: &'a mut Observer,
    requests: &'a Requests,
    out: &'a mut Output,
    reservations: &'a mut Vec<(u32, Option<Reservation>)>,
    fetches: &'a mut Vec<(usize, Option<Fetch>)>,
    copy_bytes_left: &'a mut usize,
    /// The descriptors that the entries came from, if known.
    senders: &'a [i32],
    lane: Lane,
    patience: Patience,
}

impl Run<'_> {
    /// Stops at an entry that has to wait for memory; the next call goes on from there.
    #[inline(never)]
    pub fn batch(
        store: &mut Store,
        observer: &mut Observer,
        batch: &mut Batch,
        patience: Patience,
    ) -> Result<(), Starved> {
        observer.top_keys.set_time(store.items.clock().secs);
        let Batch {
            requests,
            replies,
            reply_ends,
            senders,
            reservations,
            fetches,
            copy_bytes_left,
            ..
        } = batch;
        let (first, lane) = (reply_ends.len(), Lane::new(batch.space, store.items.shard()));
        let mut lookahead = Lookahead::new(store, requests, first);
        let mut run = Run {
            store,
            observer,
            requests,
            out: replies,
            reservations,
            fetches,
            copy_bytes_left,
            senders,
            lane,
            patience,
        };
        for (index, entry) in requests.entries.iter().enumerate().skip(first) {
            let hash = lookahead.advance(run.store, requests, index);
            run.entry(entry, index, hash)?;
            reply_ends.push(run.out.bytes.len() as u32);
        }
        run.store.items.tally.add(Counter::KeysServed, requests.key_count() as u64);
        Ok(())
    }

    #[inline(always)]
    fn entry(&mut self, entry: &Entry, index: usize, hash: u64) -> Result<(), Starved> {
        let key = Key { bytes: self.requests.key(*entry), hash };
        let is_sample = self.observer.top_keys.is_due();
        let is_noted = is_sample || self.observer.is_active() || self.store.is_sampled(hash);
        match entry.kind {
            Kind::Read(_) | Kind::Request { .. } if is_noted => {
                self.noted_request(key, (*entry, index), None, is_sample)?
            }
            Kind::Read(Form::Values { with_cas: false, last }) if self.try_text_read(key, last) => {
            }
            Kind::Read(Form::Meta(_) | Form::Binary(_) | Form::Values { with_cas: true, .. })
                if self.try_other_read(key, entry) => {}
            Kind::Read(form) => self.read(key, (entry, index), form)?,
            Kind::Request { detail } if self.try_set(key, entry, detail) => {}
            Kind::Request { .. } => {
                _ = self.request(key, (&self.requests.request(*entry), index), None)?
            }
            Kind::Upload { index: upload, .. } => match &self.requests.uploads[usize::from(upload)]
            {
                &Upload::Reserve { value_bytes, tag } => {
                    self.reserve(key, (*entry, index), (value_bytes, tag))?
                }
                Upload::Commit(place) => {
                    self.noted_request(key, (*entry, index), Some(place), is_sample)?;
                    self.store.items.unpin(place.pin);
                }
            },
            Kind::Literal => self.out.bytes.extend_from_slice(key.bytes),
            Kind::Task { index } => self.task(&self.requests.tasks[usize::from(index)])?,
        }
        Ok(())
    }

    /// [`Self::try_read`] for the commonest form, which so is known at compile time.
    #[inline(always)]
    fn try_text_read(&mut self, key: Key, last: bool) -> bool {
        let form = Form::Values { with_cas: false, last };
        self.try_read(key, &Read { key: key.bytes, echo: b"", form })
    }

    #[inline(never)]
    fn try_other_read(&mut self, key: Key, entry: &Entry) -> bool {
        let Kind::Read(form) = entry.kind else { return false };
        self.try_read(key, &self.requests.read(*entry, form))
    }

    #[inline(always)]
    fn try_read(&mut self, key: Key, read: &Read) -> bool {
        let (out, clock) = (&mut self.out.bytes, self.store.items.clock());
        self.store.items.try_read(
            (key, read.form),
            COPY_BYTES_FREE,
            #[inline(always)]
            |item, value| reply::hit(out, read, (item, value), clock),
        )
    }

    #[inline(never)]
    fn read(
        &mut self,
        key: Key,
        (entry, index): (&Entry, usize),
        form: Form,
    ) -> Result<(), Starved> {
        let read = self.requests.read(*entry, form);
        let Form::Values { with_cas, last } = form else {
            return self.request(key, (&read.request(), index), None).map(drop);
        };
        let item = self.store.items.get(key);
        if let Some(item) = &item {
            if item.is_stub() {
                let (request, outcome) = (&read.request(), self.store.items.describe(item));
                self.reply(key, (request, index), &outcome, Some(item));
                return Ok(());
            }
            let cas = with_cas.then(|| self.store.items.cas(item));
            reply::value_line(
                &mut self.out.bytes,
                key.bytes,
                item.meta.flags,
                item.value_bytes,
                cas,
            );
            self.value(item);
        }
        reply::after_value(&mut self.out.bytes, item.is_some(), last);
        Ok(())
    }

    /// The commonest write, a plain set whose shard can make room, skips the general machinery.
    #[inline(never)]
    fn try_set(&mut self, key: Key, entry: &Entry, detail: u16) -> bool {
        let (Op::Put(put), style, value) = self.requests.op(detail) else { return false };
        let is_stored = put.is_plain() && self.store.try_set(key, put, value);
        if is_stored {
            if let Some(feed) = &mut self.observer.feed {
                feed.note_set(key, put, value, self.store);
            }
            let (request, cas) =
                (|| self.requests.request(*entry), || self.store.items.latest_cas(key.bytes));
            reply::stored(&mut self.out.bytes, style, request, cas);
        }
        is_stored
    }

    #[inline(never)]
    fn request(
        &mut self,
        key: Key,
        (request, index): (&Request, usize),
        reservation: Option<&Reservation>,
    ) -> Result<Outcome, Starved> {
        let tags = request.op.has_tags().then(|| Tags::in_flags(request.echo));
        let tags = tags.as_ref().map_or(&[][..], Tags::as_bytes);
        let content = Content { value: request.value, tags, reservation };
        let (outcome, item) = self.store.execute_with(key, &request.op, content, self.patience)?;
        self.reply(key, (request, index), &outcome, item.as_ref());
        self.tell_feed(key, request, &outcome);
        Ok(outcome)
    }

    #[inline(always)]
    fn tell_feed(&mut self, key: Key, request: &Request, outcome: &Outcome) {
        if let Some(feed) = &mut self.observer.feed {
            feed.note(key, &request.op, outcome, self.store);
        }
    }

    #[inline(always)]
    fn reply(
        &mut self,
        key: Key,
        (request, index): (&Request, usize),
        outcome: &Outcome,
        item: Option<&Item>,
    ) {
        let (start, clock) = (self.out.bytes.len(), self.store.items.clock());
        let with_value = reply::head(&mut self.out.bytes, request, outcome, clock);
        match item.filter(|_| with_value) {
            Some(item) if item.is_stub() => {
                return self.leave_to_fetch((key, item), (request, index), start);
            }
            Some(item) => self.value(item),
            None => {}
        }
        reply::tail(&mut self.out.bytes, request.style, with_value);
    }

    /// Takes back the head of a reply, from `start` on, until its value has been read.
    #[inline(never)]
    fn leave_to_fetch(
        &mut self,
        (key, item): (Key, &Item),
        (request, index): (&Request, usize),
        start: usize,
    ) {
        let (distant, clock) =
            (self.store.lower().hand_out(item, key.hash), self.store.items.clock());
        let fetch = Fetch::new(
            (self.lane, distant, item.whole_bytes() as usize),
            (key.bytes, &self.out.bytes[start..]),
            |out| reply::tail(out, request.style, true),
            |out| {
                reply::head(out, request, &Status::NotFound.into(), clock);
                reply::tail(out, request.style, false);
            },
        );
        self.out.bytes.truncate(start);
        self.fetches.push((index, Some(fetch)));
    }

    /// A request that a watcher, the top keys or the miss-ratio curve may want to know of.
    #[inline(never)]
    fn noted_request(
        &mut self,
        key: Key,
        (entry, index): (Entry, usize),
        reservation: Option<&Reservation>,
        is_sample: bool,
    ) -> Result<(), Starved> {
        let (request, sender) = (&self.requests.request(entry), self.senders.get(index));
        let sender = sender.copied().unwrap_or(0);
        if let Op::Get(Get { touch, .. }) = request.op
            && self.observer.hides(key.bytes)
            && !request.style.is_touch()
        {
            // A session that is in use must not expire meanwhile.
            let op = Op::Get(Get { touch, unobserved: true, ..Get::default() });
            if touch.is_some() {
                let (outcome, _) =
                    self.store.execute_with(key, &op, Content::default(), self.patience)?;
                self.tell_feed(key, &Request { op, ..*request }, &outcome);
            } else {
                self.store.items.tally.bump(Counter::GetMisses);
            }
            self.reply(key, (request, index), &Status::NotFound.into(), None);
            return Ok(());
        }
        if self.observer.is_watched() && matches!(request.op, Op::Put(_)) {
            self.observer.saw_lookup(key, sender, self.store);
        }
        let (dead_before, bytes_before) = (dead_finds(self.store), self.out.len());
        let written_bytes = reservation.map_or(request.value.len(), |it| it.value_bytes);
        let outcome = self.request(key, (request, index), reservation)?;
        if self.observer.is_active() {
            self.observer.saw((request, written_bytes), &outcome, sender, dead_before, self.store);
        }
        if is_sample {
            let is_read = matches!(request.op, Op::Get(_));
            let read_bytes = match self.fetches.last() {
                Some(&(at, _)) if at == index => outcome.value_bytes as usize,
                _ => (self.out.len() - bytes_before).min(outcome.value_bytes as usize),
            };
            let bytes = if is_read { read_bytes } else { written_bytes };
            self.observer.top_keys.count(key.bytes, key.hash, bytes);
        }
        if self.store.is_sampled(key.hash) {
            self.store.note_for_curve(key, &request.op, &outcome);
        }
        Ok(())
    }

    #[inline(never)]
    fn reserve(
        &mut self,
        key: Key,
        (entry, index): (Entry, usize),
        (bytes, tag): (usize, u32),
    ) -> Result<(), Starved> {
        let request = self.requests.request(entry);
        let Op::Put(put) = &request.op else { unreachable!("only a put has a value") };
        let tags = if put.has_tags { Tags::in_flags(request.echo) } else { Tags::default() };
        let place = self.store.reserve((key, put), (bytes, tags.as_bytes()), self.patience)?;
        if let Err(refusal) = &place {
            let (sender, finds) =
                (self.senders.get(index).copied().unwrap_or(0), dead_finds(self.store));
            self.observer.saw((&request, bytes), refusal, sender, finds, self.store);
            reply::head(&mut self.out.bytes, &request, refusal, self.store.items.clock());
            self.tell_feed(key, &request, refusal);
        }
        self.reservations.push((tag, place.ok()));
        Ok(())
    }

    #[cold]
    fn task(&mut self, task: &Task) -> Result<(), Starved> {
        match task {
            Task::Flush(when) => {
                self.store.items.flush(when.map(|it| self.store.items.clock().deadline(it)))
            }
            &Task::Invalidate(it) => {
                self.store.invalidate(it);
                self.observer
                    .feed
                    .iter_mut()
                    .for_each(|feed| feed.note_invalidation(it, true, self.store));
            }
            Task::Dump(job) => self.dump_slice(job),
            Task::Subscribe(it) => self.observer.feed.get_or_insert_default().join(it, self.store),
            Task::Changes(it, begins_answer) => {
                let has_room = *self.copy_bytes_left > 0 && self.out.len() < FEED_BATCH_BYTES;
                let bytes = if has_room { FEED_SLICE_BYTES / it.places.len() } else { 0 };
                let (bytes, out) = (bytes.max(FEED_SLICE_BYTES_MIN), &mut self.out.bytes);
                match self.observer.feed.as_mut().and_then(|feed| feed.lines.as_mut()) {
                    Some(lines) => lines.read((it, *begins_answer), bytes, self.store, out),
                    None => out.extend_from_slice(feed::RESET),
                }
            }
            Task::Region(job) => {
                if let Some(feed) = &mut self.observer.feed {
                    feed.run(&job.errand, self.store, self.patience)?;
                }
            }
        }
        Ok(())
    }

    fn dump_slice(&mut self, job: &DumpJob) {
        let (store, out, dump) = (&*self.store, &mut self.out.bytes, job.dump);
        let mut items_left = job.items_left.load(Relaxed);
        let next_hash = store.holds_bands(dump.bands).then(|| {
            scan(&store.items, job.next_hash.load(Relaxed), |key, item| {
                if items_left > 0 && dump.bands >> item.size_class & 1 != 0 {
                    items_left -= u64::from(dump.format.line(out, key, item, store.items.clock()));
                }
            })
        });
        job.items_left.store(items_left, Relaxed);
        job.next_hash.store(next_hash.flatten().unwrap_or(0), Relaxed);
        job.shard.fetch_add(next_hash.flatten().is_none().into(), Relaxed);
    }

    #[inline]
    fn value(&mut self, item: &Item) {
        let bytes = item.value_bytes as usize;
        if bytes <= COPY_BYTES_FREE {
            self.store.items.copy_value(item, &mut self.out.bytes);
        } else if bytes <= COPY_BYTES_MAX.min(*self.copy_bytes_left) {
            *self.copy_bytes_left -= bytes;
            self.store.items.copy_value(item, &mut self.out.bytes);
        } else {
            let pin = self.store.items.lend_value(item, |lent| self.out.push_lent(lent));
            self.out.push_pin(self.lane, pin);
        }
    }
}
