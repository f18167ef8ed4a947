//! What a shard asks of its store's flash tier, and tells it.

use super::ascent::{self, Distant, Lost, Whereabouts};
use super::descent::move_idle_down;
use super::item::Item;
use super::items::Items;
use super::key::Key;
use super::reclaim::{Reclaimer, STEPS_PER_TURN};
use super::rescue;
use super::room::Need;
use crate::config::FlashKnob;
use crate::flash::{Purpose, SavedSegment, Transfer};
use crate::stats::flash::{FlashCount, FlashReport};

/// Its methods do nothing if the store has no tier.
pub struct Lower<'a> {
    pub(super) items: &'a mut Items,
    pub(super) reclaimer: &'a mut Reclaimer,
}

impl Lower<'_> {
    /// For a stub that an operation has just returned.
    pub fn hand_out(self, item: &Item, hash: u64) -> Distant {
        ascent::hand_out(self.items, item, hash)
    }

    /// A reader has got the value that was [wanted up](Distant::is_wanted_up).
    pub fn raise(self, key: &[u8], distant: &Distant, value: &[u8]) {
        let key = Key { bytes: key, hash: self.items.hash(key) };
        ascent::raise(self.items, self.reclaimer, (key, distant.location.place), value);
    }

    /// What a reader has got has failed its check.
    pub fn search(self, key: &[u8], lost: Lost) -> Whereabouts {
        let (key, now) =
            (Key { bytes: key, hash: self.items.hash(key) }, self.items.validity.now());
        if let Some(found) = ascent::search(self.items, key, lost) {
            return found;
        }
        // Otherwise the segment was given up meanwhile.
        if let Some(tier) = self.items.tier.as_mut().filter(|it| it.log.holds(lost.place)) {
            tier.log.counts.add(FlashCount::BadChecksums, 1);
            tier.log.device.complain(now, format_args!("a damaged record was read as a miss"));
        }
        ascent::forget(self.items, key, lost);
        Whereabouts::Gone
    }

    /// A reader has got nothing from the disk.
    pub fn forget(self, key: &[u8], lost: Lost) {
        ascent::forget(self.items, Key { bytes: key, hash: self.items.hash(key) }, lost);
    }

    /// One of the store's own transfers has ended.
    pub fn finish(self, transfer: Transfer, has_failed: bool) {
        let Self { items, reclaimer } = self;
        let (Some(tier), place, bytes) = (&mut items.tier, transfer.place, transfer.bytes().len())
        else {
            return;
        };
        let read = |transfer: Transfer| transfer.into_buffer().filter(|_| !has_failed);
        match transfer.purpose {
            Purpose::Store(ref segment) => {
                tier.log.note_stored(place, has_failed);
                if has_failed {
                    rescue::abandon(items, (place, segment.version), transfer.bytes());
                }
            }
            Purpose::Clean(speed) => {
                rescue::clean(items, speed, place.offset, read(transfer).ok_or(bytes))
            }
            Purpose::ReadAhead => tier.read_ahead.note_arrival(place, read(transfer)),
            Purpose::Fetch(record) => {
                let at = tier.joining.iter().position(|(_, it)| it.place == record);
                if let Some(((key, location), buffer)) =
                    at.and_then(|at| tier.joining.remove(at)).zip(read(transfer))
                {
                    ascent::finish_joining(items, reclaimer, (&key, &location), buffer);
                }
            }
        }
    }

    /// For a load, while no core serves. `carry_out` returns whether it has failed.
    pub fn write_now(self, carry_out: impl Fn(&mut Transfer) -> bool) {
        while let Some(mut transfer) =
            self.items.tier.as_mut().and_then(|it| it.log.transfers.pop())
        {
            let has_failed = carry_out(&mut transfer);
            Lower { items: self.items, reclaimer: self.reclaimer }.finish(transfer, has_failed);
        }
    }

    /// For a stop: the writes that may not have been done yet, and the segments in use.
    pub fn finish_log(self) -> Option<(Vec<Transfer>, Vec<SavedSegment>)> {
        self.items.tier.as_mut().map(|tier| tier.log.finish())
    }

    pub fn report(self, report: &mut FlashReport, with_segments: bool) {
        let Some(tier) = &self.items.tier else { return };
        let (records, bytes) = tier.log.live();
        report.counts.merge(&tier.log.counts);
        (report.live_records, report.live_bytes) =
            (report.live_records + records, report.live_bytes + bytes);
        report.segments.extend(tier.log.describe().take_while(|_| with_segments));
    }

    /// One round. `share` is the space's part of the tier. Returns whether the next should follow
    /// at once. `take` is given the transfers that are to be carried out.
    pub fn upkeep(self, share: f64, take: impl FnMut(Transfer)) -> bool {
        let Self { items, reclaimer } = self;
        let (Some(tier), now) = (&mut items.tier, items.validity.now()) else { return false };
        tier.log.follow(share, now);
        tier.read_ahead.expire(now);
        let item_bytes_min = tier.knob(FlashKnob::ItemSize) as usize;
        if std::mem::replace(&mut tier.item_bytes_min, item_bytes_min) > item_bytes_min {
            items.arena.item_pages().iter().for_each(|&page| tier.hand.mark(page));
        }
        for (key, location, buffer) in std::mem::take(&mut tier.joined) {
            ascent::finish_joining(items, reclaimer, (&key, &location), buffer);
        }
        let is_unfinished = move_idle_down(items) | reclaimer.free_ahead(items);
        reclaimer.make_room(items, &Need::NOTHING, STEPS_PER_TURN);
        let Some(tier) = &mut items.tier else { return false };
        tier.cleaners.iter_mut().for_each(|it| it.advance(&mut tier.log, items.settings.evicts));
        tier.log.transfers.drain(..).for_each(take);
        is_unfinished
    }
}
