//! Moving values down to flash: when memory is short, and when they have been idle for long.

use super::arena::{Arena, PageId, Slot};
use super::chain::Cursor;
use super::item::{self, HEADER_BYTES, Item, Stub, mark};
use super::items::Items;
use super::key::Key;
use super::number::{NUMBER_BYTES_MAX, lead_bytes};
use super::room::{Need, draw_page};
use super::tier::Aging;
use super::write::Value;
use crate::config::FlashKnob;
use crate::flash::{Cleaner, Promise, Refusal, Stream};
use crate::protocol::KEY_BYTES_MAX;
use crate::protocol::time::Deadline;
use crate::stats::flash::FlashCount;

/// Values that could move down keep this part of the memory, for those that are read most.
const KEPT_DIVISOR: usize = 16;
/// One search spares no more.
const SPARED_MAX: usize = 256;
/// In slots looked at and KiB moved.
const AGING_COST_PER_ROUND: usize = 2048;
/// A pass of the search for idle items follows another after this part of `ext_item_age`.
const AGING_DIVISOR: u32 = 8;
/// An item that expires sooner is worth no part of a write budget.
const PROMISING_SECS_MIN: u32 = 60;

/// Why a value has stayed in memory.
pub enum Stay {
    /// Flash is not for it.
    Unfit,
    Refused(FlashCount),
}

/// Of the memory's items, the bytes of those in the size classes that can move down.
pub fn movable_bytes(items: &Items) -> usize {
    let Some(tier) = &items.tier else { return 0 };
    let bands = &items.tally.bands[items.tally.limits.of(tier.item_bytes_min)..];
    bands.iter().map(|band| band.bytes).sum::<u64>() as usize
}

pub fn has_values_to_spare(items: &Items) -> bool {
    movable_bytes(items) > items.held_pages() * items.pool.geometry.page_bytes / KEPT_DIVISOR
}

/// Whether values should move down ahead of need. Free memory for a second of writes, but no more
/// than the values have, takes in what comes while the disk stalls.
pub fn lacks_reserve(items: &Items) -> bool {
    let Some(log) = items.tier.as_ref().map(|tier| &tier.log) else { return false };
    let free_pages = items.pool.unused_share() + items.arena.spare.len();
    let free_bytes = free_pages * items.pool.geometry.page_bytes;
    free_bytes < log.moved_bytes_per_sec() && log.is_at_ease() && free_bytes < movable_bytes(items)
}

/// The item that should move down next, unless the eviction order should choose.
pub fn next_victim(items: &mut Items) -> Option<Slot> {
    if !has_values_to_spare(items) {
        return None;
    }
    let Items { tier, arena, key_at, validity, .. } = items;
    let (tier, mut spared) = (tier.as_mut()?, 0);
    // The second round finds what the first has spared.
    for _ in 0..=2 * tier.hand.marked_pages() + 1 {
        while let Some((page, index)) = tier.hand.at
            && arena.page_holds_items(page)
            && index < arena.carved_slots(page)
        {
            let slot = Slot::new(page, index);
            tier.hand.at = Some((page, index + 1));
            let item = arena
                .is_in_use(slot)
                .then(|| Item::decode(slot, arena.bytes(slot), *key_at, validity.now()));
            let mut start = [0; NUMBER_BYTES_MAX];
            let is_fit = |it: &Item| tier.can_take(it) && lead(arena, it, &mut start).is_some();
            let Some(item) = item.filter(is_fit) else { continue };
            let is_spared = tier.hand.take_read(slot) && spared < SPARED_MAX;
            if !is_spared && item.meta.marks & mark::PINNED == 0 {
                return Some(slot);
            }
            spared += usize::from(is_spared);
            tier.hand.mark(page);
        }
        if !tier.hand.turn_page() {
            break;
        }
    }
    None
}

/// The start of the value that its stub keeps for `incr`, unless that is most of it.
fn lead<'a>(arena: &Arena, item: &Item, start: &'a mut [u8; NUMBER_BYTES_MAX]) -> Option<&'a [u8]> {
    let start_bytes = Cursor::over(item).read(arena, start);
    Some(&start[..lead_bytes(&start[..start_bytes])])
        .filter(|lead| 2 * lead.len() <= item.value_bytes as usize)
}

/// By its reads in memory.
pub fn promise(item: &Item, now: u32) -> Promise {
    let (marks, secs) = (item.meta.marks, item.meta.deadline.0.saturating_sub(now));
    match (marks & mark::USES, marks & (mark::FETCHED | mark::AGAIN)) {
        _ if secs < PROMISING_SECS_MIN => Promise::Unread,
        (0, 0) => Promise::Unread,
        (..=1, ..=mark::FETCHED) => Promise::Wanted,
        _ => Promise::Proven,
    }
}

pub fn stream_for(deadline: Deadline, low_ttl_secs: u32, now: u32) -> Stream {
    let is_short = deadline != Deadline::NEVER && deadline.0.saturating_sub(now) < low_ttl_secs;
    if is_short { Stream::ShortLived } else { Stream::Main }
}

/// Turns a live item that is not pinned into a stub. That may leave the tier owing a page.
pub fn move_down(items: &mut Items, item: &Item, hash: u64) -> Result<(), Stay> {
    if !items.tier.as_ref().is_some_and(|tier| tier.can_take(item)) {
        return Err(Stay::Unfit);
    }
    let (mut start, now) = ([0; NUMBER_BYTES_MAX], items.validity.now());
    let lead = lead(&items.arena, item, &mut start).ok_or(Stay::Unfit)?;
    let flash_bytes = item.value_bytes - lead.len() as u32;
    let (mut key_bytes, tags) = ([0; KEY_BYTES_MAX], items.copy_tags(item));
    let key_bytes = &mut key_bytes[..item.key_bytes.into()];
    key_bytes.copy_from_slice(items.key_of(item.slot));
    let key = Key { bytes: key_bytes, hash };
    let mut stub = Stub { flash_bytes, front_bytes: lead.len() as u32, ..Stub::default() };
    let value = Value { tags: tags.as_bytes(), stub: Some(stub), ..Value::of(lead) };
    let need = Need {
        plan: Some(value.plan(items, key, &item.meta, lead.len())),
        entry: false,
        keep: None,
    };
    while !need.is_met(items) {
        if !draw_page(items) && !overdraw(items) {
            return Err(Stay::Refused(FlashCount::DroppedMemory));
        }
    }

    let (arena, tier) = (&items.arena, items.tier.as_mut().expect("it can take the item"));
    let stream = stream_for(item.meta.deadline, tier.knob(FlashKnob::LowTtl), now);
    let fill = |out: &mut [u8]| _ = Cursor::over(item).skip(arena, lead.len()).read(arena, out);
    let mut append = |stream| {
        tier.log.append(
            (stream, promise(item, now), false),
            (key.bytes, flash_bytes as usize),
            fill,
        )
    };
    let appended = append(stream)
        .or_else(|it| if it == Refusal::Full { append(Stream::Slow) } else { Err(it) });
    stub.place = appended.map_err(|refusal| match refusal {
        Refusal::Full if tier.cleaners.iter().any(Cleaner::is_compacting) => {
            Stay::Refused(FlashCount::DroppedBusy)
        }
        _ => Stay::Refused(refusal.count()),
    })?;
    let idle_secs = item::idle_secs(arena.bytes(item.slot), now);
    let Ok(stub) = Value { stub: Some(stub), ..value }.write(items, key, Some(item), item.meta)
    else {
        unreachable!("its room was made");
    };
    item::set_idle(items.arena.bytes_mut(stub.slot, 0..HEADER_BYTES), idle_secs, now);
    Ok(())
}

/// Memory comes free only after the stubs are written, and each length of key needs a page.
fn overdraw(items: &mut Items) -> bool {
    let Some((page, tier)) = items.pool.overdraw(items.shard).zip(items.tier.as_mut()) else {
        return false;
    };
    items.arena.spare.push(page);
    tier.owed_pages += 1;
    true
}

/// One round of the search for items that have been idle for `ext_item_age`. Returns whether the
/// next should follow at once.
pub fn move_idle_down(items: &mut Items) -> bool {
    let (now, mut cost) = (items.validity.now(), 0);
    while cost < AGING_COST_PER_ROUND {
        let Some(tier) = items.tier.as_mut() else { return false };
        let age_secs = tier.knob(FlashKnob::ItemAge);
        // A lower setting must not wait for the pass of the higher one.
        tier.aging.due_at = tier.aging.due_at.min(now.saturating_add(age_secs / AGING_DIVISOR + 1));
        if age_secs == u32::MAX || age_secs > 0 && now < tier.aging.due_at && !tier.aging.is_held {
            return false;
        } else if !tier.log.is_at_ease() || tier.owed_pages > 0 {
            (tier.aging.due_at, tier.aging.is_held) = (now + 1, true);
            return false;
        }
        let Some(page) = tier.hand.next_marked(tier.aging.next_page) else {
            tier.aging = Aging { due_at: now + age_secs / AGING_DIVISOR + 1, ..Aging::default() };
            return false;
        };
        tier.aging = Aging { due_at: now, is_held: false, next_page: page + 1 };
        tier.hand.unmark(page);
        cost += move_idle_of_page(items, page, age_secs);
    }
    true
}

fn move_idle_of_page(items: &mut Items, page: PageId, age_secs: u32) -> usize {
    let (now, mut cost, mut index) = (items.validity.now(), 1, 0);
    while items.arena.page_holds_items(page) && index < items.arena.carved_slots(page) {
        let slot = Slot::new(page, index);
        (index, cost) = (index + 1, cost + 1);
        let item = items.arena.is_in_use(slot).then(|| items.item(slot));
        let Some(item) =
            item.filter(|it| items.tier.as_ref().is_some_and(|tier| tier.can_take(it)))
        else {
            continue;
        };
        let is_due = item.meta.marks & mark::PINNED == 0
            && (age_secs == 0 || item::idle_secs(items.arena.bytes(slot), now) > age_secs)
            && !items.is_dead(&item);
        if is_due && move_down(items, &item, items.hash(items.key_of(slot))).is_ok() {
            cost += item.value_bytes as usize >> 10;
        } else if let Some(tier) = &mut items.tier {
            tier.hand.mark(page);
        }
    }
    cost
}
