//! Memory that is aligned for direct I/O, and that others may read while its end is being filled.
#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::ptr::NonNull;
use std::slice;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

pub struct Buffer {
    /// Inside the allocation, where that is aligned.
    start: NonNull<u8>,
    bytes: usize,
    allocation: (NonNull<u8>, Layout),
    /// Only an [`Appender`] ever has less than all of it filled.
    filled: AtomicUsize,
    /// Counts this buffer's size for as long as it lives.
    account: Option<Arc<AtomicUsize>>,
}

// SAFETY: it owns its memory, like a `Box<[u8]>`.
unsafe impl Send for Buffer {}
// SAFETY: a shared reference reads only the filled part, which no longer changes.
unsafe impl Sync for Buffer {}

impl Buffer {
    /// Filled with zeros. `align` is not zero.
    pub fn new(bytes: usize, align: usize, account: Option<&Arc<AtomicUsize>>) -> Self {
        // glibc cannot reuse a freed aligned block for the next of its size, so its heap would grow.
        let layout = Layout::array::<u8>(bytes + align).expect("it is far below 2^63");
        // SAFETY: the size is not zero.
        let base = NonNull::new(unsafe { alloc::alloc_zeroed(layout) });
        let base = base.unwrap_or_else(|| alloc::handle_alloc_error(layout));
        // SAFETY: the step is less than `align`, and so inside the allocation.
        let start = unsafe { base.add(base.addr().get().wrapping_neg() % align) };
        account.inspect(|it| _ = it.fetch_add(bytes, Relaxed));
        Self {
            start,
            bytes,
            allocation: (base, layout),
            filled: bytes.into(),
            account: account.cloned(),
        }
    }

    pub fn as_bytes(&self) -> &[u8] {
        // SAFETY: the filled part is inside the allocation, and nothing writes to it.
        unsafe { slice::from_raw_parts(self.start.as_ptr(), self.filled.load(Acquire)) }
    }

    pub fn as_bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: as above, and the buffer is borrowed exclusively.
        unsafe { slice::from_raw_parts_mut(self.start.as_ptr(), *self.filled.get_mut()) }
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        self.account.as_ref().inspect(|it| _ = it.fetch_sub(self.bytes, Relaxed));
        // SAFETY: it was allocated with this layout.
        unsafe { alloc::dealloc(self.allocation.0.as_ptr(), self.allocation.1) }
    }
}

/// The sole right to fill a buffer.
pub struct Appender(Arc<Buffer>);

impl Appender {
    pub fn new(mut buffer: Buffer) -> Self {
        *buffer.filled.get_mut() = 0;
        Self(buffer.into())
    }

    pub fn buffer(&self) -> &Arc<Buffer> {
        &self.0
    }

    pub fn len(&self) -> usize {
        self.0.filled.load(Relaxed)
    }

    pub fn room(&self) -> usize {
        self.0.bytes - self.len()
    }

    /// `fill` is given the next `bytes`, before any reader can see them.
    pub fn append(&mut self, bytes: usize, fill: impl FnOnce(&mut [u8])) {
        assert!(bytes <= self.room());
        // SAFETY: the range is inside the allocation, and beyond all that others can reach.
        fill(unsafe { slice::from_raw_parts_mut(self.0.start.as_ptr().add(self.len()), bytes) });
        self.0.filled.store(self.len() + bytes, Release);
    }
}
