//! Loans of values. A large value is sent straight from the arena, by any core, so its item
//! must stay put and unchanged until the send is done.

use std::sync::Arc;

use foldhash::HashMap;

use super::arena::{Arena, Slot};
use super::chain::{self, Cursor};
use super::item::{Item, mark};
use super::{Key, Span, Store};
use crate::protocol::op::Outcome;

/// One loan. It must come back through [`Store::unpin`].
#[derive(Debug, Clone, Copy)]
#[must_use]
pub struct Pin(Slot);

/// Part of a value on loan.
#[derive(Clone)]
pub enum Lent {
    One(Span),
    /// Loans share the list, or many reads of one large value would each hold kilobytes.
    All(Arc<[Span]>),
}

impl Lent {
    #[inline]
    pub fn spans(&self) -> &[Span] {
        match self {
            Self::One(span) => std::slice::from_ref(span),
            Self::All(spans) => spans,
        }
    }
}

const UNSHARED_PAGES_MAX: usize = 8;

#[derive(Default)]
pub struct Pins(HashMap<Slot, Loans>);

#[derive(Default)]
struct Loans {
    count: u32,
    /// The item has left the index, and only the loans keep it.
    orphaned: bool,
    /// The pieces of a long chain, once it is lent twice.
    spans: Option<Arc<[Span]>>,
}

impl Pins {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn orphan(&mut self, slot: Slot) {
        self.0.entry(slot).or_default().orphaned = true;
    }

    pub fn is_orphan(&self, slot: Slot) -> bool {
        self.0.get(&slot).is_some_and(|loans| loans.orphaned)
    }
}

impl Store {
    /// Passes the value's pieces to `take`, in order. They are valid until the pin is returned.
    pub fn lend_value(&mut self, item: &Item, mut take: impl FnMut(Lent)) -> Pin {
        let mut cursor = Cursor::over(item);
        let spans = std::iter::from_fn(|| cursor.advance(&self.arena, usize::MAX))
            .map(|(slot, range)| self.arena.lend(slot, range));
        let is_long =
            item.value_bytes as usize > UNSHARED_PAGES_MAX * self.pool.geometry.page_bytes;
        match self.pins.0.get_mut(&item.slot).filter(|_| is_long) {
            Some(loans) => {
                take(Lent::All(loans.spans.get_or_insert_with(|| spans.collect()).clone()))
            }
            None => spans.map(Lent::One).for_each(take),
        }
        self.pin(item)
    }

    /// Pins an item for a copy on another core, unless reading it has effects or it is too large.
    pub fn pin_for_copy(&mut self, key: Key, bytes_max: usize) -> Option<(Outcome, Item, Pin)> {
        // Only a client's read may be an item's first hit, which `mg h` reports.
        let is_plain = |item: &Item| {
            item.meta.marks & (mark::STALE | mark::WON | mark::FETCHED) == mark::FETCHED
        };
        let item = self
            .find_live(key)
            .filter(|item| is_plain(item) && item.value_bytes as usize <= bytes_max)?;
        self.note_use(&item, key.hash, mark::FETCHED);
        let outcome = self.describe(&item);
        // A copy knows only its own deadline.
        (item.meta.deadline <= self.delayed_flush).then(|| (outcome, item, self.pin(&item)))
    }

    pub(super) fn pin(&mut self, item: &Item) -> Pin {
        let loans = self.pins.0.entry(item.slot).or_default();
        loans.count += 1;
        if loans.count == 1 {
            *self.marks_mut(item.slot) |= mark::PINNED;
            chain::for_each_slot(&mut self.arena, item, Arena::pin);
        }
        Pin(item.slot)
    }

    pub fn unpin(&mut self, Pin(slot): Pin) {
        let loans = self.pins.0.get_mut(&slot).expect("a pin is returned once");
        loans.count -= 1;
        if loans.count > 0 {
            return;
        }
        let orphaned = loans.orphaned;
        self.pins.0.remove(&slot);
        *self.marks_mut(slot) &= !mark::PINNED;
        let item = self.item(slot);
        chain::for_each_slot(&mut self.arena, &item, Arena::unpin);
        if orphaned {
            chain::for_each_slot(&mut self.arena, &item, Arena::free);
        }
    }
}
