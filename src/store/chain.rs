//! Values that continue in chunks.
//!
//! ```text
//! Chunk   | 1 | 3 unused bytes | previous: the head or a chunk | next | payload, always full |
//! ```

use std::ops::Range;

use super::arena::{Arena, PageId, Slot};
use super::classes::{CHUNK_HEADER_BYTES, Geometry, Plan};
use super::item::Item;

pub const PREVIOUS_AT: usize = 4;
pub const NEXT_AT: usize = 8;

/// A position in a value. It borrows nothing, so the arena can be written along the way.
#[derive(Clone)]
pub struct Cursor {
    slot: Slot,
    range: Range<usize>,
    next: Slot,
}

impl Cursor {
    #[inline]
    pub fn new(head: Slot, head_value: Range<usize>, first_chunk: Slot) -> Self {
        Self { slot: head, range: head_value, next: first_chunk }
    }

    #[inline]
    pub fn over(item: &Item) -> Self {
        let start = item.head_value_at as usize;
        Self::new(item.slot, start..start + item.head_value_bytes as usize, item.first_chunk)
    }

    /// Steps over the next contiguous piece, of at most `bytes_max`.
    #[inline]
    pub fn advance(&mut self, arena: &Arena, bytes_max: usize) -> Option<(Slot, Range<usize>)> {
        if self.range.is_empty() {
            self.slot = self.next.some()?;
            self.range = CHUNK_HEADER_BYTES..arena.slot_bytes(self.slot);
            self.next = arena.link(self.slot, NEXT_AT);
        }
        let start = self.range.start;
        self.range.start += self.range.len().min(bytes_max);
        Some((self.slot, start..self.range.start))
    }

    #[inline(always)]
    pub fn write(&mut self, arena: &mut Arena, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let (slot, range) = self.advance(arena, bytes.len()).expect("the plan holds the value");
            let (piece, rest) = bytes.split_at(range.len());
            arena.bytes_mut(slot, range).copy_from_slice(piece);
            bytes = rest;
        }
    }

    pub fn skip(mut self, arena: &Arena, mut bytes: usize) -> Self {
        while bytes > 0
            && let Some((_, range)) = self.advance(arena, bytes)
        {
            bytes -= range.len();
        }
        self
    }

    /// Fills as much of `out` as the value has left, and says how much that was.
    pub fn read(&mut self, arena: &Arena, out: &mut [u8]) -> usize {
        let mut at = 0;
        while at < out.len()
            && let Some((slot, range)) = self.advance(arena, out.len() - at)
        {
            out[at..at + range.len()].copy_from_slice(&arena.bytes(slot)[range.clone()]);
            at += range.len();
        }
        at
    }

    pub fn copy_from(&mut self, arena: &mut Arena, item: &Item) {
        let mut buffer = [0; 4096];
        let mut source = Self::over(item);
        while let Some((slot, range)) = source.advance(arena, buffer.len()) {
            let piece = &mut buffer[..range.len()];
            piece.copy_from_slice(&arena.bytes(slot)[range]);
            self.write(arena, piece);
        }
    }
}

/// Allocates and links the chunks of `plan`, and returns the first.
pub fn allocate(arena: &mut Arena, geometry: &Geometry, plan: &Plan, head: Slot) -> Slot {
    let whole_pages = (0..plan.whole_pages).map(|_| geometry.whole_page_class());
    let (mut first, mut previous) = (Slot::NONE, head);
    for class in whole_pages.chain(geometry.fraction_classes(plan)) {
        let chunk = arena.allocate(class);
        arena.bytes_mut(chunk, 0..1)[0] = 1;
        arena.set_link(chunk, PREVIOUS_AT, previous);
        arena.set_link(chunk, NEXT_AT, Slot::NONE);
        if previous == head {
            first = chunk;
        } else {
            arena.set_link(previous, NEXT_AT, chunk);
        }
        previous = chunk;
    }
    first
}

/// The head of the item that fills this page, if the page is one of its first few.
#[inline]
pub fn head_near(arena: &Arena, page: PageId) -> Option<Slot> {
    const HOPS_MAX: usize = 4;
    let mut slot = arena.is_one_chunk(page).then(|| Slot::new(page, 0))?;
    (0..HOPS_MAX).find_map(|_| {
        slot = arena.link(slot, PREVIOUS_AT);
        arena.page_holds_items(slot.page()).then_some(slot)
    })
}

/// Visits an item's head and chunks. `visit` may free them.
#[inline]
pub fn for_each_slot(arena: &mut Arena, item: &Item, visit: fn(&mut Arena, Slot)) {
    visit(arena, item.slot);
    let mut next = item.first_chunk;
    while let Some(chunk) = next.some() {
        next = arena.link(chunk, NEXT_AT);
        visit(arena, chunk);
    }
}
