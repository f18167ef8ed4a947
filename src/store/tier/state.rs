//! What a store keeps for the flash tier.

use std::collections::VecDeque;
use std::sync::Arc;

use super::dropped::Dropped;
use super::hand::Hand;
use super::heat::Heat;
use crate::config::FlashKnob;
use crate::flash::{Buffer, Cleaner, Device, Location, Log, ReadAhead, Speed, record_bytes};
use crate::stats::flash::FlashCount;
use crate::store::arena::PageId;
use crate::store::item::Item;

pub struct Tier {
    pub log: Log,
    /// By speed.
    pub cleaners: [Cleaner; 2],
    pub read_ahead: ReadAhead,
    pub hand: Hand,
    pub heat: Heat,
    pub dropped: Dropped,
    /// `ext_item_size`, as the hand's marks know it.
    pub item_bytes_min: usize,
    /// Taken beyond the pool's limit, for stubs whose items had yet to leave.
    pub owed_pages: usize,
    pub aging: Aging,
    /// Stubs that were added to, whose values the store itself is reading.
    pub joining: VecDeque<(Box<[u8]>, Location)>,
    /// The same, if the value was still in a buffer.
    pub joined: Vec<(Box<[u8]>, Location, Buffer)>,
}

/// The search for items that are older than `ext_item_age`.
#[derive(Default, Clone, Copy)]
pub struct Aging {
    pub due_at: u32,
    /// It has stopped for the disk, and goes on as soon as that has taken a write.
    pub is_held: bool,
    /// Of the pass under way.
    pub next_page: PageId,
}

impl Tier {
    pub fn new(device: Arc<Device>, shard_bytes: usize) -> Self {
        Self {
            item_bytes_min: device.knob(FlashKnob::ItemSize) as usize,
            log: Log::new(device),
            cleaners: [Speed::Fast, Speed::Slow].map(Cleaner::new),
            read_ahead: ReadAhead::default(),
            hand: Hand::default(),
            heat: Heat::new(shard_bytes),
            dropped: Dropped::default(),
            owed_pages: 0,
            aging: Aging::default(),
            joining: VecDeque::new(),
            joined: Vec::new(),
        }
    }

    pub fn knob(&self, knob: FlashKnob) -> u32 {
        self.log.device.knob(knob)
    }

    /// A read has found no item.
    #[inline(never)]
    pub fn note_miss(&mut self, hash: u64) {
        self.log.counts.add(FlashCount::Misses, self.dropped.forget(hash).into());
    }

    /// Whether its size lets an item move down. A stub must come out smaller.
    #[inline]
    pub fn can_take(&self, item: &Item) -> bool {
        const VALUE_BYTES_MIN: u32 = 32;
        item.size() >= self.item_bytes_min
            && item.value_bytes >= VALUE_BYTES_MIN
            && !item.is_stub()
            && record_bytes(item.key_bytes.into(), item.value_bytes as usize)
                <= self.log.device.record_bytes_max()
    }

    /// The server second at which upkeep next has work.
    pub fn due_at(&self, now: u32) -> u32 {
        let is_waiting = self.log.has_open_block()
            || !self.read_ahead.is_empty()
            || self.cleaners.iter().any(Cleaner::is_waiting);
        let is_aging = self.knob(FlashKnob::ItemAge) < u32::MAX && self.hand.marked_pages() > 0;
        let aging_at = if is_aging { self.aging.due_at } else { u32::MAX };
        if is_waiting { aging_at.min(now + 1) } else { aging_at }
    }
}
