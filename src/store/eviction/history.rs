//! What an item tells the policy of its past: 13 bits in its first nine bytes.
//!
//! ```text
//! marks        | .... | fetched | again | uses: 2 |
//! last byte    | asked | ....... |
//! next byte    | the epoch of its last read or write |
//! ```

use crate::store::item::{HEADER_BYTES, MARKS_AT, mark};

/// The policy's own bytes after the header.
pub const STAMP_BYTES: usize = 1;
pub const FRONT_BYTES: usize = HEADER_BYTES + STAMP_BYTES;
const ASKED_AT: usize = HEADER_BYTES - 1;
const ASKED_IN_HEADER: u8 = 1 << 7;

const IN_MARKS: u8 = mark::POLICY | mark::FETCHED;
const ASKED: u8 = IN_MARKS + 1;
const REREAD: u8 = mark::FETCHED | mark::AGAIN;

/// Items of one class are expected to be read alike.
pub type Class = u8;
pub const CLASSES: usize = 12;
/// The classes below this have not been read since their write.
pub const UNREAD_CLASSES: Class = 4;

#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct History {
    bits: u8,
    pub stamp: u8,
}

impl History {
    #[inline(always)]
    pub fn read(front: &[u8; FRONT_BYTES]) -> Self {
        let asked = if front[ASKED_AT] & ASKED_IN_HEADER == 0 { 0 } else { ASKED };
        Self { bits: front[MARKS_AT] & IN_MARKS | asked, stamp: front[HEADER_BYTES] }
    }

    /// Leaves the mark of a fetch, which clients can see, to the store.
    #[inline(always)]
    pub fn write(self, front: &mut [u8; FRONT_BYTES]) {
        let asked = if self.is_asked() { ASKED_IN_HEADER } else { 0 };
        front[MARKS_AT] = front[MARKS_AT] & !mark::POLICY | self.bits & mark::POLICY;
        front[ASKED_AT] = front[ASKED_AT] & !ASKED_IN_HEADER | asked;
        front[HEADER_BYTES] = self.stamp;
    }

    /// Whether one more read in this epoch would change nothing.
    #[inline(always)]
    pub fn is_settled(front: &[u8; FRONT_BYTES], now: u8) -> bool {
        front[HEADER_BYTES] == now && front[MARKS_AT] & REREAD == REREAD
    }

    /// Whether it was written in this epoch, and not read since.
    #[inline(always)]
    pub fn is_unread_since(self, now: u8) -> bool {
        self.stamp == now && self.bits & REREAD == 0
    }

    /// After a write, which keeps the `uses` of the key.
    #[inline]
    pub fn written(uses: u8, is_asked: bool, stamp: u8) -> Self {
        Self { bits: uses | if is_asked { ASKED } else { 0 }, stamp }
    }

    /// Reads within one epoch belong to one burst, and count as one use.
    #[inline(always)]
    pub fn used(self, now: u8) -> Self {
        let uses = self.uses() + u8::from(self.stamp != now && self.uses() < mark::USES);
        let again = if self.is_fetched() { mark::AGAIN } else { 0 };
        Self { bits: self.bits & ASKED | mark::FETCHED | again | uses, stamp: now }
    }

    #[inline]
    pub fn with_fetch_of(self, marks: u8) -> Self {
        Self { bits: self.bits | marks & mark::FETCHED, ..self }
    }

    pub fn restamped(self, stamp: u8) -> Self {
        Self { stamp, ..self }
    }

    #[inline(always)]
    pub fn uses(self) -> u8 {
        self.bits & mark::USES
    }

    #[inline(always)]
    pub fn is_asked(self) -> bool {
        self.bits & ASKED != 0
    }

    #[inline(always)]
    pub fn is_fetched(self) -> bool {
        self.bits & mark::FETCHED != 0
    }

    /// It was read twice, or has come back twice.
    #[inline(always)]
    pub fn is_proven(self) -> bool {
        self.bits & REREAD == REREAD || self.uses() >= 2
    }

    #[inline(always)]
    pub fn class(self) -> Class {
        let past = if self.is_fetched() { 2 + self.uses() } else { self.uses().min(1) };
        2 * past + u8::from(self.is_asked())
    }
}
