//! One Robin Hood table, made of pool pages.
//!
//! ```text
//! Line, 64 bytes   | 12 tags | run offset: u16 | run length: u16 | 12 slot references |
//! ```
//!
//! A hash picks a home line. The entries of one home form a run, and runs lie in the order of
//! their homes, each as near to its home as those before it allow. That is the Robin Hood order,
//! with the probe distance kept once per line rather than once per entry.

use crate::store::arena::{Slot, array};
use crate::store::memory::{Page, match_bytes};

pub const LINE_BYTES: usize = 64;
pub const LINE_ENTRIES: usize = 12;
const RUN_AT: usize = LINE_ENTRIES;
const SLOTS_AT: usize = 16;
const _: () = assert!(SLOTS_AT + LINE_ENTRIES * size_of::<Slot>() == LINE_BYTES);

#[derive(Clone, Copy)]
struct Entry {
    tag: u8,
    slot: Slot,
}

pub struct Table {
    /// Lines after the last home take its overflow.
    pub homes: usize,
    pages: Vec<Page>,
    page_shift: u32,
}

impl Table {
    pub fn new(homes: usize, page_bytes: usize) -> Self {
        Self { homes, pages: Vec::new(), page_shift: (page_bytes / LINE_BYTES).ilog2() }
    }

    /// Homes rise with the hash in a table of any size, which lets a resize go front to back.
    #[inline]
    pub fn home(&self, hash: u64) -> usize {
        ((u128::from(hash) * self.homes as u128) >> 64) as usize
    }

    /// The least hash with this home, or `None` past the last.
    pub fn first_hash(&self, home: usize) -> Option<u64> {
        ((home as u128) << 64).div_ceil(self.homes as u128).try_into().ok()
    }

    pub fn add_page(&mut self, mut page: Page) {
        page.clear();
        self.pages.push(page);
    }

    /// Takes away a page that is no longer looked at.
    pub fn take_page(&mut self, number: usize) -> Page {
        std::mem::take(&mut self.pages[number])
    }

    pub fn pages(&self) -> usize {
        self.pages.len()
    }

    pub fn page_of(&self, line: usize) -> usize {
        line >> self.page_shift
    }

    /// Whether this many entries, with homes up to `last_home`, fit the pages at hand.
    #[inline]
    pub fn has_room(&self, last_home: usize, entries: usize) -> bool {
        let lines = self.pages.len() << self.page_shift;
        let guard = lines.saturating_sub(entries.div_ceil(LINE_ENTRIES) + 1);
        last_home < guard && self.run(guard).0 == guard * LINE_ENTRIES
    }

    #[inline]
    fn offset(&self, line: usize) -> usize {
        (line & ((1 << self.page_shift) - 1)) * LINE_BYTES
    }

    #[inline(always)]
    fn line(&self, line: usize) -> &[u8] {
        let at = self.offset(line);
        self.pages[line >> self.page_shift].get(at..at + LINE_BYTES)
    }

    #[inline]
    fn line_mut(&mut self, line: usize) -> &mut [u8] {
        let at = self.offset(line);
        self.pages[line >> self.page_shift].get_mut(at..at + LINE_BYTES)
    }

    /// The position of a home's first entry, and how many it has.
    #[inline]
    pub fn run(&self, home: usize) -> (usize, usize) {
        let fields = u32::from_le_bytes(array(self.line(home), RUN_AT)) as usize;
        (home * LINE_ENTRIES + (fields & 0xffff), fields >> 16)
    }

    #[inline]
    fn set_run(&mut self, home: usize, start: usize, length: usize) {
        let fields = (start - home * LINE_ENTRIES) as u32 | (length as u32) << 16;
        self.line_mut(home)[RUN_AT..SLOTS_AT].copy_from_slice(&fields.to_le_bytes());
    }

    #[inline]
    fn entry(&self, position: usize) -> Entry {
        let (line, index) = (self.line(position / LINE_ENTRIES), position % LINE_ENTRIES);
        Entry {
            tag: line[index],
            slot: Slot(u32::from_le_bytes(array(line, SLOTS_AT + 4 * index))),
        }
    }

    #[inline]
    fn set_entry(&mut self, position: usize, entry: Entry) {
        let (line, index) = (self.line_mut(position / LINE_ENTRIES), position % LINE_ENTRIES);
        line[index] = entry.tag;
        line[SLOTS_AT + 4 * index..][..4].copy_from_slice(&entry.slot.0.to_le_bytes());
    }

    pub fn slots_of(&self, home: usize) -> impl Iterator<Item = Slot> + Clone {
        let (start, length) = if self.pages.is_empty() { (0, 0) } else { self.run(home) };
        (start..start + length).map(|position| self.entry(position).slot)
    }

    /// A run usually ends in the line after its home.
    #[inline]
    pub fn prefetch(&self, hash: u64) {
        let home = self.home(hash);
        if let Some(page) = self.pages.get(home >> self.page_shift) {
            page.prefetch(self.offset(home));
            page.prefetch(self.offset(home) + LINE_BYTES);
        }
    }

    /// The first entry with the hash's tag that `accept` takes, and its position.
    #[inline(always)]
    pub fn find(&self, hash: u64, mut accept: impl FnMut(Slot) -> bool) -> Option<(usize, Slot)> {
        if self.pages.is_empty() {
            return None;
        }
        let (start, mut left) = self.run(self.home(hash));
        let (mut number, mut skip) = (start / LINE_ENTRIES, start % LINE_ENTRIES);
        while left > 0 {
            let line = self.line(number);
            let count = left.min(LINE_ENTRIES - skip);
            let mut matches = match_bytes(&array(line, 0), hash as u8) & ((1 << count) - 1) << skip;
            while matches != 0 {
                let index = matches.trailing_zeros() as usize;
                let slot = Slot(u32::from_le_bytes(array(line, SLOTS_AT + 4 * index)));
                if accept(slot) {
                    return Some((number * LINE_ENTRIES + index, slot));
                }
                matches &= matches - 1;
            }
            (number, skip, left) = (number + 1, 0, left - count);
        }
        None
    }

    /// Each run in the way gives up its first place and grows at its end.
    #[inline]
    pub fn insert(&mut self, hash: u64, slot: Slot) {
        let mut home = self.home(hash);
        let (start, length) = self.run(home);
        self.set_run(home, start, length + 1);
        let mut position = start + length;
        let mut carried = Entry { tag: hash as u8, slot };
        while position >= (home + 1) * LINE_ENTRIES {
            home += 1;
            let (_, length) = self.run(home);
            self.set_run(home, position + 1, length);
            if length > 0 {
                let displaced = self.entry(position);
                self.set_entry(position, carried);
                (carried, position) = (displaced, position + length);
            }
        }
        self.set_entry(position, carried);
    }

    /// Backward shift: each displaced run that follows moves one place nearer its home.
    #[inline]
    pub fn remove(&mut self, hash: u64, position: usize) {
        let mut home = self.home(hash);
        let (start, length) = self.run(home);
        self.set_run(home, start, length - 1);
        let mut hole = start + length - 1;
        self.set_entry(position, self.entry(hole));
        while hole >= (home + 1) * LINE_ENTRIES {
            home += 1;
            let (_, length) = self.run(home);
            self.set_run(home, hole, length);
            self.set_entry(hole, self.entry(hole + length));
            hole += length;
        }
    }

    #[inline]
    pub fn replace(&mut self, hash: u64, position: usize, slot: Slot) {
        self.set_entry(position, Entry { tag: hash as u8, slot });
    }
}
