//! From a key's hash to its slot.
//!
//! A resize moves one home at a time into a new table, front to back. A hash lives in exactly
//! one of the two, and the old table's pages are freed about as fast as the new one takes them.

mod table;
#[cfg(test)]
mod tests;

use super::arena::Slot;
use super::memory::Page;
use table::{LINE_BYTES, LINE_ENTRIES, Table};

/// Loads, in percent. Inserts during a resize add up to 4 points to the greatest.
const LOAD_MAX: usize = 91;
const LOAD_WHEN_FULL: usize = 87;
const LOAD_MIN: usize = 30;
const LOAD_AFTER_SHRINK: usize = 60;
/// Overflow lines after the last home. If they run out, the table asks for another page.
const TAIL_LINES: usize = 16;

pub struct Index {
    table: Table,
    resize: Option<Resize>,
    len: usize,
    page_bytes: usize,
    /// By tag: no slot, or one that is in the index. It saves the search after a prefetch.
    guesses: [Slot; 256],
}

struct Resize {
    target: Table,
    /// The old table's homes before this one have moved.
    next_home: usize,
}

impl Index {
    pub fn new(page_bytes: usize) -> Self {
        let table = Table::new(page_bytes / LINE_BYTES - TAIL_LINES, page_bytes);
        Self { table, resize: None, len: 0, page_bytes, guesses: [Slot::NONE; _] }
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub fn capacity(&self) -> usize {
        self.table.homes * LINE_ENTRIES
    }

    pub fn pages(&self) -> usize {
        self.table.pages() + self.resize.as_ref().map_or(0, |resize| resize.target.pages())
            - self.resize.as_ref().map_or(0, |resize| self.table.page_of(resize.next_home))
    }

    pub fn is_resizing(&self) -> bool {
        self.resize.is_some()
    }

    #[inline]
    fn table_of(&self, hash: u64) -> &Table {
        match &self.resize {
            Some(resize) if self.table.home(hash) < resize.next_home => &resize.target,
            _ => &self.table,
        }
    }

    #[inline]
    fn table_of_mut(&mut self, hash: u64) -> &mut Table {
        match &mut self.resize {
            Some(resize) if self.table.home(hash) < resize.next_home => &mut resize.target,
            _ => &mut self.table,
        }
    }

    #[inline]
    pub fn prefetch(&self, hash: u64) {
        self.table_of(hash).prefetch(hash);
    }

    /// `accept` is asked about each slot whose tag matches, until it takes one.
    #[inline(always)]
    pub fn find(&self, hash: u64, accept: impl FnMut(Slot) -> bool) -> Option<Slot> {
        self.table_of(hash).find(hash, accept).map(|(_, slot)| slot)
    }

    /// The first slot whose tag matches, which [`Self::guess`] then remembers.
    #[inline(always)]
    pub fn find_likely(&mut self, hash: u64) -> Option<Slot> {
        let found = self.find(hash, |_| true);
        self.guesses[tag(hash)] = found.unwrap_or(Slot::NONE);
        found
    }

    /// A slot of the index that may have this hash.
    #[inline(always)]
    pub fn guess(&self, hash: u64) -> Option<Slot> {
        self.guesses[tag(hash)].some()
    }

    /// The slots that share a hash's home, and the least greater hash that may be elsewhere.
    pub fn home_of(&self, hash: u64) -> (impl Iterator<Item = Slot> + Clone, Option<u64>) {
        let table = self.table_of(hash);
        let home = table.home(hash);
        let unmoved =
            self.resize.as_ref().and_then(|resize| self.table.first_hash(resize.next_home));
        let end = table
            .first_hash(home + 1)
            .into_iter()
            .chain(unmoved.filter(|&first| first > hash))
            .min();
        (table.slots_of(home), end)
    }

    /// The index must not want a page.
    #[inline]
    pub fn insert(&mut self, hash: u64, slot: Slot) {
        self.table_of_mut(hash).insert(hash, slot);
        self.len += 1;
    }

    #[inline]
    pub fn remove(&mut self, hash: u64, slot: Slot) {
        self.guesses[tag(hash)] = Slot::NONE;
        let table = self.table_of_mut(hash);
        table.remove(hash, position(table, hash, slot));
        self.len -= 1;
    }

    #[inline]
    pub fn replace(&mut self, hash: u64, old: Slot, new: Slot) {
        self.guesses[tag(hash)] = Slot::NONE;
        let table = self.table_of_mut(hash);
        table.replace(hash, position(table, hash, old), new);
    }

    /// Whether a page must come before the next insert or step of a resize.
    #[inline]
    pub fn wants_page(&self) -> bool {
        self.table_wants_page() || self.target_wants_page()
    }

    #[inline]
    fn table_wants_page(&self) -> bool {
        !self.table.has_room(self.table.homes - 1, 1)
    }

    #[inline]
    fn target_wants_page(&self) -> bool {
        self.resize.as_ref().is_some_and(|Resize { target, next_home }| {
            let last_home =
                ((next_home + 1) * target.homes / self.table.homes).min(target.homes - 1);
            !target.has_room(last_home, self.table.run(*next_home).1 + 1)
        })
    }

    pub fn add_page(&mut self, page: Page) {
        let for_target = !self.table_wants_page();
        match &mut self.resize {
            Some(resize) if for_target => resize.target.add_page(page),
            _ => self.table.add_page(page),
        }
    }

    #[inline]
    pub fn is_crowded(&self) -> bool {
        self.len * 100 > self.capacity() * LOAD_MAX && self.resize.is_none()
    }

    /// Doubles, until `len_when_full` is near enough to aim for.
    pub fn start_growing(&mut self, len_when_full: usize) {
        let wanted = len_when_full * 100 / LOAD_WHEN_FULL;
        let capacity = self.capacity();
        self.start_resize(match wanted {
            _ if wanted > capacity * 5 / 2 => capacity * 2,
            _ => wanted.max(capacity * 9 / 8),
        });
    }

    /// By at most three quarters, so that inserts during the resize cannot overfill the target.
    pub fn start_shrinking_if_sparse(&mut self) {
        let is_sparse = self.len * 100 < self.capacity() * LOAD_MIN;
        let capacity = || (self.len * 100 / LOAD_AFTER_SHRINK).max(self.capacity() / 4);
        if is_sparse && self.resize.is_none() && self.homes_for(capacity()) < self.table.homes {
            self.start_resize(capacity());
        }
    }

    /// The fewest pages that hold this many entries without growing.
    pub fn pages_for(&self, len: usize) -> usize {
        (self.homes_for((len * 100).div_ceil(LOAD_MAX)) + TAIL_LINES) * LINE_BYTES / self.page_bytes
    }

    /// For a new index. It takes [`Self::pages_for`] from `spare`.
    pub fn presize(&mut self, len: usize, spare: &mut Vec<Page>) {
        assert_eq!(self.pages(), 0);
        let pages = self.pages_for(len);
        self.table = Table::new(pages * self.page_bytes / LINE_BYTES - TAIL_LINES, self.page_bytes);
        spare.drain(..pages).for_each(|page| self.table.add_page(page));
    }

    /// A table is whole pages.
    fn homes_for(&self, capacity: usize) -> usize {
        let lines = capacity.div_ceil(LINE_ENTRIES) + TAIL_LINES;
        ((lines - 1) | (self.page_bytes / LINE_BYTES - 1)) + 1 - TAIL_LINES
    }

    fn start_resize(&mut self, capacity: usize) {
        let homes = self.homes_for(capacity);
        self.resize = Some(Resize { target: Table::new(homes, self.page_bytes), next_home: 0 });
    }

    /// The slots that the step after next will hash.
    pub fn upcoming_slots(&self) -> impl Iterator<Item = Slot> {
        let home = self.resize.as_ref().map(|resize| resize.next_home + 2);
        home.filter(|&home| home < self.table.homes)
            .into_iter()
            .flat_map(|h| self.table.slots_of(h))
    }

    /// Moves one home of a resize. The index must not want a page. Returns freed pages by `free`.
    pub fn step(&mut self, hash_of: impl Fn(Slot) -> u64, mut free: impl FnMut(Page)) {
        let Some(resize) = &mut self.resize else { return };
        for slot in self.table.slots_of(resize.next_home) {
            resize.target.insert(hash_of(slot), slot);
        }
        let first_page = self.table.page_of(resize.next_home);
        resize.next_home += 1;
        let is_done = resize.next_home == self.table.homes;
        let end_page =
            if is_done { self.table.pages() } else { self.table.page_of(resize.next_home) };
        (first_page..end_page).for_each(|number| free(self.table.take_page(number)));
        if let Some(resize) = self.resize.take_if(|_| is_done) {
            self.table = resize.target;
        }
    }
}

#[inline]
fn position(table: &Table, hash: u64, slot: Slot) -> usize {
    table.find(hash, |found| found == slot).expect("a live item is in the index").0
}

#[inline]
fn tag(hash: u64) -> usize {
    usize::from(hash as u8)
}
