//! The place of a large value while it arrives.
//!
//! It is an item that is pinned and in no index. The core that receives the value fills its chunks,
//! and the write then makes it the key's item without a copy.

use super::memory::SpanMut;
use super::pins::Pin;

pub struct Reservation {
    /// It is returned after the write, or in its place.
    pub pin: Pin,
    pub value_bytes: usize,
    /// So much of the value belongs in the item's head, which only its shard may touch.
    pub front_bytes: usize,
    /// The first last.
    pub(super) unfilled: Vec<SpanMut>,
}

impl Reservation {
    /// Takes as much of `bytes` as the value still lacks.
    pub fn fill_from(&mut self, bytes: &mut &[u8]) {
        while self.unfilled.pop_if(|span| span.fill_from(bytes)).is_some() {}
    }
}
