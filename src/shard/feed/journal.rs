//! Gives a space's replicated changes their versions, and logs them for the other regions.
//!
//! A write under `copies` travels as the item that it leaves, so every command has one meaning abroad.
//! Once half of the backlog's room is taken, values travel as deletes. Past all of it, only the rule of
//! a change is noted.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::versions::{Versions, touches_of};
use crate::config::Mode;
use crate::exchange::{Log, Replication, SpaceId};
use crate::protocol::Invalidation;
use crate::protocol::op::{Delete, Get, Op, Outcome, Put, PutMode, Status};
use crate::protocol::region::{Change, Copy, MESSAGE_BYTES_MAX, Record, Ttl, version};
use crate::protocol::time::{Clock, Expiry};
use crate::store::{Key, Store};

/// The shards share a backlog's count, so they raise it in steps.
const CHARGE_STEP_BYTES: usize = 4 << 10;
const KEPT_BYTES_MAX: usize = 512 << 10;

pub struct Journal {
    pub shared: Arc<Replication>,
    pub versions: Versions,
    /// For the backlog of the whole space.
    pub room_bytes: usize,
    log: Log,
    /// No version here is greater, nor is the wall clock's.
    clock: u64,
    has_stamped: bool,
    has_caught_up: bool,
}

impl Journal {
    pub fn new(shared: &Arc<Replication>, space: SpaceId) -> Self {
        let (mut versions, clock) = (Versions::default(), shared.clock());
        // Changes for a tenant that was not here yet have been passed over.
        versions.raise_floor(clock);
        let log = Log::new(&shared.backlogs[usize::from(space)]);
        Self {
            shared: shared.clone(),
            versions,
            room_bytes: 0,
            log,
            clock,
            has_stamped: false,
            has_caught_up: false,
        }
    }

    /// Before a batch. Returns whether replicated keys must miss.
    #[inline]
    pub fn begin(&mut self, millis: u64) -> bool {
        self.has_caught_up = self.shared.has_caught_up.load(SeqCst);
        self.clock = self.clock.max(self.shared.clock()).max(self.shared.wall_clock(millis));
        millis >= self.shared.fresh_until_millis.load(SeqCst)
    }

    /// After it, and before its replies leave.
    #[inline]
    pub fn end(&mut self) {
        if std::mem::take(&mut self.has_stamped) {
            self.shared.observe(self.clock);
            let has_news = &self.log.charge.backlog.has_news;
            if !has_news.load(SeqCst) && !has_news.swap(true, SeqCst) {
                self.shared.bell.notify_one();
            }
        }
    }

    pub fn take_log(&mut self) -> Log {
        let fresh = Log::new(&self.log.charge.backlog);
        let log = std::mem::replace(&mut self.log, fresh);
        // With room to spare, since growing would copy it.
        self.log.records.reserve((2 * log.records.len()).min(KEPT_BYTES_MAX));
        log
    }

    #[inline]
    pub fn note_set(&mut self, key: Key, put: &Put, value: &[u8], clock: Clock) {
        let Some((rule, Mode::Copies)) = self.shared.rules.find(key.bytes) else { return };
        let copy =
            Copy { value, flags: put.flags, ttl: ttl_of(put.expiry, clock), ..Copy::default() };
        let change =
            if self.has_room_for(value.len()) { Change::Put(copy) } else { Change::Delete };
        let version = self.stamp_key(key, key.hash, rule);
        self.push(1 << rule, |out| Record { version, key: key.bytes, change }.push(out));
    }

    pub fn note(&mut self, key: Key, op: &Op, outcome: &Outcome, store: &mut Store) {
        let Some((rule, mode)) = self.shared.rules.find(key.bytes) else { return };
        let ttl = |expiry| ttl_of(expiry, store.items.clock());
        let change = match (mode, op, outcome.status) {
            (_, Op::Delete(delete), _) if is_of_local_concern(delete, outcome) => return,
            (
                Mode::Deletes,
                Op::Delete(it @ Delete { invalidate: true, empty_with_flags: None, .. }),
                _,
            ) => Change::Stale(it.expiry.map(ttl)),
            (Mode::Deletes, Op::Delete(_), _) => Change::Delete,
            // It sends no value and wins against nothing, so that a read cannot undo a write elsewhere.
            (Mode::Copies, &Op::Get(Get { touch: Some(expiry), .. }), Status::Done) => {
                let (change, version) =
                    (Change::Touch(ttl(expiry)), self.stamp_key(key, touches_of(key.hash), rule));
                return self
                    .push(1 << rule, |out| Record { version, key: key.bytes, change }.push(out));
            }
            (Mode::Copies, Op::Delete(_) | Op::Oversized { remove_old: true }, _)
            | (Mode::Copies, Op::Put(Put { mode: PutMode::Set, .. }), _)
            | (Mode::Copies, Op::Put(_) | Op::Count(_), Status::Done | Status::Created) => {
                return self.note_item(key, rule, store);
            }
            _ => return,
        };
        let version = self.stamp();
        self.push(1 << rule, |out| Record { version, key: key.bytes, change }.push(out));
    }

    fn note_item(&mut self, key: Key, rule: usize, store: &mut Store) {
        let (version, items) = (self.stamp_key(key, key.hash, rule), &mut store.items);
        let record = |change| Record { version, key: key.bytes, change };
        let found = items.find_with_tags(key).filter(|(item, _)| {
            // It may be no more than a lease.
            if item.whole_bytes() == 0 && items.describe(item).stale {
                return false;
            }
            // A value on flash would have to be read first.
            self.has_room_for(if item.is_stub() { usize::MAX } else { item.value_bytes as usize })
        });
        let Some((item, tags)) = &found else {
            return self.push(1 << rule, |out| record(Change::Delete).push(out));
        };
        let Outcome { flags, deadline, stale, base64_key, .. } = items.describe(item);
        let (ttl, tags) = (Ttl::until(deadline, items.clock()), tags.as_bytes());
        let copy =
            Copy { value: b"", flags, ttl, tags, is_stale: stale, has_base64_key: base64_key };
        self.push(1 << rule, |out| {
            record(Change::Put(copy)).push_head(out, item.value_bytes);
            items.copy_value(item, out);
        });
    }

    /// One from the fleet is sent abroad by the node that took it.
    pub fn note_flush(&mut self, flush: Invalidation, travels: bool) {
        let (version, start) = (self.stamp(), self.log.records.len());
        self.versions.note_flush(flush, version);
        if travels {
            self.push(u32::MAX, |out| Record::keyless(version, Change::Flush(flush)).push(out));
            self.log
                .flushes
                .extend(Some(start..self.log.records.len()).filter(|it| !it.is_empty()));
        }
    }

    #[inline]
    fn stamp(&mut self) -> u64 {
        (self.clock, self.has_stamped) = (version::after(self.clock, self.shared.rank), true);
        self.clock
    }

    /// For a change under `copies`, which is remembered under `hash`.
    #[inline]
    fn stamp_key(&mut self, key: Key, hash: u64, rule: usize) -> u64 {
        if !self.has_caught_up {
            // It may lose to a write of the node's earlier run, so it first removes whatever is there.
            self.push(1 << rule, |out| {
                Record { version: 0, key: key.bytes, change: Change::Delete }.push(out)
            });
        }
        let version = self.stamp();
        self.versions.note(hash, version);
        version
    }

    #[inline]
    fn has_room_for(&self, value_bytes: usize) -> bool {
        let has_room = value_bytes < MESSAGE_BYTES_MAX
            && self.log.charge.backlog.bytes.load(Relaxed) + value_bytes <= self.room_bytes / 2;
        if !has_room {
            self.shared.values_withheld.fetch_add(1, Relaxed);
        }
        has_room
    }

    #[inline]
    fn push(&mut self, rules: u32, write: impl FnOnce(&mut Vec<u8>)) {
        let Log { records, charge, has_gaps, .. } = &mut self.log;
        *has_gaps |= charge.backlog.bytes.load(Relaxed) > self.room_bytes;
        if !*has_gaps {
            write(records);
            charge.raise_to(records.len() / CHARGE_STEP_BYTES * CHARGE_STEP_BYTES);
        }
        self.log.rules |= rules;
    }
}

#[inline]
fn ttl_of(expiry: Expiry, clock: Clock) -> Ttl {
    Ttl::until(clock.deadline(expiry), clock)
}

/// A delete with a token that has failed, or that only gives up a lease, says nothing about the data.
fn is_of_local_concern(delete: &Delete, outcome: &Outcome) -> bool {
    let only_had_lease =
        outcome.already_won && (outcome.value_bytes == 0 || delete.invalidate && outcome.stale);
    delete.cas.is_some() && (outcome.status != Status::Done || only_had_lease)
}
