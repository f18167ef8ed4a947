//! The rules of each operation: conditions, CAS, leases, staleness and counting.

use super::ascent::start_joining;
use super::chain::Cursor;
use super::eviction::Miss;
use super::item::{Item, Meta, mark};
use super::items::Items;
use super::key::Key;
use super::number::{NO_DIGIT, NUMBER_BYTES_MAX, parse_like_strtoull};
use super::room::Need;
use super::write::{Value, amend};
use crate::protocol::op::{Count, Delete, Get, Op, Outcome, Put, PutMode, Status};
use crate::protocol::time::{Expiry, RELATIVE_SECS_MAX};
use crate::protocol::{TAG_HASH_BYTES, Tags, item_fits, item_size};
use crate::stats::Counter;

/// memcached calls other values non-numeric before it compares the CAS token.
const COUNTABLE_BYTES: std::ops::Range<u32> = 1..512 << 10;

/// An outcome, and the item whose value the reply may carry.
pub type Done = (Outcome, Option<Item>);

fn failed(status: Status) -> Result<Done, Need> {
    Ok((status.into(), None))
}

/// One attempt at an operation on a key.
pub struct Operation<'a> {
    items: &'a mut Items,
    key: Key<'a>,
}

impl<'a> Operation<'a> {
    #[inline(always)]
    pub fn on(items: &'a mut Items, key: Key<'a>) -> Self {
        Self { items, key }
    }

    /// `value_bytes` includes what is reserved.
    #[inline(always)]
    pub fn run(self, op: &Op, value: Value, value_bytes: usize) -> Result<Done, Need> {
        let old = self.items.find_live(self.key);
        match op {
            Op::Get(get) => self.read(old, get, value.tags),
            Op::Put(put) => self.put(old, put, (value, value_bytes)),
            Op::Delete(delete) => self.delete(old, delete),
            Op::Count(count) => self.count(old, count),
            Op::Inspect => self.inspect(old),
            Op::Oversized { remove_old } => {
                if let Some(old) = old.filter(|_| *remove_old) {
                    self.items.remove(&old, self.key.hash);
                }
                self.items.tally.bump(Counter::StoreTooLarge);
                failed(Status::TooLarge)
            }
        }
    }

    /// A set or an invalidation takes the old item with it, since the client means it to be gone.
    #[cold]
    pub fn give_up(self, op: &Op, value_bytes: usize) -> Done {
        let Self { items, key } = self;
        match (op, items.find_live(key)) {
            (Op::Put(Put { mode: PutMode::Set, .. }) | Op::Delete(_), Some(old)) => {
                items.remove(&old, key.hash)
            }
            (Op::Get(get), Some(old)) => {
                // A distant expiry needs a wider header. Expiring sooner is only forgetting.
                let touch = Some(Expiry::InSecs(RELATIVE_SECS_MAX));
                let get = Get { touch, ..*get };
                if let Ok(done) = Operation::on(items, key).read(Some(old), &get, b"") {
                    return done;
                }
            }
            _ => {}
        }
        if matches!(op, Op::Get(_)) {
            items.tally.bump(Counter::GetMisses);
            return (Status::NotFound.into(), None);
        }
        items.tally.bump_for(item_size(key.bytes.len(), value_bytes, 0), Counter::StoreNoMemory);
        (Outcome { value_bytes: value_bytes as u32, ..Status::OutOfMemory.into() }, None)
    }

    fn inspect(self, old: Option<Item>) -> Result<Done, Need> {
        self.items.tally.bump(Counter::CmdMeta);
        let Some(item) = old else { return failed(Status::NotFound) };
        let number = (self.items.tags_of(&item).len() / TAG_HASH_BYTES) as u64;
        Ok((Outcome { number, ..self.items.describe_fully(&item) }, None))
    }

    #[inline]
    fn read(self, old: Option<Item>, get: &Get, tags: &[u8]) -> Result<Done, Need> {
        let Self { items, key } = self;
        let (item, outcome) = match (old, get.create) {
            (Some(found), _) => {
                let mut outcome = items.describe(&found);
                let item = match get.touch.map(|expiry| items.clock().deadline(expiry)) {
                    Some(deadline) => amend(items, key, found, Meta { deadline, ..found.meta })?,
                    None => found,
                };
                let judged = if get.recache_after_touch { item } else { found }.meta.deadline;
                let window = get.recache.filter(|&window| window != Default::default());
                let is_due = window.is_some_and(|window| judged < items.clock().deadline(window));
                outcome.won = get.leases && !outcome.already_won && (outcome.stale || is_due);
                (item, outcome)
            }
            (None, Some(expiry)) => {
                let deadline = items.clock().deadline(expiry);
                let meta =
                    Meta { deadline, ..items.validity.new_meta(get.new_cas, get.base64_key) };
                items.note_miss(key.hash, Miss::Creation);
                let value = Value { tags, ..Value::default() };
                let item = value.write(items, key, None, meta)?;
                items.tally.bump(Counter::TotalItems);
                let outcome =
                    Outcome { status: Status::Created, won: true, ..items.describe(&item) };
                (item, Outcome { deadline: Default::default(), ..outcome })
            }
            (None, None) => {
                items.note_miss(key.hash, Miss::Read);
                let touches = get.touch.is_some() && !get.leases;
                items.tally.bump(if touches { Counter::TouchMisses } else { Counter::GetMisses });
                return failed(Status::NotFound);
            }
        };
        if outcome.won {
            *items.marks_mut(item.slot) |= mark::WON;
        }
        if !get.unobserved {
            items.note_use(&item, key.hash, mark::FETCHED);
        }
        items.tally.bump_for(
            item.size(),
            if get.touch.is_some() { Counter::TouchHits } else { Counter::GetHits },
        );
        Ok((outcome, Some(item)))
    }

    #[inline]
    fn put(
        self,
        old: Option<Item>,
        put: &Put,
        (mut value, new_bytes): (Value, usize),
    ) -> Result<Done, Need> {
        let Self { items, key } = self;
        let mut meta = items.validity.meta_for(put);
        let joined_tags;
        value.needs_old = put.mode != PutMode::Set;
        if value.needs_old && old.is_none() {
            items.note_miss(key.hash, Miss::Write);
        }
        let refusal = match (put.mode, &old) {
            (PutMode::Set, _) | (PutMode::Add, None) | (PutMode::Replace, Some(_)) => None,
            (PutMode::Append | PutMode::Prepend, None) if put.create => None,
            (_, None) => Some(Status::NotFound),
            (PutMode::Add, Some(old)) => {
                items.note_use(old, key.hash, 0);
                Some(Status::NotStored)
            }
            (PutMode::Swap, Some(old)) if put.cas != 0 && put.cas == items.cas(old) => None,
            (PutMode::Swap, Some(old))
                if put.older_cas_is_stale && (1..items.cas(old)).contains(&put.cas) =>
            {
                meta.deadline = old.meta.deadline;
                meta.marks |= mark::STALE | old.meta.marks & mark::WON;
                None
            }
            (PutMode::Swap, Some(_)) => Some(Status::CasMismatch),
            (_, Some(old)) if put.cas != 0 && put.cas != items.cas(old) => {
                Some(Status::CasMismatch)
            }
            (mode, Some(old)) => {
                (meta.flags, meta.deadline) = (old.meta.flags, old.meta.deadline);
                meta.marks |= old.meta.marks & mark::BASE64_KEY;
                value.keeps_old = true;
                if mode == PutMode::Append {
                    (value.front, value.back, value.is_appended) = (b"", value.front, true);
                }
                let value_bytes = old.whole_bytes() as usize + new_bytes;
                let bytes_max = items.settings.item_bytes_max;
                joined_tags = items.copy_tags(old).with(value.tags);
                value.tags = joined_tags.as_ref().map_or(b"", Tags::as_bytes);
                (joined_tags.is_none()
                    || !item_fits(key.bytes.len(), value_bytes, meta.flags, bytes_max))
                .then_some(Status::NotStored)
            }
        };
        let outcome = match refusal {
            Some(status) => Outcome { value_bytes: new_bytes as u32, ..status.into() },
            None => {
                let item = value.write(items, key, old.as_ref(), meta)?;
                items.tally.bump(Counter::TotalItems);
                if item.is_stub() {
                    start_joining(items, key, &item);
                }
                Outcome {
                    cas: items.cas(&item),
                    value_bytes: item.whole_bytes(),
                    flags: meta.flags,
                    ..Outcome::default()
                }
            }
        };
        items.tally.bump_for(item_size(key.bytes.len(), new_bytes, put.flags), Counter::CmdSet);
        match (put.mode, old) {
            (PutMode::Swap, None) => items.tally.bump(Counter::CasMisses),
            (PutMode::Swap, Some(old)) if outcome.succeeded() => {
                items.tally.bump_for(old.size(), Counter::CasHits)
            }
            (PutMode::Swap, Some(old)) => items.tally.bump_for(old.size(), Counter::CasBadval),
            _ => {}
        }
        Ok((outcome, None))
    }

    fn delete(self, old: Option<Item>, delete: &Delete) -> Result<Done, Need> {
        let Self { items, key } = self;
        let Some(old) = old.filter(|old| delete.cas.is_none_or(|cas| cas == items.cas(old))) else {
            if let (None, Some(policy)) = (old, items.eviction.adaptive()) {
                policy.forget(key.hash);
            }
            items.tally.bump(Counter::DeleteMisses);
            return failed(if old.is_some() { Status::CasMismatch } else { Status::NotFound });
        };
        let mut meta = items.validity.new_meta(delete.new_cas, delete.base64_key);
        let deadline = delete.expiry.map(|expiry| items.clock().deadline(expiry));
        if delete.invalidate {
            meta.marks |= mark::STALE;
        }
        if let Some(flags) = delete.empty_with_flags {
            (meta.flags, meta.deadline) = (flags, deadline.unwrap_or_default());
            let tags = items.copy_tags(&old);
            let value = Value { tags: tags.as_bytes(), ..Value::default() };
            value.write(items, key, Some(&old), meta)?;
            items.tally.bump(Counter::TotalItems);
        } else if delete.invalidate {
            meta.marks = (old.meta.marks | mark::STALE) & !mark::WON;
            (meta.flags, meta.deadline) = (old.meta.flags, deadline.unwrap_or(old.meta.deadline));
            amend(items, key, old, meta)?;
        } else {
            items.remove(&old, key.hash);
        }
        if !delete.invalidate {
            items.tally.bump_for(old.size(), Counter::DeleteHits);
        }
        Ok((
            Outcome {
                value_bytes: old.whole_bytes(),
                flags: old.meta.flags,
                stale: old.meta.marks & mark::STALE != 0,
                already_won: old.meta.marks & mark::WON != 0,
                ..Outcome::default()
            },
            None,
        ))
    }

    fn count(self, old: Option<Item>, count: &Count) -> Result<Done, Need> {
        let Self { items, key } = self;
        let (hit, miss) = match count.decrement {
            true => (Counter::DecrHits, Counter::DecrMisses),
            false => (Counter::IncrHits, Counter::IncrMisses),
        };
        let mut meta = items.validity.new_meta(count.new_cas, count.base64_key);
        let mut outcome = Outcome::default();
        if old.is_none() {
            items.note_miss(key.hash, count.create.map_or(Miss::Read, |_| Miss::Creation));
        }
        match (&old, count.create) {
            (Some(old), _) if !COUNTABLE_BYTES.contains(&old.whole_bytes()) => {
                return failed(Status::NotANumber);
            }
            (Some(old), _) if count.cas != 0 && count.cas != items.cas(old) => {
                return failed(Status::CasMismatch);
            }
            (Some(old), _) => {
                let Some(number) = number_in(items, old) else { return failed(Status::NotANumber) };
                outcome.number = match count.decrement {
                    true => number.saturating_sub(count.delta),
                    false => number.wrapping_add(count.delta),
                };
                outcome.deadline = old.meta.deadline;
                meta.flags = old.meta.flags;
                meta.deadline =
                    count.touch.map_or(old.meta.deadline, |to| items.clock().deadline(to));
            }
            (None, Some(expiry)) => {
                (outcome.status, outcome.number) = (Status::Created, count.initial);
                meta.deadline = items.clock().deadline(expiry);
            }
            (None, None) => {
                items.tally.bump(miss);
                return failed(Status::NotFound);
            }
        }
        let mut buffer = itoa::Buffer::new();
        let tags = old.map(|old| items.copy_tags(&old)).unwrap_or_default();
        let mut value =
            Value { tags: tags.as_bytes(), ..Value::of(buffer.format(outcome.number).as_bytes()) };
        if let Some(old) = &old {
            // As in memcached, a number that fits is the same item padded, and a longer one is new.
            let padding = (old.whole_bytes() as usize).checked_sub(value.front.len());
            meta.marks |= old.meta.marks & if padding.is_some() { !0 } else { mark::BASE64_KEY };
            (value.spaces, value.needs_old) = (padding.unwrap_or(0), true);
        }
        let item = value.write(items, key, old.as_ref(), meta)?;
        if old.is_some() {
            items.tally.bump_for(item.size(), hit);
        }
        if old.is_none_or(|old| old.whole_bytes() < item.whole_bytes()) {
            items.tally.bump(Counter::TotalItems);
        }
        Ok((Outcome { cas: items.cas(&item), value_bytes: item.whole_bytes(), ..outcome }, None))
    }
}

fn number_in(items: &Items, item: &Item) -> Option<u64> {
    let mut text = [0; NUMBER_BYTES_MAX];
    Cursor::over(item).read(&items.arena, &mut text);
    if item.is_stub()
        && let Some(first_far) = text.get_mut(items.stub(item).front_bytes as usize)
    {
        *first_far = NO_DIGIT;
    }
    parse_like_strtoull(&text)
}
