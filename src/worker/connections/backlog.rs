//! Input that could not be decoded on arrival.

use bytes::{Buf, Bytes, BytesMut};

#[derive(Default)]
pub struct Backlog {
    bytes: BytesMut,
    /// Of the allocation, which also holds what has been consumed.
    heap_bytes: usize,
}

impl Backlog {
    /// `spare` is empty.
    pub fn new(spare: BytesMut) -> Self {
        Self { heap_bytes: spare.capacity(), bytes: spare }
    }

    /// Its allocation, unless a frame still shares that.
    pub fn into_spare(mut self) -> BytesMut {
        self.bytes.clear();
        if self.bytes.try_reclaim(self.heap_bytes) { self.bytes } else { BytesMut::new() }
    }

    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    #[inline]
    pub fn heap_bytes(&self) -> usize {
        self.heap_bytes
    }

    /// It grows by doubling, but not past `room_bytes` if that is enough.
    pub fn push(&mut self, bytes: &[u8], room_bytes: usize) {
        if !self.bytes.try_reclaim(bytes.len()) {
            let needed = self.len() + bytes.len();
            self.resize(if room_bytes >= needed { room_bytes } else { needed.max(2 * self.len()) });
        }
        self.bytes.extend_from_slice(bytes);
    }

    pub fn consume(&mut self, bytes: usize) {
        self.bytes.advance(bytes);
    }

    /// Gives up its front without a copy.
    pub fn split_frame(&mut self, bytes: usize) -> BytesMut {
        self.bytes.split_to(bytes)
    }

    /// Leaves it an allocation of at most this size, or of its length.
    pub fn shrink_to(&mut self, bytes: usize) {
        if self.heap_bytes > bytes.max(self.len()) {
            self.resize(self.len());
        }
    }

    /// In place if it can, so that a long line is never held twice.
    fn resize(&mut self, heap_bytes: usize) {
        let mut bytes = Vec::from(std::mem::take(&mut self.bytes));
        bytes.shrink_to(heap_bytes);
        bytes.reserve_exact(heap_bytes - bytes.len());
        (self.heap_bytes, self.bytes) = (bytes.capacity(), Bytes::from(bytes).into());
    }
}
