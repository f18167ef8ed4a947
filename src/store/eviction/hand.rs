//! A clock hand that walks the arena's slots in their order in memory.

use crate::store::arena::{Arena, PageId, Slot};

#[derive(Default)]
pub struct Hand {
    page: PageId,
    index: u16,
    pub laps: u64,
}

impl Hand {
    /// Moves on by a slot, or past a page without items. Returns the item that it left, if any.
    #[inline]
    pub fn advance(&mut self, arena: &Arena) -> Option<Slot> {
        let left = Slot::new(self.page, self.index);
        let slots =
            if arena.page_holds_items(self.page) { arena.carved_slots(self.page) } else { 0 };
        (self.page, self.index) = match self.page + 1 {
            _ if self.index + 1 < slots => (self.page, self.index + 1),
            next if next < arena.page_ids().end => (next, 0),
            _ => {
                self.laps += 1;
                (0, 0)
            }
        };
        (left.index() < slots && arena.is_in_use(left)).then_some(left)
    }

    pub fn move_to(&mut self, slot: Slot) {
        (self.page, self.index) = (slot.page(), slot.index());
    }

    /// A slot further on in the same page, or the present one.
    #[inline]
    pub fn ahead(&self, arena: &Arena, slots: u16) -> Slot {
        let index = self.index + slots;
        Slot::new(self.page, if index < arena.carved_slots(self.page) { index } else { self.index })
    }
}
