//! A first-in, first-out queue of slot references, in pool pages.

use std::collections::VecDeque;

use crate::store::arena::{Slot, array};
use crate::store::memory::Page;

const ENTRY_BYTES: usize = size_of::<Slot>();

pub struct Queue {
    pages: VecDeque<Page>,
    page_shift: u32,
    /// Of the first entry, in the first page.
    start: usize,
    len: usize,
}

impl Queue {
    pub fn new(page_bytes: usize) -> Self {
        Self {
            pages: VecDeque::new(),
            page_shift: (page_bytes / ENTRY_BYTES).ilog2(),
            start: 0,
            len: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn pages(&self) -> usize {
        self.pages.len()
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.start + self.len == self.pages.len() << self.page_shift
    }

    pub fn add_page(&mut self, page: Page) {
        self.pages.push_back(page);
    }

    /// A page's number, and an offset in it.
    #[inline]
    fn locate(&self, index: usize) -> (usize, usize) {
        let position = self.start + index;
        (position >> self.page_shift, (position & ((1 << self.page_shift) - 1)) * ENTRY_BYTES)
    }

    #[inline]
    pub fn get(&self, index: usize) -> Option<Slot> {
        let (page, at) = self.locate(index);
        (index < self.len)
            .then(|| Slot(u32::from_le_bytes(array(self.pages[page].get(at..at + ENTRY_BYTES), 0))))
    }

    /// The queue must not be full.
    #[inline]
    pub fn push(&mut self, slot: Slot) {
        let (page, at) = self.locate(self.len);
        self.pages[page].get_mut(at..at + ENTRY_BYTES).copy_from_slice(&slot.0.to_le_bytes());
        self.len += 1;
    }

    /// A page that empties goes to `spare`.
    #[inline]
    pub fn pop(&mut self, spare: &mut Vec<Page>) -> Option<Slot> {
        let slot = self.get(0)?;
        (self.start, self.len) = (self.start + 1, self.len - 1);
        if self.start == 1 << self.page_shift {
            self.start = 0;
            spare.extend(self.pages.pop_front());
        }
        Some(slot)
    }
}
