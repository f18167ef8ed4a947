//! A shard's pages, each cut into equal slots of one class.
//!
//! ```text
//! Slot reference   | page: 20 bits | slot in the page: 12 bits |
//! Free slot        | 0 | unused | next free slot of the page: u16 | ...
//! ```
//!
//! A slot in use never starts with 0. A page belongs to a class only while it holds something.

use std::ops::Range;

use super::classes::{Class, Geometry, PAGE_BYTES_MAX, SLOT_BYTES_MIN};
use super::memory::{Page, Span, SpanMut};

const SLOT_BITS: u32 = 12;
const NO_PAGE: PageId = PageId::MAX;
const NO_SLOT: u16 = u16::MAX;
/// The last page number is left out, so that no slot is [`Slot::NONE`].
pub const PAGES_MAX: usize = (1 << (32 - SLOT_BITS)) - 1;
const _: () = assert!(PAGE_BYTES_MAX / SLOT_BYTES_MIN <= 1 << SLOT_BITS);

/// How many of a class's open pages compete to be emptied.
const SPARSEST_PAGE_SAMPLE: usize = 8;

pub type PageId = u32;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Slot(pub u32);

impl Slot {
    pub const NONE: Self = Self(u32::MAX);

    pub fn new(page: PageId, index: u16) -> Self {
        Self(page << SLOT_BITS | u32::from(index))
    }

    pub fn page(self) -> PageId {
        self.0 >> SLOT_BITS
    }

    pub fn index(self) -> u16 {
        (self.0 & ((1 << SLOT_BITS) - 1)) as u16
    }

    pub fn some(self) -> Option<Self> {
        (self != Self::NONE).then_some(self)
    }
}

/// What every access needs, apart from the bookkeeping so that more of it stays cached.
#[derive(Default)]
struct Frame {
    page: Page,
    slot_bytes: u32,
}

#[derive(Default, Clone, Copy)]
struct Ledger {
    class: Class,
    used: u16,
    /// Slots from here on have never been used.
    carved: u16,
    first_free: u16,
    pins: u16,
    /// Neighbours among the class's open pages, those with a free slot.
    previous: PageId,
    next: PageId,
    /// Among the pages of items.
    place: u32,
}

#[derive(Clone, Copy)]
struct Shelf {
    slot_bytes: u32,
    slots_per_page: u16,
    first_open: PageId,
    free_slots: u64,
}

pub struct Arena {
    frames: Vec<Frame>,
    ledgers: Vec<Ledger>,
    vacant_ids: Vec<PageId>,
    /// Those that are not of chunks, in no order.
    item_pages: Vec<PageId>,
    shelves: Vec<Shelf>,
    first_chunk_class: Class,
    /// The classes whose free slots add up to a page, one bit each.
    loose_classes: [u64; 4],
    /// Empty pages, of no class.
    pub spare: Vec<Page>,
    pinned_pages: usize,
}

impl Arena {
    pub fn new(geometry: &Geometry) -> Self {
        let shelf = |class| {
            let slot_bytes = geometry.slot_bytes(class as Class);
            Shelf {
                slot_bytes: slot_bytes as u32,
                slots_per_page: (geometry.page_bytes / slot_bytes) as u16,
                first_open: NO_PAGE,
                free_slots: 0,
            }
        };
        Self {
            frames: Vec::new(),
            ledgers: Vec::new(),
            vacant_ids: Vec::new(),
            item_pages: Vec::new(),
            shelves: (0..geometry.classes()).map(shelf).collect(),
            first_chunk_class: geometry.whole_page_class(),
            loose_classes: [0; 4],
            spare: Vec::new(),
            pinned_pages: 0,
        }
    }

    #[inline]
    fn locate(&self, slot: Slot) -> (&Page, usize, usize) {
        let frame = &self.frames[slot.page() as usize];
        let slot_bytes = frame.slot_bytes as usize;
        (&frame.page, usize::from(slot.index()) * slot_bytes, slot_bytes)
    }

    #[inline(always)]
    pub fn bytes(&self, slot: Slot) -> &[u8] {
        let (page, start, bytes) = self.locate(slot);
        page.get(start..start + bytes)
    }

    #[inline(always)]
    pub fn bytes_mut(&mut self, slot: Slot, range: Range<usize>) -> &mut [u8] {
        let frame = &mut self.frames[slot.page() as usize];
        debug_assert!(range.end <= frame.slot_bytes as usize);
        let start = usize::from(slot.index()) * frame.slot_bytes as usize;
        frame.page.get_mut(start + range.start..start + range.end)
    }

    #[inline]
    pub fn link(&self, slot: Slot, at: usize) -> Slot {
        // Not through the whole slot, whose value another core may be receiving.
        let (page, start, _) = self.locate(slot);
        Slot(u32::from_le_bytes(array(page.get(start + at..start + at + 4), 0)))
    }

    #[inline]
    pub fn set_link(&mut self, slot: Slot, at: usize, target: Slot) {
        self.bytes_mut(slot, at..at + 4).copy_from_slice(&target.0.to_le_bytes());
    }

    pub fn lend(&self, slot: Slot, range: Range<usize>) -> Span {
        let (page, start, _) = self.locate(slot);
        page.lend(start + range.start..start + range.end)
    }

    pub fn lend_mut(&mut self, slot: Slot, range: Range<usize>) -> SpanMut {
        let (_, start, _) = self.locate(slot);
        self.frames[slot.page() as usize].page.lend_mut(start + range.start..start + range.end)
    }

    /// Fetches the cache lines after the slot's first; the processor follows a longer copy by itself.
    #[inline]
    pub fn prefetch_rest(&self, slot: Slot) {
        let (page, start, bytes) = self.locate(slot);
        page.prefetch(start + (bytes - 1).min(64));
        page.prefetch(start + (bytes - 1).min(128));
        if bytes > 128 {
            page.prefetch(start + (bytes - 1).min(192));
        }
    }

    #[inline]
    pub fn prefetch_at(&self, slot: Slot, offset: usize) {
        let (page, start, _) = self.locate(slot);
        page.prefetch(start + offset);
    }

    #[inline]
    pub fn prefetch_key(&self, slot: Slot) {
        let (page, start, _) = self.locate(slot);
        page.prefetch(start);
        page.prefetch(start + 40);
    }

    #[inline]
    pub fn slot_bytes(&self, slot: Slot) -> usize {
        self.frames[slot.page() as usize].slot_bytes as usize
    }

    pub fn class(&self, page: PageId) -> Class {
        self.ledgers[page as usize].class
    }

    /// The slots of a page that may be in use. A vacant page number has none.
    pub fn carved_slots(&self, page: PageId) -> u16 {
        self.ledgers[page as usize].carved
    }

    /// Safe to ask of a stale reference.
    #[inline]
    pub fn is_in_use(&self, slot: Slot) -> bool {
        slot.index() < self.carved_slots(slot.page()) && self.bytes(slot)[0] != 0
    }

    pub fn page_holds_items(&self, page: PageId) -> bool {
        self.ledgers.get(page as usize).is_some_and(|ledger| ledger.class < self.first_chunk_class)
    }

    #[inline]
    pub fn is_one_chunk(&self, page: PageId) -> bool {
        self.ledgers.get(page as usize).is_some_and(|ledger| ledger.class == self.first_chunk_class)
    }

    /// Safe to ask of a stale reference.
    #[inline]
    pub fn holds_item(&self, slot: Slot) -> bool {
        self.page_holds_items(slot.page()) && self.is_in_use(slot)
    }

    #[inline]
    pub fn item_pages(&self) -> &[PageId] {
        &self.item_pages
    }

    /// One with a free slot, of each class that has one.
    pub fn open_item_pages(&self) -> impl Iterator<Item = PageId> {
        let shelves = &self.shelves[..self.first_chunk_class as usize];
        shelves.iter().map(|shelf| shelf.first_open).filter(|&page| page != NO_PAGE)
    }

    /// Up to `length` slots of a page from `first` on, going round. Safe to ask of a stale reference.
    #[inline(always)]
    pub fn run(&self, first: Slot, length: u16) -> impl Iterator<Item = Slot> + use<> {
        let (page, slots, mut next) =
            (first.page(), self.carved_slots(first.page()), first.index());
        (0..length.min(slots)).map(move |_| {
            let index = if next < slots { next } else { 0 };
            next = index + 1;
            Slot::new(page, index)
        })
    }

    #[inline]
    pub fn prefetch_run(&self, first: Slot, length: u16) {
        self.run(first, length).for_each(|slot| self.prefetch_at(slot, 0));
    }

    pub fn page_ids(&self) -> Range<PageId> {
        0..self.frames.len() as PageId
    }

    pub fn pages_in_use(&self) -> usize {
        self.frames.len() - self.vacant_ids.len()
    }

    /// Of the pages that are empty, or would be if their classes were packed.
    pub fn reusable_bytes(&self) -> u64 {
        let loose = self.shelves.iter().filter(|it| it.free_slots >= it.slots_per_page.into());
        let loose_bytes: u64 = loose.map(|it| it.free_slots * u64::from(it.slot_bytes)).sum();
        let page_bytes = self.shelves[self.first_chunk_class as usize].slot_bytes;
        loose_bytes + self.spare.len() as u64 * u64::from(page_bytes)
    }

    pub fn pinned_pages(&self) -> usize {
        self.pinned_pages
    }

    #[inline]
    pub fn has_free_slot(&self, class: Class) -> bool {
        self.shelves[usize::from(class)].first_open != NO_PAGE
    }

    /// The class must have a free slot, or the arena a spare page.
    #[inline]
    pub fn allocate(&mut self, class: Class) -> Slot {
        if !self.has_free_slot(class) {
            self.add_page(class);
        }
        let shelf = &mut self.shelves[usize::from(class)];
        shelf.free_slots -= 1;
        let (page, slots_per_page) = (shelf.first_open, shelf.slots_per_page);
        let mut ledger = self.ledgers[page as usize];
        let slot = if ledger.first_free == NO_SLOT {
            ledger.carved += 1;
            Slot::new(page, ledger.carved - 1)
        } else {
            let slot = Slot::new(page, ledger.first_free);
            ledger.first_free = u16::from_le_bytes(array(self.bytes(slot), 2));
            slot
        };
        ledger.used += 1;
        self.ledgers[page as usize] = ledger;
        if ledger.used == slots_per_page {
            self.close(page);
        }
        slot
    }

    #[inline]
    pub fn free(&mut self, slot: Slot) {
        let page = slot.page();
        let ledger = &mut self.ledgers[page as usize];
        let [low, high] = std::mem::replace(&mut ledger.first_free, slot.index()).to_le_bytes();
        ledger.used -= 1;
        let (class, used) = (usize::from(ledger.class), ledger.used);
        self.bytes_mut(slot, 0..4).copy_from_slice(&[0, 0, low, high]);
        let shelf = &mut self.shelves[class];
        shelf.free_slots += 1;
        if shelf.free_slots >= u64::from(shelf.slots_per_page) {
            self.loose_classes[class / 64] |= 1 << (class % 64);
        }
        if used + 1 == shelf.slots_per_page {
            self.open(page);
        }
        if used == 0 {
            self.close(page);
            self.retire(page);
        }
    }

    /// Copies a slot into a free one of its class, and leaves the old one for [`Self::retire`].
    pub fn copy_out(&mut self, from: Slot) -> Slot {
        let to = self.allocate(self.class(from.page()));
        let [source, target] = self
            .frames
            .get_disjoint_mut([from.page() as usize, to.page() as usize])
            .expect("a page being emptied is closed");
        let bytes = source.slot_bytes as usize;
        let range =
            |slot: Slot| usize::from(slot.index()) * bytes..usize::from(slot.index() + 1) * bytes;
        target.page.get_mut(range(to)).copy_from_slice(source.page.get(range(from)));
        to
    }

    /// Closes and returns a page whose contents fit into the rest of its class.
    pub fn start_emptying(&mut self) -> Option<PageId> {
        while let Some(word) = self.loose_classes.iter().position(|&word| word != 0) {
            let bit = self.loose_classes[word].trailing_zeros() as usize;
            let shelf = self.shelves[word * 64 + bit];
            if shelf.free_slots >= u64::from(shelf.slots_per_page) {
                let some = |page| (page != NO_PAGE).then_some(page);
                let open = std::iter::successors(some(shelf.first_open), |&page| {
                    some(self.ledgers[page as usize].next)
                });
                let movable = open.filter(|&page| self.ledgers[page as usize].pins == 0);
                let sample = movable.take(SPARSEST_PAGE_SAMPLE);
                if let Some(page) = sample.min_by_key(|&page| self.ledgers[page as usize].used) {
                    self.close(page);
                    return Some(page);
                }
            }
            self.loose_classes[word] &= !(1 << bit);
        }
        None
    }

    /// Makes a closed page spare, whatever it holds.
    pub fn retire(&mut self, page: PageId) {
        let ledger = std::mem::take(&mut self.ledgers[page as usize]);
        let shelf = &mut self.shelves[usize::from(ledger.class)];
        shelf.free_slots -= u64::from(shelf.slots_per_page - ledger.used);
        self.spare.push(std::mem::take(&mut self.frames[page as usize]).page);
        self.vacant_ids.push(page);
        if ledger.class < self.first_chunk_class {
            self.item_pages.swap_remove(ledger.place as usize);
            if let Some(&moved) = self.item_pages.get(ledger.place as usize) {
                self.ledgers[moved as usize].place = ledger.place;
            }
        }
    }

    /// A page with a pinned slot is never emptied.
    pub fn pin(&mut self, slot: Slot) {
        let ledger = &mut self.ledgers[slot.page() as usize];
        self.pinned_pages += usize::from(ledger.pins == 0);
        ledger.pins += 1;
    }

    pub fn unpin(&mut self, slot: Slot) {
        let ledger = &mut self.ledgers[slot.page() as usize];
        ledger.pins -= 1;
        self.pinned_pages -= usize::from(ledger.pins == 0);
        self.loose_classes[usize::from(ledger.class) / 64] |= 1 << (ledger.class % 64);
    }

    #[cold]
    fn add_page(&mut self, class: Class) {
        let page = self.spare.pop().expect("room is made before an item is written");
        let id = self.vacant_ids.pop().unwrap_or_else(|| {
            self.frames.push(Frame::default());
            self.ledgers.push(Ledger::default());
            self.frames.len() as PageId - 1
        });
        let shelf = &mut self.shelves[usize::from(class)];
        shelf.free_slots += u64::from(shelf.slots_per_page);
        self.frames[id as usize] = Frame { page, slot_bytes: shelf.slot_bytes };
        let place = self.item_pages.len() as u32;
        self.item_pages.extend((class < self.first_chunk_class).then_some(id));
        self.ledgers[id as usize] =
            Ledger { class, first_free: NO_SLOT, place, ..Ledger::default() };
        self.open(id);
    }

    fn open(&mut self, page: PageId) {
        let ledger = &mut self.ledgers[page as usize];
        let next = std::mem::replace(&mut self.shelves[usize::from(ledger.class)].first_open, page);
        (ledger.previous, ledger.next) = (NO_PAGE, next);
        if next != NO_PAGE {
            self.ledgers[next as usize].previous = page;
        }
    }

    fn close(&mut self, page: PageId) {
        let Ledger { class, previous, next, .. } = self.ledgers[page as usize];
        match previous {
            NO_PAGE => self.shelves[usize::from(class)].first_open = next,
            _ => self.ledgers[previous as usize].next = next,
        }
        if next != NO_PAGE {
            self.ledgers[next as usize].previous = previous;
        }
    }
}

#[inline(always)]
pub fn array<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    *bytes[at..].first_chunk().expect("the field is inside its slot")
}
