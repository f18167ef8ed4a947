//! Finding memory: from the pool, from dead items, by packing a class, and last by evicting.

use super::arena::{PageId, Slot};
use super::chain::{NEXT_AT, PREVIOUS_AT};
use super::descent::{Stay, lacks_reserve, move_down, next_victim};
use super::item::{self, HEADER_BYTES, Item, mark};
use super::items::Items;
use super::room::{Need, draw_page, give_page_to_entry};
use super::sweep::STRIDE_PAGES;
use crate::protocol::op::Outcome;
use crate::protocol::time::Deadline;
use crate::stats::Counter;
use crate::stats::flash::FlashCount;

/// Bounds the search for dead items before one write, in the units of `sweep_step`.
pub const SWEEP_COST_PER_WRITE: usize = 8192;

/// Evictions and page moves for one write before its core may do something else.
pub const STEPS_PER_TURN: usize = 512;

const AHEAD_BYTES_PER_ROUND: usize = 256 << 10;

#[derive(PartialEq)]
pub enum Room {
    Made,
    /// The steps ran out. The pages freed so far are kept.
    Unfinished,
    Lacking,
}

/// What a search for a victim has come to.
enum Choice {
    /// Memory has come free without a loss.
    Spared,
    Evict(Slot),
    Nothing,
}

#[derive(Default)]
pub struct Reclaimer {
    /// Items and their hashes, between the two stages of a sweep.
    doomed: Vec<(Slot, u64)>,
    /// Evicted keys and what they held, collected only while this is set.
    pub evicted: Option<Vec<(Vec<u8>, Outcome)>>,
}

impl Reclaimer {
    pub fn make_room(&mut self, items: &mut Items, need: &Need, mut steps_left: usize) -> Room {
        let mut sweep_budget = SWEEP_COST_PER_WRITE;
        let pin = need.keep.map(|slot| items.pin(&items.item(slot)));
        let mut room = Room::Made;
        while room == Room::Made && (!need.is_met(items) || owes_pages(items)) {
            if steps_left == 0 {
                room = Room::Unfinished;
            } else if !(repay_page(items)
                || need.entry && give_page_to_entry(items)
                || draw_page(items))
            {
                let effort_before = extra_effort(items);
                if !self.free_something(items, &mut sweep_budget) {
                    room = Room::Lacking;
                }
                steps_left = steps_left.saturating_sub(1 + extra_effort(items) - effort_before);
            }
        }
        pin.into_iter().for_each(|pin| items.unpin(pin));
        if room != Room::Made && need.is_met(items) { Room::Made } else { room }
    }

    /// Frees a page or some slots, the least painful way. Returns false if nothing can go.
    pub fn free_something(&mut self, items: &mut Items, sweep_budget: &mut usize) -> bool {
        if let Some(page) = items.arena.start_emptying() {
            self.empty_page(items, page);
            true
        } else if *sweep_budget > 0 && is_sweep_due(items) {
            *sweep_budget = sweep_budget.saturating_sub(self.sweep_step(items));
            true
        } else if *sweep_budget > 0
            && (items.validity.is_purge_due()
                || !items.settings.evicts && items.validity.invalidations().len() > 0)
        {
            *sweep_budget = sweep_budget.saturating_sub(self.purge_step(items));
            true
        } else {
            self.evict(items)
        }
    }

    /// One round of moving values down ahead of need. Returns whether the next should follow.
    pub fn free_ahead(&mut self, items: &mut Items) -> bool {
        let mut cost = 0;
        while cost < AHEAD_BYTES_PER_ROUND {
            if !lacks_reserve(items) || owes_pages(items) {
                return false;
            } else if let Some(page) = items.arena.start_emptying() {
                self.empty_page(items, page);
                cost += items.pool.geometry.page_bytes / 4;
                continue;
            }
            let Some(slot) = next_victim(items) else { return false };
            cost += items.item(slot).size();
            if free_without_loss(items, slot).is_err() {
                items.tier.iter_mut().for_each(|tier| tier.hand.mark(slot.page()));
                return false;
            }
        }
        true
    }

    /// Sweeps at most one page. Returns its cost, in items looked at and ten times those removed.
    pub fn sweep_step(&mut self, items: &mut Items) -> usize {
        let page = items.sweep.next_page(items.validity.now());
        page.map_or(STRIDE_PAGES / 8, |page| self.sweep_page(items, page))
    }

    /// Starts a purge, sweeps one page of it, or ends it. Returns the cost, as a sweep does.
    pub fn purge_step(&mut self, items: &mut Items) -> usize {
        let page = items.validity.advance_purge(items.arena.page_ids().end, items.index.len());
        page.map_or(1, |page| self.sweep_page(items, page))
    }

    fn sweep_page(&mut self, items: &mut Items, page: PageId) -> usize {
        const STEP_COST: usize = 16;
        let now = items.validity.now();
        if !items.arena.page_holds_items(page) {
            return 1;
        }
        let mut cost = STEP_COST;
        let mut dead = std::mem::take(&mut self.doomed);
        let mut first_deadline = None;
        for slot in (0..items.arena.carved_slots(page)).map(|index| Slot::new(page, index)) {
            if !items.arena.is_in_use(slot) {
                continue;
            }
            cost += 1;
            let item = items.item(slot);
            let meta = item.meta;
            if meta.marks & mark::PINNED != 0 && items.pins.is_orphan(slot) {
                continue;
            } else if items.is_dead(&item) {
                let hash = items.hash(items.key_of(slot));
                items.index.prefetch(hash);
                dead.push((slot, hash));
            } else {
                first_deadline = Some(meta.deadline.min(first_deadline.unwrap_or_default()));
                item::age_access(items.arena.bytes_mut(slot, 0..HEADER_BYTES), now);
            }
        }
        items.tally.add(Counter::CrawlerItemsChecked, (cost - STEP_COST) as u64);
        cost += (cost - STEP_COST) * items.validity.invalidations().check_cost() / 2;
        if let Some(deadline) = first_deadline {
            items.sweep.schedule(page, deadline, now);
        }
        for (slot, hash) in dead.drain(..) {
            let item = items.item(slot);
            cost += 10 + item.value_bytes as usize / items.pool.geometry.page_bytes;
            items.tally.bump_for(item.size(), Counter::CrawlerReclaimed);
            reclaim(items, &item, hash);
        }
        self.doomed = dead;
        cost
    }

    fn evict(&mut self, items: &mut Items) -> bool {
        let choice = match items.tier.is_some() {
            true => move_down_or_choose(items),
            false => choose_victim(items).map_or(Choice::Nothing, Choice::Evict),
        };
        let Choice::Evict(slot) = choice else { return matches!(choice, Choice::Spared) };
        let (item, hash) = (items.item(slot), items.hash(items.key_of(slot)));
        if items.is_dead(&item) {
            reclaim(items, &item, hash);
        } else {
            self.note_eviction(items, &item);
            let is_early = items.eviction.evicted(&mut items.arena, &item, hash);
            items.tally.add(Counter::EvictedEarly, is_early.into());
            items.index.remove(hash, slot);
            items.discard(&item);
        }
        true
    }

    fn note_eviction(&mut self, items: &mut Items, item: &Item) {
        items.demand.has_evicted = true;
        let idle_secs = item::idle_secs(items.arena.bytes(item.slot), items.validity.now());
        let band = items.tally.band(item.size());
        band.evicted_idle_secs = idle_secs;
        band.counters.add(Counter::Evictions, 1);
        band.counters.add(Counter::EvictedUnfetched, (item.meta.marks & mark::FETCHED == 0).into());
        band.counters.add(Counter::EvictedNonzero, (item.meta.deadline != Deadline::NEVER).into());
        if self.evicted.is_some() {
            let record = (items.key_of(item.slot).to_vec(), items.describe_fully(item));
            self.evicted.get_or_insert_default().push(record);
        }
    }

    /// Moves a page's contents into the free slots of its class, so that any class can have it.
    fn empty_page(&mut self, items: &mut Items, page: PageId) {
        let holds_chunks = !items.arena.page_holds_items(page);
        let slots = (0..items.arena.carved_slots(page)).map(|index| Slot::new(page, index));
        let mut moving = std::mem::take(&mut self.doomed);
        for slot in slots.filter(|&slot| items.arena.is_in_use(slot)) {
            let hash = if holds_chunks { 0 } else { items.hash(items.key_of(slot)) };
            items.index.prefetch(hash);
            moving.push((slot, hash));
        }
        for (slot, hash) in &mut moving {
            let (from, to, hash) = (*slot, items.arena.copy_out(*slot), *hash);
            *slot = to;
            let next_chunk = if holds_chunks {
                relink_chunk(items, to)
            } else {
                items.index.replace(hash, from, to);
                items.eviction.moved(&mut items.arena, to);
                items.sweep.inherit(page, to.page(), items.validity.now());
                items.tier.iter_mut().for_each(|tier| tier.hand.inherit(from, to));
                items.item(to).first_chunk
            };
            if let Some(chunk) = next_chunk.some() {
                items.arena.set_link(chunk, PREVIOUS_AT, to);
            }
        }
        items.arena.retire(page);
        // A dead item must not get behind the purge, which then drops the record of its death.
        if items.validity.invalidations().is_purging() && !holds_chunks {
            for &(slot, hash) in &moving {
                let item = items.item(slot);
                if items.is_dead(&item) {
                    reclaim(items, &item, hash);
                }
            }
        }
        moving.clear();
        self.doomed = moving;
        items.tally.bump(Counter::SlabsMoved);
    }
}

#[inline]
pub fn is_sweep_due(items: &Items) -> bool {
    items.sweep.due_at() <= items.validity.now()
}

#[inline(always)]
fn choose_victim(items: &mut Items) -> Option<Slot> {
    if !items.settings.evicts {
        return None;
    }
    let slot = items.eviction.victim(&mut items.arena, items.pins.len())?;
    if let Some(upcoming) = items.eviction.upcoming_victim(&items.arena) {
        let hash = items.hash(items.key_of(upcoming));
        items.index.prefetch(hash);
        items.eviction.prefetch_history(hash);
    }
    Some(slot)
}

/// Frees memory without a loss, or else returns the item to evict.
///
/// If flash refuses the hand's value, the eviction order chooses. But a stub is not given up for
/// that value, since it stands for one as well and frees far less.
#[inline(never)]
fn move_down_or_choose(items: &mut Items) -> Choice {
    let mut refused = None;
    if let Some(slot) = next_victim(items) {
        let Err(reason) = free_without_loss(items, slot) else { return Choice::Spared };
        items.tier.iter_mut().for_each(|tier| tier.hand.mark(slot.page()));
        refused = Some((slot, reason));
    }
    let Some(slot) = choose_victim(items) else { return Choice::Nothing };
    let Err(reason) = free_without_loss(items, slot) else { return Choice::Spared };
    let (slot, reason) = refused.filter(|_| items.item(slot).is_stub()).unwrap_or((slot, reason));
    items.tier.iter_mut().zip(reason).for_each(|(tier, reason)| tier.log.counts.add(reason, 1));
    Choice::Evict(slot)
}

/// The error is what evicting the item would count as, if that concerns flash.
fn free_without_loss(items: &mut Items, slot: Slot) -> Result<(), Option<FlashCount>> {
    let (item, hash) = (items.item(slot), items.hash(items.key_of(slot)));
    if items.is_dead(&item) {
        reclaim(items, &item, hash);
        return Ok(());
    }
    move_down(items, &item, hash).map_err(|stay| match stay {
        Stay::Refused(reason) => Some(reason),
        Stay::Unfit => item.is_stub().then_some(FlashCount::DroppedMemory),
    })?;
    items.demand.has_evicted = true;
    Ok(())
}

#[inline]
fn owes_pages(items: &Items) -> bool {
    items.tier.as_ref().is_some_and(|tier| tier.owed_pages > 0)
}

#[inline]
fn repay_page(items: &mut Items) -> bool {
    let tier = items.tier.as_mut().filter(|tier| tier.owed_pages > 0);
    let Some((tier, page)) = tier.and_then(|it| Some((it, items.arena.spare.pop()?))) else {
        return false;
    };
    tier.owed_pages -= 1;
    items.pool.give_back(items.shard, page);
    true
}

fn reclaim(items: &mut Items, item: &Item, hash: u64) {
    items.tally.bump_for(item.size(), Counter::Reclaimed);
    if item.meta.marks & mark::FETCHED == 0 {
        items.tally.bump_for(item.size(), Counter::ExpiredUnfetched);
    }
    items.curve.forget(hash);
    items.remove(item, hash);
}

/// So far, in evictions: emptying a page is worth some dozens, and a long search for a victim two.
#[inline]
fn extra_effort(items: &mut Items) -> usize {
    let searches = items.eviction.adaptive().map_or(0, |policy| policy.long_searches());
    64 * items.tally.unbanded().get(Counter::SlabsMoved) as usize + 2 * searches
}

/// Points what precedes a moved chunk at it, and returns what follows it.
fn relink_chunk(items: &mut Items, chunk: Slot) -> Slot {
    let previous = items.arena.link(chunk, PREVIOUS_AT);
    let link_at = if !items.arena.page_holds_items(previous.page()) {
        NEXT_AT
    } else {
        items.item(previous).chain_field_at.into()
    };
    items.arena.set_link(previous, link_at, chunk);
    items.arena.link(chunk, NEXT_AT)
}
