//! Items out of a shard and into one, in terms that do not depend on the arena's layout.
//!
//! An export ranks items by their last use. An import takes the latest first and evicts nothing, so
//! whatever does not fit is what LRU would have evicted.

use super::arena::{Arena, Slot};
use super::chain::{self, Cursor};
use super::eviction::Eviction;
use super::item::{self, HEADER_BYTES, Item, Meta, mark};
use super::room::Need;
use super::state::{Key, Store};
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
    pub value_bytes: u32,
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

/// An imported item that awaits its value: all of it by [`Store::fill`], or [`Store::abandon`].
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
    /// Its tenant is unknown, its tags are malformed, or its key is there already.
    Unusable,
}

/// Export.
impl Store {
    /// Above that of every write so far.
    pub fn next_serial(&self) -> u64 {
        self.next_serial
    }

    pub fn token_base(&self) -> u64 {
        self.settings.token_base
    }

    /// The seconds until a delayed flush.
    pub fn flush_delay_secs(&self) -> Option<u32> {
        self.secs_until(self.delayed_flush)
    }

    fn secs_until(&self, deadline: Deadline) -> Option<u32> {
        self.clock.ttl(deadline).try_into().ok()
    }

    /// Visits every live item with its rank, in the same way each time.
    pub fn export<E>(
        &self,
        mut visit: impl FnMut(usize, &Record, Pieces) -> Result<(), E>,
    ) -> Result<(), E> {
        let pieces = |item: &Item| Pieces(&self.arena, Cursor::over(item));
        match &self.eviction {
            Eviction::Lru(lru) => {
                for (place, slot) in lru.newest_first(&self.arena).enumerate() {
                    let Some((item, mut record)) = self.record_at(slot) else { continue };
                    let rank = place * RANKS / self.index.len();
                    record.uses = u8::from(record.is_fetched && rank < RANKS / 2);
                    visit(rank, &record, pieces(&item))?;
                }
            }
            Eviction::Adaptive(policy) => {
                let rank_of = policy.by_recency(RANKS as u64);
                let slots = |&page| self.arena.run(Slot::new(page, 0), u16::MAX);
                for slot in self.arena.item_pages().iter().flat_map(slots) {
                    let Some((item, record)) = self.record_at(slot) else { continue };
                    visit(rank_of(&self.arena, slot), &record, pieces(&item))?;
                }
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn record_at(&self, slot: Slot) -> Option<(Item, Record<'_>)> {
        let item = self.arena.is_in_use(slot).then(|| self.item(slot))?;
        let has = |bit| item.meta.marks & bit != 0;
        if self.is_dead(&item) || has(mark::PINNED) && self.pins.is_orphan(slot) {
            return None;
        }
        let bytes = self.arena.bytes(slot);
        let record = Record {
            key: self.key_of(slot),
            tenant: self.tenant().as_bytes(),
            tags: self.tags_of(&item),
            value_bytes: item.value_bytes,
            flags: item.meta.flags,
            ttl_secs: self.secs_until(item.meta.deadline),
            idle_secs: item::idle_secs(bytes, self.clock.secs),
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

/// Import, into a shard that has served nothing.
impl Store {
    pub fn limit_bytes(&self) -> usize {
        self.pool.limit_bytes()
    }

    /// Every record's serial must be below `next_serial`. The index is sized for `items` at once,
    /// since growing in steps could overshoot and take memory that the items need.
    pub fn start_import(&mut self, next_serial: u64, items: usize) {
        self.next_serial = self.next_serial.max(next_serial);
        let pages = self.index.pages_for(items);
        while self.arena.spare.len() < pages && self.draw_page() {}
        if items > 0 && self.arena.spare.len() >= pages {
            self.index.presize(items, &mut self.arena.spare);
        }
    }

    /// The item comes before all earlier imports in the eviction order.
    #[inline]
    pub fn import(&mut self, record: &Record) -> Result<Unfilled, Refusal> {
        let (now, value_bytes) = (self.clock.secs, record.value_bytes as usize);
        let key = Key { bytes: record.key, hash: self.hash(record.key) };
        self.index.prefetch(key.hash);
        if record.ttl_secs == Some(0) {
            return Err(Refusal::Expired);
        }
        if !item_fits(key.bytes.len(), value_bytes, record.flags, self.settings.item_bytes_max) {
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
            deadline: self.clock.deadline(record.ttl_secs.map_or(Expiry::Never, Expiry::InSecs)),
            serial: record.serial,
            own_cas: record.chosen_cas,
            tag_count: (record.tags.len() / TAG_HASH_BYTES) as u8,
        };
        let fixed_bytes = self.key_at + key.bytes.len() + meta.encoded_bytes(now);
        let plan = self.pool.geometry.plan(fixed_bytes, value_bytes);
        if !self.draw_room(&Need { plan: Some(plan), entry: true, keep: None }) {
            return Err(Refusal::NoRoom);
        }
        let is_known = self.index.find(key.hash, |slot| self.key_of(slot) == key.bytes).is_some();
        if is_known {
            return Err(Refusal::Unusable);
        }

        let slot = self.arena.allocate(plan.head);
        let chain = plan.is_chained().then(|| {
            (chain::allocate(&mut self.arena, &self.pool.geometry, &plan, slot), record.value_bytes)
        });
        let bytes = self.arena.bytes_mut(slot, 0..self.pool.geometry.slot_bytes(plan.head));
        let head_value_bytes = plan.head_value_bytes as usize;
        Item::encode(bytes, (self.key_at, key.bytes), &meta, head_value_bytes, chain, now);
        item::set_idle(&mut bytes[..HEADER_BYTES], record.idle_secs, now);
        let item = Item::decode(slot, bytes, self.key_at, now);
        bytes[item.tag_range()].copy_from_slice(record.tags);
        self.tally.item_added(item.size(), item.stored_bytes());
        self.tally.bump(Counter::TotalItems);
        self.note_written(&item);
        self.index.insert(key.hash, slot);
        self.eviction.imported(
            &mut self.arena,
            &item,
            self.pool.limit_bytes() / self.pool.shards(),
        );
        self.resize_index_after_insert();
        Ok(Unfilled { item, hash: key.hash, cursor: Cursor::over(&item) })
    }

    #[inline]
    pub fn fill(&mut self, unfilled: &mut Unfilled, piece: &[u8]) {
        unfilled.cursor.write(&mut self.arena, piece);
    }

    pub fn abandon(&mut self, unfilled: Unfilled) {
        self.remove(&unfilled.item, unfilled.hash);
    }

    pub fn finish_import(&mut self, flush_delay_secs: Option<u32>) {
        if let Some(secs) = flush_delay_secs {
            self.flush(Some(self.clock.deadline(Expiry::InSecs(secs))));
        }
        self.publish_lendable();
    }

    /// Takes pages from the pool only. What a failure has drawn goes back for the other shards.
    #[inline]
    fn draw_room(&mut self, need: &Need) -> bool {
        while !self.has_room(need) {
            if !self.give_page_to_entry() && !self.draw_page() {
                self.arena.spare.drain(..).for_each(|page| self.pool.give_back(self.shard, page));
                return false;
            }
        }
        true
    }
}
