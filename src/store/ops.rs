//! The rules of each operation: conditions, CAS, leases, staleness and counting.

use super::balance::{Patience, Starved};
use super::chain::Cursor;
use super::eviction::Miss;
use super::item::{self, Item, Meta, mark};
use super::reservation::Reservation;
use super::room::{Need, Room, STEPS_PER_TURN};
use super::state::{Key, Store};
use super::write::Value;
use crate::protocol::op::{Count, Delete, Get, Op, Outcome, Put, PutMode, Status};
use crate::protocol::time::{Expiry, RELATIVE_SECS_MAX};
use crate::protocol::{TAG_HASH_BYTES, Tags, item_fits, item_size};
use crate::stats::Counter;

/// A counter's digits must end within this much of its value.
const NUMBER_BYTES_MAX: usize = 256;

/// memcached calls other values non-numeric before it compares the CAS token.
const COUNTABLE_BYTES: std::ops::Range<u32> = 1..512 << 10;

/// An outcome, and the item whose value the reply may carry.
pub type Done = (Outcome, Option<Item>);

fn failed(status: Status) -> Result<Done, Need> {
    Ok((status.into(), None))
}

/// What a put, or a get that creates an item, gives it.
#[derive(Clone, Copy, Default)]
pub struct Content<'a> {
    pub value: &'a [u8],
    pub tags: &'a [u8],
    /// It is full, and holds the rest of the value.
    pub reservation: Option<&'a Reservation>,
}

impl Store {
    /// Runs one operation. With `can_wait`, a shard that is out of memory asks another for pages,
    /// and one that has much to evict does so over several calls.
    #[inline]
    pub fn execute(
        &mut self,
        key: Key,
        op: &Op,
        value: &[u8],
        can_wait: bool,
    ) -> Result<Done, Starved> {
        let patience = if can_wait { Patience::ForPages } else { Patience::None };
        self.execute_with(key, op, Content { value, ..Content::default() }, patience)
    }

    #[inline]
    pub fn execute_with(
        &mut self,
        key: Key,
        op: &Op,
        Content { value, tags, reservation }: Content,
        patience: Patience,
    ) -> Result<Done, Starved> {
        let (mut value, mut value_bytes) = (Value { tags, ..Value::of(value) }, value.len());
        if let Some(reservation) = reservation {
            assert!(reservation.unfilled.is_empty() && reservation.front_bytes == value_bytes);
            let item = self.item(reservation.pin.0);
            Cursor::over(&item).write(&mut self.arena, std::mem::take(&mut value.front));
            (value.reserved, value_bytes) = (Some(item.slot), item.value_bytes as usize);
        }
        loop {
            let old = self.find_live(key);
            let attempt = match op {
                Op::Get(get) => self.read(key, old, get, tags),
                Op::Put(put) => self.put(key, old, put, (value, value_bytes)),
                Op::Delete(delete) => self.delete(key, old, delete),
                Op::Count(count) => self.count(key, old, count),
                Op::Inspect => self.inspect(old),
                Op::Oversized { remove_old } => {
                    old.iter().filter(|_| *remove_old).for_each(|old| self.remove(old, key.hash));
                    self.tally.bump(Counter::StoreTooLarge);
                    failed(Status::TooLarge)
                }
            };
            let mut need = match attempt {
                Ok(done) => return Ok(done),
                Err(need) => need,
            };
            if matches!(op, Op::Put(put) if put.mode == PutMode::Set) {
                need.keep = None;
            }
            if !self.find_room(&need, patience)? {
                return Ok(self.give_up(key, op, value_bytes));
            }
        }
    }

    /// A place for the value of a put, which has yet to come. A refusal is the put's outcome.
    pub fn reserve(
        &mut self,
        (key, put): (Key, &Put),
        (value_bytes, tags): (usize, &[u8]),
        patience: Patience,
    ) -> Result<Result<Reservation, Outcome>, Starved> {
        loop {
            let need = match self.set_aside(key, self.meta_for(put), (value_bytes, tags)) {
                Ok(reservation) => return Ok(Ok(reservation)),
                Err(need) => need,
            };
            let needed = (put.mode != PutMode::Set).then(|| self.find_live(key)).flatten();
            if !self.find_room(&Need { keep: needed.map(|old| old.slot), ..need }, patience)? {
                return Ok(Err(self.give_up(key, &Op::Put(*put), value_bytes).0));
            }
        }
    }

    /// Returns whether there is room now.
    fn find_room(&mut self, need: &Need, patience: Patience) -> Result<bool, Starved> {
        if self.is_hopeless(need) {
            return Ok(false);
        }
        let can_wait = patience != Patience::None;
        match self.make_room(need, if can_wait { STEPS_PER_TURN } else { usize::MAX }) {
            Room::Made => Ok(true),
            Room::Unfinished => Err(Starved { donor: self.shard, awaits_loans: false }),
            Room::Lacking if can_wait => self.plead(need, patience).map_or(Ok(false), Err),
            Room::Lacking => Ok(false),
        }
    }

    /// A plain set, if there is room or the shard can make it. Otherwise [`Self::execute`] must
    /// take over.
    #[inline(always)]
    pub fn try_set(&mut self, key: Key, put: &Put, bytes: &[u8]) -> bool {
        let meta = self.meta_for(put);
        loop {
            let old = self.find_live(key);
            match self.write_inline(key, old.as_ref(), meta, Value::of(bytes)) {
                Ok(_) => break,
                Err(need)
                    if self.make_room(&Need { keep: None, ..need }, STEPS_PER_TURN)
                        == Room::Made => {}
                Err(_) => return false,
            }
        }
        self.tally.bump(Counter::TotalItems);
        self.tally.bump_for(item_size(key.bytes.len(), bytes.len(), put.flags), Counter::CmdSet);
        true
    }

    #[inline(always)]
    fn meta_for(&self, put: &Put) -> Meta {
        let deadline = self.clock.deadline(put.expiry);
        Meta { flags: put.flags, deadline, ..self.new_meta(put.new_cas, put.base64_key) }
    }

    /// A set or an invalidation takes the old item with it, since the client means it to be gone.
    #[cold]
    fn give_up(&mut self, key: Key, op: &Op, value_bytes: usize) -> Done {
        match (op, self.find_live(key)) {
            (Op::Put(Put { mode: PutMode::Set, .. }) | Op::Delete(_), Some(old)) => {
                self.remove(&old, key.hash)
            }
            (Op::Get(get), Some(old)) => {
                // A distant expiry needs a wider header. Expiring sooner is only forgetting.
                let touch = Some(Expiry::InSecs(RELATIVE_SECS_MAX));
                if let Ok(done) = self.read(key, Some(old), &Get { touch, ..*get }, b"") {
                    return done;
                }
            }
            _ => {}
        }
        if matches!(op, Op::Get(_)) {
            self.tally.bump(Counter::GetMisses);
            return (Status::NotFound.into(), None);
        }
        self.tally.bump_for(item_size(key.bytes.len(), value_bytes, 0), Counter::StoreNoMemory);
        (Outcome { value_bytes: value_bytes as u32, ..Status::OutOfMemory.into() }, None)
    }

    #[inline]
    pub fn describe(&self, item: &Item) -> Outcome {
        let has = |bit| item.meta.marks & bit != 0;
        Outcome {
            flags: item.meta.flags,
            value_bytes: item.value_bytes,
            cas: self.cas(item),
            deadline: item.meta.deadline,
            idle_secs: item::idle_secs(self.arena.bytes(item.slot), self.clock.secs),
            fetched: has(mark::FETCHED),
            stale: has(mark::STALE),
            already_won: has(mark::WON),
            base64_key: has(mark::BASE64_KEY),
            ..Outcome::default()
        }
    }

    pub(super) fn describe_fully(&self, item: &Item) -> Outcome {
        let size_class = self.tally.limits.of(item.size()) as u8;
        Outcome { size_class, stored_bytes: item.stored_bytes() as u32, ..self.describe(item) }
    }

    pub fn peek(&mut self, key: Key) -> Option<Outcome> {
        self.find_live(key).map(|item| self.describe_fully(&item))
    }

    fn inspect(&mut self, old: Option<Item>) -> Result<Done, Need> {
        self.tally.bump(Counter::CmdMeta);
        let Some(item) = old else { return failed(Status::NotFound) };
        let number = (self.tags_of(&item).len() / TAG_HASH_BYTES) as u64;
        Ok((Outcome { number, ..self.describe_fully(&item) }, None))
    }

    #[inline]
    fn read(&mut self, key: Key, old: Option<Item>, get: &Get, tags: &[u8]) -> Result<Done, Need> {
        let (item, outcome) = match (old, get.create) {
            (Some(found), _) => {
                let mut outcome = self.describe(&found);
                let item = match get.touch.map(|expiry| self.clock.deadline(expiry)) {
                    Some(deadline) => self.amend(key, found, Meta { deadline, ..found.meta })?,
                    None => found,
                };
                let judged = if get.recache_after_touch { item } else { found }.meta.deadline;
                let window = get.recache.filter(|&window| window != Default::default());
                let is_due = window.is_some_and(|window| judged < self.clock.deadline(window));
                outcome.won = get.leases && !outcome.already_won && (outcome.stale || is_due);
                (item, outcome)
            }
            (None, Some(expiry)) => {
                let deadline = self.clock.deadline(expiry);
                let meta = Meta { deadline, ..self.new_meta(get.new_cas, get.base64_key) };
                self.note_miss(key.hash, Miss::Creation);
                let item = self.write(key, None, meta, Value { tags, ..Value::default() })?;
                self.tally.bump(Counter::TotalItems);
                let outcome =
                    Outcome { status: Status::Created, won: true, ..self.describe(&item) };
                (item, Outcome { deadline: Default::default(), ..outcome })
            }
            (None, None) => {
                self.note_miss(key.hash, Miss::Read);
                let touches = get.touch.is_some() && !get.leases;
                self.tally.bump(if touches { Counter::TouchMisses } else { Counter::GetMisses });
                return failed(Status::NotFound);
            }
        };
        if outcome.won {
            *self.marks_mut(item.slot) |= mark::WON;
        }
        if !get.unobserved {
            self.note_use(&item, key.hash, mark::FETCHED);
        }
        self.tally.bump_for(
            item.size(),
            if get.touch.is_some() { Counter::TouchHits } else { Counter::GetHits },
        );
        Ok((outcome, Some(item)))
    }

    #[inline]
    fn put(
        &mut self,
        key: Key,
        old: Option<Item>,
        put: &Put,
        (value, new_bytes): (Value, usize),
    ) -> Result<Done, Need> {
        let mut meta = self.meta_for(put);
        let joined_tags;
        let mut value = value;
        value.needs_old = put.mode != PutMode::Set;
        if value.needs_old && old.is_none() {
            self.note_miss(key.hash, Miss::Write);
        }
        let refusal = match (put.mode, &old) {
            (PutMode::Set, _) | (PutMode::Add, None) | (PutMode::Replace, Some(_)) => None,
            (PutMode::Append | PutMode::Prepend, None) if put.create => None,
            (_, None) => Some(Status::NotFound),
            (PutMode::Add, Some(old)) => {
                self.note_use(old, key.hash, 0);
                Some(Status::NotStored)
            }
            (PutMode::Swap, Some(old)) if put.cas != 0 && put.cas == self.cas(old) => None,
            (PutMode::Swap, Some(old))
                if put.older_cas_is_stale && (1..self.cas(old)).contains(&put.cas) =>
            {
                meta.deadline = old.meta.deadline;
                meta.marks |= mark::STALE | old.meta.marks & mark::WON;
                None
            }
            (PutMode::Swap, Some(_)) => Some(Status::CasMismatch),
            (_, Some(old)) if put.cas != 0 && put.cas != self.cas(old) => Some(Status::CasMismatch),
            (mode, Some(old)) => {
                (meta.flags, meta.deadline) = (old.meta.flags, old.meta.deadline);
                meta.marks |= old.meta.marks & mark::BASE64_KEY;
                value.keeps_old = true;
                if mode == PutMode::Append {
                    (value.front, value.back, value.is_appended) = (b"", value.front, true);
                }
                let value_bytes = old.value_bytes as usize + new_bytes;
                let bytes_max = self.settings.item_bytes_max;
                joined_tags = self.copy_tags(old).with(value.tags);
                value.tags = joined_tags.as_ref().map_or(b"", Tags::as_bytes);
                (joined_tags.is_none()
                    || !item_fits(key.bytes.len(), value_bytes, meta.flags, bytes_max))
                .then_some(Status::NotStored)
            }
        };
        let outcome = match refusal {
            Some(status) => Outcome { value_bytes: new_bytes as u32, ..status.into() },
            None => {
                let item = self.write(key, old.as_ref(), meta, value)?;
                self.tally.bump(Counter::TotalItems);
                Outcome {
                    cas: self.cas(&item),
                    value_bytes: item.value_bytes,
                    flags: meta.flags,
                    ..Outcome::default()
                }
            }
        };
        self.tally.bump_for(item_size(key.bytes.len(), new_bytes, put.flags), Counter::CmdSet);
        match (put.mode, old) {
            (PutMode::Swap, None) => self.tally.bump(Counter::CasMisses),
            (PutMode::Swap, Some(old)) if outcome.succeeded() => {
                self.tally.bump_for(old.size(), Counter::CasHits)
            }
            (PutMode::Swap, Some(old)) => self.tally.bump_for(old.size(), Counter::CasBadval),
            _ => {}
        }
        Ok((outcome, None))
    }

    fn delete(&mut self, key: Key, old: Option<Item>, delete: &Delete) -> Result<Done, Need> {
        let Some(old) = old.filter(|old| delete.cas.is_none_or(|cas| cas == self.cas(old))) else {
            if let (None, Some(policy)) = (old, self.eviction.adaptive()) {
                policy.forget(key.hash);
            }
            self.tally.bump(Counter::DeleteMisses);
            return failed(if old.is_some() { Status::CasMismatch } else { Status::NotFound });
        };
        let mut meta = self.new_meta(delete.new_cas, delete.base64_key);
        let deadline = delete.expiry.map(|expiry| self.clock.deadline(expiry));
        if delete.invalidate {
            meta.marks |= mark::STALE;
        }
        if let Some(flags) = delete.empty_with_flags {
            (meta.flags, meta.deadline) = (flags, deadline.unwrap_or_default());
            let tags = self.copy_tags(&old);
            self.write(key, Some(&old), meta, Value { tags: tags.as_bytes(), ..Value::default() })?;
            self.tally.bump(Counter::TotalItems);
        } else if delete.invalidate {
            meta.marks = (old.meta.marks | mark::STALE) & !mark::WON;
            (meta.flags, meta.deadline) = (old.meta.flags, deadline.unwrap_or(old.meta.deadline));
            self.amend(key, old, meta)?;
        } else {
            self.remove(&old, key.hash);
        }
        if !delete.invalidate {
            self.tally.bump_for(old.size(), Counter::DeleteHits);
        }
        Ok((
            Outcome { value_bytes: old.value_bytes, flags: old.meta.flags, ..Outcome::default() },
            None,
        ))
    }

    fn count(&mut self, key: Key, old: Option<Item>, count: &Count) -> Result<Done, Need> {
        let (hit, miss) = match count.decrement {
            true => (Counter::DecrHits, Counter::DecrMisses),
            false => (Counter::IncrHits, Counter::IncrMisses),
        };
        let mut meta = self.new_meta(count.new_cas, count.base64_key);
        let mut outcome = Outcome::default();
        if old.is_none() {
            self.note_miss(key.hash, count.create.map_or(Miss::Read, |_| Miss::Creation));
        }
        match (&old, count.create) {
            (Some(old), _) if !COUNTABLE_BYTES.contains(&old.value_bytes) => {
                return failed(Status::NotANumber);
            }
            (Some(old), _) if count.cas != 0 && count.cas != self.cas(old) => {
                return failed(Status::CasMismatch);
            }
            (Some(old), _) => {
                let Some(number) = self.number_in(old) else { return failed(Status::NotANumber) };
                outcome.number = match count.decrement {
                    true => number.saturating_sub(count.delta),
                    false => number.wrapping_add(count.delta),
                };
                outcome.deadline = old.meta.deadline;
                meta.flags = old.meta.flags;
                meta.deadline = count.touch.map_or(old.meta.deadline, |to| self.clock.deadline(to));
            }
            (None, Some(expiry)) => {
                (outcome.status, outcome.number) = (Status::Created, count.initial);
                meta.deadline = self.clock.deadline(expiry);
            }
            (None, None) => {
                self.tally.bump(miss);
                return failed(Status::NotFound);
            }
        }
        let mut buffer = itoa::Buffer::new();
        let tags = old.map(|old| self.copy_tags(&old)).unwrap_or_default();
        let mut value =
            Value { tags: tags.as_bytes(), ..Value::of(buffer.format(outcome.number).as_bytes()) };
        if let Some(old) = &old {
            // As in memcached, a number that fits is the same item padded, and a longer one is new.
            let padding = (old.value_bytes as usize).checked_sub(value.front.len());
            meta.marks |= old.meta.marks & if padding.is_some() { !0 } else { mark::BASE64_KEY };
            (value.spaces, value.needs_old) = (padding.unwrap_or(0), true);
        }
        let item = self.write(key, old.as_ref(), meta, value)?;
        if old.is_some() {
            self.tally.bump_for(item.size(), hit);
        }
        if old.is_none_or(|old| old.value_bytes < item.value_bytes) {
            self.tally.bump(Counter::TotalItems);
        }
        Ok((Outcome { cas: self.cas(&item), value_bytes: item.value_bytes, ..outcome }, None))
    }

    fn number_in(&self, item: &Item) -> Option<u64> {
        let mut text = [0; NUMBER_BYTES_MAX];
        let (mut cursor, mut at) = (Cursor::over(item), 0);
        while at < text.len()
            && let Some((slot, range)) = cursor.advance(&self.arena, text.len() - at)
        {
            text[at..at + range.len()].copy_from_slice(&self.arena.bytes(slot)[range.clone()]);
            at += range.len();
        }
        parse_like_strtoull(&text)
    }
}

/// Takes what memcached takes: space around the digits, anything after that, and a sign.
fn parse_like_strtoull(text: &[u8]) -> Option<u64> {
    let is_space = |byte: &u8| matches!(byte, b' ' | b'\t'..=b'\r');
    let text = &text[text.iter().position(|byte| !is_space(byte))?..];
    let word = &text[..text.iter().position(|byte| is_space(byte) || *byte == 0)?];
    let (digits, is_negative) = match word {
        [b'-', digits @ ..] if digits.first() != Some(&b'+') => (digits, true),
        digits => (digits, false),
    };
    let number: u64 = str::from_utf8(digits).ok()?.parse().ok()?;
    match is_negative {
        true => Some(number.wrapping_neg()).filter(|&wrapped| wrapped <= i64::MAX as u64),
        false => Some(number),
    }
}
