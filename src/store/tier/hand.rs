//! Goes round the pages that may hold values which can move down, and spares those that were read
//! since it last came by.
//!
//! The eviction order would not do, since most of what it looks at can be stubs. And pages are
//! mostly filled in turn, so neighbours in time become neighbours on flash.

use crate::store::arena::{PageId, Slot};

#[derive(Default)]
pub struct Hand {
    /// A bit for each page.
    marked: Vec<u64>,
    marked_pages: usize,
    /// By page, a bit for each slot. Only small slots have to share one.
    read: Vec<u128>,
    /// The page that it is on, and the next slot there.
    pub at: Option<(PageId, u16)>,
}

fn read_bit(slot: Slot) -> u128 {
    1 << (u32::from(slot.index()) % u128::BITS)
}

impl Hand {
    pub fn marked_pages(&self) -> usize {
        self.marked_pages
    }

    fn is_marked(&self, page: PageId) -> bool {
        self.marked.get(page as usize / 64).is_some_and(|word| word >> (page % 64) & 1 != 0)
    }

    pub fn mark(&mut self, page: PageId) {
        if !self.is_marked(page) {
            self.marked.resize(self.marked.len().max(page as usize / 64 + 1), 0);
            self.marked[page as usize / 64] |= 1 << (page % 64);
            self.marked_pages += 1;
        }
    }

    /// Whoever passes over a page marks it again if anything is left there.
    pub fn unmark(&mut self, page: PageId) {
        if self.is_marked(page) {
            self.marked[page as usize / 64] &= !(1 << (page % 64));
            self.marked_pages -= 1;
        }
    }

    pub fn next_marked(&self, first: PageId) -> Option<PageId> {
        let words = self.marked.iter().zip(0..).skip(first as usize / 64);
        let mut words = words.map(|(&word, at)| {
            (if at == first / 64 { word & !0 << (first % 64) } else { word }, at)
        });
        words.find(|&(word, _)| word != 0).map(|(word, at)| at * 64 + word.trailing_zeros())
    }

    /// Returns false if no page is marked.
    pub fn turn_page(&mut self) -> bool {
        let after = self.at.map_or(0, |(page, _)| page + 1);
        let page = self.next_marked(after).or_else(|| self.next_marked(0));
        page.inspect(|&page| self.unmark(page));
        self.at = page.map(|page| (page, 0));
        page.is_some()
    }

    /// An item has moved to another page.
    pub fn inherit(&mut self, from: Slot, to: Slot) {
        if self.is_marked(from.page()) || self.at.is_some_and(|(page, _)| page == from.page()) {
            self.mark(to.page());
        }
        if self.take_read(from) {
            self.note_read(to);
        }
    }

    pub fn note_read(&mut self, slot: Slot) {
        let page = slot.page() as usize;
        self.read.resize(self.read.len().max(page + 1), 0);
        self.read[page] |= read_bit(slot);
    }

    /// Whether the slot was read, which is then forgotten.
    pub fn take_read(&mut self, slot: Slot) -> bool {
        let Some(bits) = self.read.get_mut(slot.page() as usize) else { return false };
        std::mem::replace(bits, *bits & !read_bit(slot)) & read_bit(slot) != 0
    }
}
