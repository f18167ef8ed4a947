//! Items out of a shard and into one, in terms that do not depend on the arena's layout.
//!
//! An export ranks items by their last use. An import takes the latest first and evicts nothing, so
//! whatever does not fit is what LRU would have evicted. With flash, it first moves values down.

use super::arena::{Arena, Slot};
use super::balance::Balance;
use super::chain::Cursor;
use super::descent::has_values_to_spare;
use super::eviction::Eviction;
use super::item::{self, HEADER_BYTES, Item, Meta, Stub, mark};
use super::items::Items;
use super::key::Key;
use super::reclaim::Reclaimer;
use super::room::{Need, draw_page, give_page_to_entry, resize_index_after_insert};
use super::write::{Value, lay_out};
use crate::flash::record_bytes;
use crate::protocol::time::{Deadline, Expiry};
use crate::protocol::{TAG_HASH_BYTES, TAGS_MAX, item_fits};
use crate::stats::Counter;

/// Rank 0 was used last.
pub const RANKS: usize = 16;

/// An item without its value.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct Record<'a> {
    pub key: &'a [u8],
    pub tenant: &'a [u8],
    pub tags: &'a [u8],
    /// Of a stub, only those in memory.
    pub value_bytes: u32,
    pub stub: Option<Stub>,
    pub flags: u32,
    /// `None` never expires.
    pub ttl_secs: Option<u32>,
    pub idle_secs: u32,
    /// The number of the write, from which the CAS token follows.
    pub serial: u64,
    /// Replaces that token, unless 0.
    pub chosen_cas: u64,
    /// From 0 to 3.
    pub uses: u8,
    /// It was read more than once.
    pub is_proven: bool,
    pub is_fetched: bool,
    pub is_stale: bool,
    pub is_leased: bool,
    pub has_base64_key: bool,
}

/// An exported value.
pub struct Pieces<'a>(&'a Arena, Cursor);

impl<'a> Iterator for Pieces<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let (slot, range) = self.1.advance(self.0, usize::MAX)?;
        Some(&self.0.bytes(slot)[range])
    }
}

/// An imported item that awaits its value: all of it by [`Import::fill`], or [`Import::abandon`].
#[must_use]
pub struct Unfilled {
    item: Item,
    hash: u64,
    cursor: Cursor,
}

/// Why a record was left out.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Refusal {
    Expired,
    TooLarge,
    NoRoom,
    /// Its value was on flash, which no longer has it.
    FlashIsGone,
    /// Its tenant is unknown, its tags are malformed, or its key is there already.
    Unusable,
}

pub struct Export<'a> {
    pub(super) items: &'a Items,
}

impl Export<'_> {
    /// Above that of every write so far.
    pub fn next_serial(&self) -> u64 {
        self.items.validity.next_serial()
    }

    pub fn token_base(&self) -> u64 {
        self.items.settings.token_base
    }

    /// The seconds until a delayed flush.
    pub fn flush_delay_secs(&self) -> Option<u32> {
        self.secs_until(self.items.validity.delayed_flush())
    }

    fn secs_until(&self, deadline: Deadline) -> Option<u32> {
        self.items.clock().ttl(deadline).try_into().ok()
    }

    /// Visits every live item with its rank, in the same way each time.
    pub fn try_for_each<E>(
        &self,
        mut visit: impl FnMut(usize, &Record, Pieces) -> Result<(), E>,
    ) -> Result<(), E> {
        let pieces = |item: &Item| Pieces(&self.items.arena, Cursor::over(item));
        match &self.items.eviction {
            Eviction::Lru(lru) => {
                for (place, slot) in lru.newest_first(&self.items.arena).enumerate() {
                    let Some((item, mut record)) = self.record_at(slot) else { continue };
                    let rank = place * RANKS / self.items.index.len();
                    record.uses = u8::from(record.is_fetched && rank < RANKS / 2);
                    visit(rank, &record, pieces(&item))?;
                }
            }
            Eviction::Adaptive(policy) => {
                let rank_of = policy.by_recency(RANKS as u64);
                let slots = |&page| self.items.arena.run(Slot::new(page, 0), u16::MAX);
                for slot in self.items.arena.item_pages().iter().flat_map(slots) {
                    let Some((item, record)) = self.record_at(slot) else { continue };
                    visit(rank_of(&self.items.arena, slot), &record, pieces(&item))?;
                }
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn record_at(&self, slot: Slot) -> Option<(Item, Record<'_>)> {
        let item = self.items.arena.is_in_use(slot).then(|| self.items.item(slot))?;
        let has = |bit| item.meta.marks & bit != 0;
        if self.items.is_dead(&item) || has(mark::PINNED) && self.items.pins.is_orphan(slot) {
            return None;
        }
        let bytes = self.items.arena.bytes(slot);
        let record = Record {
            key: self.items.key_of(slot),
            tenant: self.items.tenant().as_bytes(),
            tags: self.items.tags_of(&item),
            value_bytes: item.value_bytes,
            stub: item.is_stub().then(|| self.items.stub(&item)),
            flags: item.meta.flags,
            ttl_secs: self.secs_until(item.meta.deadline),
            idle_secs: item::idle_secs(bytes, self.items.validity.now()),
            serial: item.meta.serial,
            chosen_cas: item.meta.own_cas,
            uses: item.meta.marks & mark::USES,
            is_proven: has(mark::FETCHED) && has(mark::AGAIN),
            is_fetched: has(mark::FETCHED),
            is_stale: has(mark::STALE),
            is_leased: has(mark::WON),
            has_base64_key: has(mark::BASE64_KEY),
        };
        Some((item, record))
    }
}

impl Record<'_> {
    fn marks(&self) -> u8 {
        let bit = |is_set: bool, bit: u8| if is_set { bit } else { 0 };
        self.uses & mark::USES
            | bit(self.is_fetched, mark::FETCHED)
            | bit(self.is_fetched && self.is_proven, mark::AGAIN)
            | bit(self.is_stale, mark::STALE)
            | bit(self.is_leased, mark::WON)
            | bit(self.has_base64_key, mark::BASE64_KEY)
    }
}

/// Only for a shard that has served nothing.
pub struct Import<'a> {
    pub(super) items: &'a mut Items,
    pub(super) balance: &'a mut Balance,
    pub(super) reclaimer: &'a mut Reclaimer,
}

impl Import<'_> {
    /// Every record's serial must be below `next_serial`. The index is sized for `items` at once,
    /// since growing in steps could overshoot and take memory that the items need.
    pub fn start(&mut self, next_serial: u64, items: usize) {
        self.items.validity.raise_next_serial(next_serial);
        let pages = self.items.index.pages_for(items);
        while self.items.arena.spare.len() < pages && draw_page(self.items) {}
        if items > 0 && self.items.arena.spare.len() >= pages {
            self.items.index.presize(items, &mut self.items.arena.spare);
        }
    }

    /// The item comes before all earlier imports in the eviction order.
    #[inline]
    pub fn insert(&mut self, record: &Record) -> Result<Unfilled, Refusal> {
        let items = &mut *self.items;
        let (now, value_bytes) = (items.validity.now(), record.value_bytes as usize);
        let key = Key { bytes: record.key, hash: items.hash(record.key) };
        items.index.prefetch(key.hash);
        if record.ttl_secs == Some(0) {
            return Err(Refusal::Expired);
        }
        let whole_bytes = value_bytes + record.stub.map_or(0, |stub| stub.flash_bytes as usize);
        if !item_fits(key.bytes.len(), whole_bytes, record.flags, items.settings.item_bytes_max) {
            return Err(Refusal::TooLarge);
        }
        if !record.tags.len().is_multiple_of(TAG_HASH_BYTES)
            || record.tags.len() > TAGS_MAX * TAG_HASH_BYTES
        {
            return Err(Refusal::Unusable);
        }
        let meta = Meta {
            marks: record.marks(),
            flags: record.flags,
            deadline: items
                .validity
                .clock()
                .deadline(record.ttl_secs.map_or(Expiry::Never, Expiry::InSecs)),
            serial: record.serial,
            own_cas: record.chosen_cas,
            tag_count: (record.tags.len() / TAG_HASH_BYTES) as u8,
        };
        let plan =
            Value { stub: record.stub, ..Value::default() }.plan(items, key, &meta, value_bytes);
        let need = Need { plan: Some(plan), entry: true, keep: None };
        if items.tier.is_some() {
            move_down_for(items, self.reclaimer, &need, record.stub.is_some());
        }
        if !draw_room(items, &need) {
            return Err(Refusal::NoRoom);
        }
        let is_known = items.index.find(key.hash, |slot| items.key_of(slot) == key.bytes).is_some();
        if is_known {
            return Err(Refusal::Unusable);
        }
        if let Some(Stub { place, flash_bytes, .. }) = record.stub {
            let bytes = record_bytes(key.bytes.len(), flash_bytes as usize);
            items
                .tier
                .as_mut()
                .and_then(|tier| tier.log.inherit(place, bytes).then_some(()))
                .ok_or(Refusal::FlashIsGone)?;
        }

        let slot = items.arena.allocate(plan.head);
        let item =
            lay_out(items, (slot, &plan), key, (&meta, record.stub), (value_bytes, record.tags));
        item::set_idle(items.arena.bytes_mut(slot, 0..HEADER_BYTES), record.idle_secs, now);
        items.tally.bump(Counter::TotalItems);
        items.note_added(&item);
        items.index.insert(key.hash, slot);
        let shard_bytes = items.shard_bytes();
        items.eviction.imported(&mut items.arena, &item, shard_bytes);
        resize_index_after_insert(items);
        Ok(Unfilled { item, hash: key.hash, cursor: Cursor::over(&item) })
    }

    #[inline]
    pub fn fill(&mut self, unfilled: &mut Unfilled, piece: &[u8]) {
        unfilled.cursor.write(&mut self.items.arena, piece);
    }

    pub fn abandon(&mut self, unfilled: Unfilled) {
        self.items.remove(&unfilled.item, unfilled.hash);
    }

    pub fn finish(&mut self, flush_delay_secs: Option<u32>) {
        if let Some(secs) = flush_delay_secs {
            self.items.flush(Some(self.items.clock().deadline(Expiry::InSecs(secs))));
        }
        self.balance.publish_lendable(self.items);
    }
}

/// It also keeps the shard within its share, since one that lags must still find pages. If flash
/// is full, a value may be dropped for a stub, as its memory holds many of those.
fn move_down_for(items: &mut Items, reclaimer: &mut Reclaimer, need: &Need, is_stub: bool) {
    let evicts = items.settings.evicts;
    items.settings.evicts &= is_stub && has_values_to_spare(items);
    while items.held_pages() * items.pool.geometry.page_bytes > items.shard_bytes() {
        match items.arena.spare.pop() {
            Some(page) => items.pool.give_back(items.shard, page),
            None if reclaimer.free_something(items, &mut 0) => {}
            None => break,
        }
    }
    reclaimer.make_room(items, need, usize::MAX);
    items.settings.evicts = evicts;
}

/// Takes pages from the pool only. What a failure has drawn goes back for the other shards.
#[inline]
fn draw_room(items: &mut Items, need: &Need) -> bool {
    while !need.is_met(items) {
        if !give_page_to_entry(items) && !draw_page(items) {
            items.arena.spare.drain(..).for_each(|page| items.pool.give_back(items.shard, page));
            return false;
        }
    }
    true
}
