//! Putting items into the arena, the index and the eviction order.

use super::arena::Slot;
use super::chain::{self, Cursor};
use super::classes::Plan;
use super::eviction::{ADAPTIVE_KEY_AT, History};
use super::item::{self, Item, Meta, Stub, mark};
use super::items::Items;
use super::key::Key;
use super::reservation::Reservation;
use super::room::{Need, resize_index_after_insert};
use crate::protocol::TAG_HASH_BYTES;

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
    /// The rest of the value is on flash. One that keeps an old value needs none.
    pub stub: Option<Stub>,
}

impl<'a> Value<'a> {
    pub fn of(bytes: &'a [u8]) -> Self {
        Self { front: bytes, ..Self::default() }
    }

    /// Stores an item in place of `old`, or changes nothing and says what room it needs.
    pub fn write(
        self,
        items: &mut Items,
        key: Key,
        old: Option<&Item>,
        meta: Meta,
    ) -> Result<Item, Need> {
        let reserved = self.reserved.filter(|_| !self.keeps_old).map(|slot| items.item(slot));
        match reserved.filter(|item| item.has_room_for(&meta, items.validity.now())) {
            Some(item) => adopt(items, (key, item), old, meta, self.needs_old),
            None => self.write_inline(items, key, old, meta),
        }
    }

    /// `value_bytes` are those in memory.
    #[inline(always)]
    pub fn plan(&self, items: &Items, key: Key, meta: &Meta, value_bytes: usize) -> Plan {
        let stub_bytes = self.stub.map_or(0, |_| Stub::encoded_bytes(value_bytes));
        let field_bytes = meta.encoded_bytes(items.validity.now()) + stub_bytes;
        items.pool.geometry.plan(items.key_at + key.bytes.len() + field_bytes, value_bytes)
    }

    #[inline(always)]
    pub fn write_inline(
        self,
        items: &mut Items,
        key: Key,
        old: Option<&Item>,
        mut meta: Meta,
    ) -> Result<Item, Need> {
        let kept = old.filter(|_| self.keeps_old);
        let reserved = self.reserved.map(|slot| items.item(slot));
        let value_bytes = self.front.len()
            + reserved.map_or(0, |item| item.value_bytes as usize)
            + kept.map_or(0, |old| old.value_bytes as usize)
            + self.back.len()
            + self.spaces;
        meta.tag_count = (self.tags.len() / TAG_HASH_BYTES) as u8;
        let stub = self.stub.or_else(|| {
            let stub = items.stub(kept.filter(|old| old.is_stub())?);
            let reserved_front =
                reserved.filter(|_| !self.is_appended).map_or(0, |it| it.value_bytes);
            Some(Stub {
                front_bytes: stub.front_bytes + self.front.len() as u32 + reserved_front,
                ..stub
            })
        });
        let plan = Self { stub, ..self }.plan(items, key, &meta, value_bytes);
        let slot_bytes = items.pool.geometry.slot_bytes(plan.head);
        let reusable = old.filter(|old| {
            let is_simple = !self.keeps_old
                && !plan.is_chained()
                && old.first_chunk.some().is_none()
                && !old.is_stub();
            is_simple
                && old.meta.marks & mark::PINNED == 0
                && items.arena.slot_bytes(old.slot) == slot_bytes
        });
        let need = Need { plan: Some(plan), entry: old.is_none(), keep: old.map(|old| old.slot) };
        if reusable.is_none() && !need.is_met(items) {
            return Err(need);
        }

        let slot = reusable.map_or_else(|| items.arena.allocate(plan.head), |old| old.slot);
        meta.marks &= !(mark::PINNED | mark::POLICY);
        let replaced = old.map(|old| (old, items.eviction.replacing(&mut items.arena, old)));
        let item = lay_out(items, (slot, &plan), key, (&meta, stub), (value_bytes, self.tags));
        let mut cursor = Cursor::over(&item);
        cursor.write(&mut items.arena, self.front);
        if kept.is_some() || reserved.is_some() {
            let mut parts = [reserved.as_ref(), kept];
            parts.rotate_left(self.is_appended.into());
            parts.into_iter().flatten().for_each(|part| cursor.copy_from(&mut items.arena, part));
        }
        cursor.write(&mut items.arena, self.back);
        while self.spaces > 0
            && let Some((slot, range)) = cursor.advance(&items.arena, usize::MAX)
        {
            items.arena.bytes_mut(slot, range).fill(b' ');
        }
        enter(items, key, &item, replaced, self.needs_old);
        Ok(item)
    }
}

/// Writes a plain value over one of the same length, which was prefetched. That needs no plan, no
/// room and no new layout. For any other item, it does nothing.
#[inline(always)]
pub fn try_overwrite(items: &mut Items, key: Key, meta: Meta, value: &[u8]) -> bool {
    let Some(slot) = items.index.guess(key.hash).filter(|_| items.key_at == ADAPTIVE_KEY_AT) else {
        return false;
    };
    let (bytes, now) = (items.arena.bytes(slot), items.validity.now());
    if !item::is_plain(bytes) || item::key(bytes, ADAPTIVE_KEY_AT) != key.bytes {
        return false;
    }
    let old = Item::decode(slot, bytes, ADAPTIVE_KEY_AT, now);
    let is_alike = old.value_bytes as usize == value.len() && old.has_fields_of(&meta, now);
    if !is_alike || old.meta.marks & mark::PINNED != 0 || items.is_dead(&old) {
        return false;
    }
    let (history, mut item) = (items.eviction.replacing(&mut items.arena, &old), old);
    let bytes = items.arena.bytes_mut(slot, 0..old.stored_bytes() as usize);
    item.amend(bytes, ADAPTIVE_KEY_AT, meta, now);
    item::note_use(bytes, 0, now);
    bytes[old.head_value_at as usize..].copy_from_slice(value);
    items.note_written(&item);
    items.eviction.replaced(&mut items.arena, (&item, key.hash), (&old, history), false);
    items.advance_eviction();
    true
}

/// Sets aside an item for a value that has yet to come, or says what room it needs.
pub fn set_aside(
    items: &mut Items,
    key: Key,
    mut meta: Meta,
    (value_bytes, tags): (usize, &[u8]),
) -> Result<Reservation, Need> {
    meta.tag_count = (tags.len() / TAG_HASH_BYTES) as u8;
    let plan = Value::default().plan(items, key, &meta, value_bytes);
    let need = Need { plan: Some(plan), entry: false, keep: None };
    if !need.is_met(items) {
        return Err(need);
    }
    let slot = items.arena.allocate(plan.head);
    let item = lay_out(items, (slot, &plan), key, (&meta, None), (value_bytes, tags));
    let pin = items.pin(&item);
    items.pins.orphan(slot);
    let (mut chunks, mut unfilled) = (Cursor::new(slot, 0..0, item.first_chunk), Vec::new());
    while let Some((chunk, range)) = chunks.advance(&items.arena, usize::MAX) {
        unfilled.push(items.arena.lend_mut(chunk, range));
    }
    unfilled.reverse();
    Ok(Reservation { pin, value_bytes, front_bytes: item.head_value_bytes as usize, unfilled })
}

/// Changes an item's metadata and keeps its value.
pub fn amend(items: &mut Items, key: Key, mut item: Item, meta: Meta) -> Result<Item, Need> {
    let meta = Meta { tag_count: item.meta.tag_count, ..meta };
    if !item.has_room_for(&meta, items.validity.now()) {
        let tags = items.copy_tags(&item);
        let value = Value { keeps_old: true, tags: tags.as_bytes(), ..Value::default() };
        return value.write(items, key, Some(&item), meta);
    }
    let front = items.arena.bytes_mut(item.slot, 0..item.head_value_at as usize);
    item.amend(front, items.key_at, meta, items.validity.now());
    items.note_written(&item);
    Ok(item)
}

/// Makes a reserved item the key's own.
fn adopt(
    items: &mut Items,
    (key, mut item): (Key, Item),
    old: Option<&Item>,
    meta: Meta,
    needs_old: bool,
) -> Result<Item, Need> {
    if old.is_none() && !Need::ENTRY.is_met(items) {
        return Err(Need::ENTRY);
    }
    let (marks, now) = (meta.marks & !mark::POLICY | mark::PINNED, items.validity.now());
    let meta = Meta { marks, tag_count: item.meta.tag_count, ..meta };
    let replaced = old.map(|old| (old, items.eviction.replacing(&mut items.arena, old)));
    let front = items.arena.bytes_mut(item.slot, 0..item.head_value_at as usize);
    item.amend(front, items.key_at, meta, now);
    item::note_use(front, 0, now);
    items.pins.adopt(item.slot);
    enter(items, key, &item, replaced, needs_old);
    Ok(item)
}

/// Allocates the chunks of an item, and writes all of it but the value.
#[inline(always)]
pub fn lay_out(
    items: &mut Items,
    (slot, plan): (Slot, &Plan),
    key: Key,
    (meta, stub): (&Meta, Option<Stub>),
    (value_bytes, tags): (usize, &[u8]),
) -> Item {
    let chain = plan.is_chained().then(|| {
        (chain::allocate(&mut items.arena, &items.pool.geometry, plan, slot), value_bytes as u32)
    });
    let (head_value_bytes, now) = (plan.head_value_bytes as usize, items.validity.now());
    let bytes = items.arena.bytes_mut(slot, 0..items.pool.geometry.slot_bytes(plan.head));
    Item::encode(bytes, (items.key_at, key.bytes), meta, head_value_bytes, (chain, stub), now);
    let item = Item::decode(slot, bytes, items.key_at, now);
    if !tags.is_empty() {
        bytes[item.tag_range()].copy_from_slice(tags);
    }
    item
}

/// Puts a written item into the index and the eviction order, in place of the old one.
#[inline(always)]
fn enter(items: &mut Items, key: Key, item: &Item, old: Option<(&Item, History)>, needs_old: bool) {
    items.note_added(item);
    if let Some((old, history)) = old {
        items.eviction.replaced(&mut items.arena, (item, key.hash), (old, history), needs_old);
        if old.slot == item.slot {
            items.tally.item_removed(old.size(), old.stored_bytes());
        } else {
            items.index.replace(key.hash, old.slot, item.slot);
            items.discard(old);
        }
    } else {
        items.index.insert(key.hash, item.slot);
        items.eviction.inserted(&mut items.arena, item, key.hash);
        items.demand.inserted_bytes += item.stored_bytes() as usize;
        resize_index_after_insert(items);
    }
    items.advance_eviction();
}
