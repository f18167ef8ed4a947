//! Putting items into the arena, the index and the eviction order, and taking them out.

use super::arena::{Arena, Slot};
use super::chain::{self, Cursor};
use super::classes::Plan;
use super::eviction::History;
use super::item::{self, Item, Meta, mark};
use super::reservation::Reservation;
use super::room::Need;
use super::state::{Key, Store};
use crate::protocol::{TAG_HASH_BYTES, Tags};

/// A new value: some bytes, then perhaps the old value, then more bytes, then padding.
#[derive(Clone, Copy, Default)]
pub struct Value<'a> {
    pub front: &'a [u8],
    pub keeps_old: bool,
    /// The write depends on the old item, so that having it counts as a hit.
    pub needs_old: bool,
    pub back: &'a [u8],
    pub spaces: usize,
    /// A reserved item, whose value stands for the front. With `is_appended`, for the back.
    pub reserved: Option<Slot>,
    pub is_appended: bool,
    /// Not part of the value, but written with it.
    pub tags: &'a [u8],
}

impl<'a> Value<'a> {
    pub fn of(bytes: &'a [u8]) -> Self {
        Self { front: bytes, ..Self::default() }
    }
}

impl Store {
    /// Metadata for a new version of an item. Writing it uses up the serial.
    #[inline]
    pub(super) fn new_meta(&self, own_cas: u64, base64_key: bool) -> Meta {
        let marks = if base64_key { mark::BASE64_KEY } else { 0 };
        Meta { marks, serial: self.next_serial, own_cas, ..Meta::default() }
    }

    /// Stores an item in place of `old`, or changes nothing and says what room it needs.
    pub(super) fn write(
        &mut self,
        key: Key,
        old: Option<&Item>,
        meta: Meta,
        value: Value,
    ) -> Result<Item, Need> {
        let reserved = value.reserved.filter(|_| !value.keeps_old).map(|slot| self.item(slot));
        match reserved.filter(|item| item.has_room_for(&meta, self.clock.secs)) {
            Some(item) => self.adopt((key, item), old, meta, value.needs_old),
            None => self.write_inline(key, old, meta, value),
        }
    }

    /// Sets aside an item for a value that has yet to come, or says what room it needs.
    pub(super) fn set_aside(
        &mut self,
        key: Key,
        mut meta: Meta,
        (value_bytes, tags): (usize, &[u8]),
    ) -> Result<Reservation, Need> {
        let now = self.clock.secs;
        meta.tag_count = (tags.len() / TAG_HASH_BYTES) as u8;
        let fixed_bytes = self.key_at + key.bytes.len() + meta.encoded_bytes(now);
        let plan = self.pool.geometry.plan(fixed_bytes, value_bytes);
        let need = Need { plan: Some(plan), entry: false, keep: None };
        if !self.has_room(&need) {
            return Err(need);
        }
        let slot = self.arena.allocate(plan.head);
        let item = self.lay_out((slot, &plan), key, &meta, (value_bytes, tags));
        let pin = self.pin(&item);
        self.pins.orphan(slot);
        let (mut chunks, mut unfilled) = (Cursor::new(slot, 0..0, item.first_chunk), Vec::new());
        while let Some((chunk, range)) = chunks.advance(&self.arena, usize::MAX) {
            unfilled.push(self.arena.lend_mut(chunk, range));
        }
        unfilled.reverse();
        Ok(Reservation { pin, value_bytes, front_bytes: item.head_value_bytes as usize, unfilled })
    }

    /// Makes a reserved item the key's own.
    fn adopt(
        &mut self,
        (key, mut item): (Key, Item),
        old: Option<&Item>,
        meta: Meta,
        needs_old: bool,
    ) -> Result<Item, Need> {
        if old.is_none() && !self.has_room(&Need::ENTRY) {
            return Err(Need::ENTRY);
        }
        let (marks, now) = (meta.marks & !mark::POLICY | mark::PINNED, self.clock.secs);
        let meta = Meta { marks, tag_count: item.meta.tag_count, ..meta };
        let replaced = old.map(|old| (old, self.eviction.replacing(&mut self.arena, old)));
        let front = self.arena.bytes_mut(item.slot, 0..item.head_value_at as usize);
        item.amend(front, self.key_at, meta, now);
        item::note_use(front, 0, now);
        self.pins.adopt(item.slot);
        self.enter(key, &item, replaced, needs_old);
        Ok(item)
    }

    /// Allocates the chunks of an item, and writes all of it but the value.
    #[inline(always)]
    fn lay_out(
        &mut self,
        (slot, plan): (Slot, &Plan),
        key: Key,
        meta: &Meta,
        (value_bytes, tags): (usize, &[u8]),
    ) -> Item {
        let chain = plan.is_chained().then(|| {
            (chain::allocate(&mut self.arena, &self.pool.geometry, plan, slot), value_bytes as u32)
        });
        let (head_value_bytes, now) = (plan.head_value_bytes as usize, self.clock.secs);
        let bytes = self.arena.bytes_mut(slot, 0..self.pool.geometry.slot_bytes(plan.head));
        Item::encode(bytes, (self.key_at, key.bytes), meta, head_value_bytes, chain, now);
        let item = Item::decode(slot, bytes, self.key_at, now);
        if !tags.is_empty() {
            bytes[item.tag_range()].copy_from_slice(tags);
        }
        item
    }

    #[inline(always)]
    pub(super) fn write_inline(
        &mut self,
        key: Key,
        old: Option<&Item>,
        mut meta: Meta,
        value: Value,
    ) -> Result<Item, Need> {
        let now = self.clock.secs;
        let kept = old.filter(|_| value.keeps_old);
        let reserved = value.reserved.map(|slot| self.item(slot));
        let value_bytes = value.front.len()
            + reserved.map_or(0, |item| item.value_bytes as usize)
            + kept.map_or(0, |old| old.value_bytes as usize)
            + value.back.len()
            + value.spaces;
        meta.tag_count = (value.tags.len() / TAG_HASH_BYTES) as u8;
        let fixed_bytes = self.key_at + key.bytes.len() + meta.encoded_bytes(now);
        let plan = self.pool.geometry.plan(fixed_bytes, value_bytes);
        let slot_bytes = self.pool.geometry.slot_bytes(plan.head);
        let reusable = old.filter(|old| {
            let is_simple =
                !value.keeps_old && !plan.is_chained() && old.first_chunk.some().is_none();
            is_simple
                && old.meta.marks & mark::PINNED == 0
                && self.arena.slot_bytes(old.slot) == slot_bytes
        });
        let need = Need { plan: Some(plan), entry: old.is_none(), keep: old.map(|old| old.slot) };
        if reusable.is_none() && !self.has_room(&need) {
            return Err(need);
        }

        let slot = reusable.map_or_else(|| self.arena.allocate(plan.head), |old| old.slot);
        meta.marks &= !(mark::PINNED | mark::POLICY);
        let replaced = old.map(|old| (old, self.eviction.replacing(&mut self.arena, old)));
        let item = self.lay_out((slot, &plan), key, &meta, (value_bytes, value.tags));
        let mut cursor = Cursor::over(&item);
        cursor.write(&mut self.arena, value.front);
        if kept.is_some() || reserved.is_some() {
            let mut parts = [reserved.as_ref(), kept];
            parts.rotate_left(value.is_appended.into());
            parts.into_iter().flatten().for_each(|part| cursor.copy_from(&mut self.arena, part));
        }
        cursor.write(&mut self.arena, value.back);
        while value.spaces > 0
            && let Some((slot, range)) = cursor.advance(&self.arena, usize::MAX)
        {
            self.arena.bytes_mut(slot, range).fill(b' ');
        }
        self.enter(key, &item, replaced, value.needs_old);
        Ok(item)
    }

    /// Puts a written item into the index and the eviction order, in place of the old one.
    #[inline(always)]
    fn enter(&mut self, key: Key, item: &Item, old: Option<(&Item, History)>, needs_old: bool) {
        self.tally.item_added(item.size(), item.stored_bytes());
        self.note_written(item);
        if let Some((old, history)) = old {
            self.eviction.replaced(&mut self.arena, (item, key.hash), (old, history), needs_old);
            if old.slot == item.slot {
                self.tally.item_removed(old.size(), old.stored_bytes());
            } else {
                self.index.replace(key.hash, old.slot, item.slot);
                self.discard(old);
            }
        } else {
            self.index.insert(key.hash, item.slot);
            self.eviction.inserted(&mut self.arena, item, key.hash);
            self.demand.inserted_bytes += item.stored_bytes() as usize;
            self.resize_index_after_insert();
        }
        self.advance_eviction();
    }

    pub(super) fn tags_of(&self, item: &Item) -> &[u8] {
        &self.arena.bytes(item.slot)[item.tag_range()]
    }

    pub(super) fn copy_tags(&self, item: &Item) -> Tags {
        Tags::default().with(self.tags_of(item)).unwrap_or_default()
    }

    /// Changes an item's metadata and keeps its value.
    pub(super) fn amend(&mut self, key: Key, mut item: Item, meta: Meta) -> Result<Item, Need> {
        let meta = Meta { tag_count: item.meta.tag_count, ..meta };
        if !item.has_room_for(&meta, self.clock.secs) {
            let tags = self.copy_tags(&item);
            let value = Value { keeps_old: true, tags: tags.as_bytes(), ..Value::default() };
            return self.write(key, Some(&item), meta, value);
        }
        let front = self.arena.bytes_mut(item.slot, 0..item.head_value_at as usize);
        item.amend(front, self.key_at, meta, self.clock.secs);
        self.note_written(&item);
        Ok(item)
    }

    #[inline]
    pub(super) fn note_written(&mut self, item: &Item) {
        self.next_serial = self.next_serial.max(item.meta.serial + 1);
        self.sweep.schedule(item.slot.page(), item.meta.deadline, self.clock.secs);
    }

    #[inline]
    pub(super) fn remove(&mut self, item: &Item, hash: u64) {
        self.index.remove(hash, item.slot);
        self.eviction.removed(&mut self.arena, item, hash);
        self.discard(item);
    }

    /// Frees an item that has left the index and the eviction order. A pinned one waits for its
    /// last loan to end.
    #[inline]
    pub(super) fn discard(&mut self, item: &Item) {
        self.tally.item_removed(item.size(), item.stored_bytes());
        if item.meta.marks & mark::PINNED == 0 {
            chain::for_each_slot(&mut self.arena, item, Arena::free);
        } else {
            self.pins.orphan(item.slot);
        }
    }
}
