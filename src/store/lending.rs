//! The store lends values, and keeps their items in place until the loans come back.

use super::arena::Arena;
use super::chain::{self, Cursor};
use super::item::{Item, mark};
use super::pins::{Lent, Pin};
use super::state::Store;

const UNSHARED_PAGES_MAX: usize = 8;

impl Store {
    /// Passes the value's pieces to `take`, in order. They are valid until the pin is returned.
    pub fn lend_value(&mut self, item: &Item, mut take: impl FnMut(Lent)) -> Pin {
        let mut cursor = Cursor::over(item);
        let spans = std::iter::from_fn(|| cursor.advance(&self.arena, usize::MAX))
            .map(|(slot, range)| self.arena.lend(slot, range));
        let is_long =
            item.value_bytes as usize > UNSHARED_PAGES_MAX * self.pool.geometry.page_bytes;
        match self.pins.shared_spans(item.slot).filter(|_| is_long) {
            Some(shared) => take(Lent::All(shared.get_or_insert_with(|| spans.collect()).clone())),
            None => spans.map(Lent::One).for_each(take),
        }
        self.pin(item)
    }

    pub(super) fn pin(&mut self, item: &Item) -> Pin {
        if self.pins.add(item.slot) {
            *self.marks_mut(item.slot) |= mark::PINNED;
            chain::for_each_slot(&mut self.arena, item, Arena::pin);
        }
        Pin(item.slot)
    }

    pub fn unpin(&mut self, Pin(slot): Pin) {
        let Some(orphaned) = self.pins.release(slot) else { return };
        *self.marks_mut(slot) &= !mark::PINNED;
        let item = self.item(slot);
        chain::for_each_slot(&mut self.arena, &item, Arena::unpin);
        if orphaned {
            chain::for_each_slot(&mut self.arena, &item, Arena::free);
        }
    }
}
