//! The buffers that the kernel fills for multishot receives.

use std::io;
use std::ptr::NonNull;

use io_uring::IoUring;
use io_uring::types::BufRingEntry;

pub const BUFFER_GROUP: u16 = 0;
const BUFFERS: u16 = 256;
/// Not a power of two, or the starts of all buffers would compete for the same cache sets.
const BUFFER_BYTES: usize = 32 * 1024 + 320;

/// The receive buffers and the ring that offers them. They leak unless freed explicitly.
pub struct Inboxes {
    /// The kernel writes to this memory, so no reference to the whole of it is ever made.
    shared: NonNull<Shared>,
    tail: u16,
}

/// The kernel wants the ring at the start of a page, and a page may be 64 KiB.
#[repr(C, align(65536))]
struct Shared {
    ring: [BufRingEntry; BUFFERS as usize],
    buffers: [[u8; BUFFER_BYTES]; BUFFERS as usize],
}

impl Inboxes {
    pub fn register(ring: &IoUring) -> io::Result<Self> {
        // SAFETY: `Shared` holds only integers, for which zero is valid.
        let shared = unsafe { Box::<Shared>::new_zeroed().assume_init() };
        let mut inboxes = Self { shared: Box::leak(shared).into(), tail: 0 };
        let (submitter, address) = (ring.submitter(), inboxes.shared.as_ptr() as u64);
        // SAFETY: the ring has `BUFFERS` entries, and is freed only once it is unregistered.
        match unsafe { submitter.register_buf_ring_with_flags(address, BUFFERS, BUFFER_GROUP, 0) } {
            Ok(()) => (0..BUFFERS).for_each(|buffer| inboxes.offer(buffer)),
            Err(error) => {
                // SAFETY: the kernel did not take the memory, and `inboxes` ends here.
                unsafe { inboxes.free() };
                return Err(error);
            }
        }
        Ok(inboxes)
    }

    pub fn offer(&mut self, buffer: u16) {
        let shared = self.shared.as_ptr();
        let slot = usize::from(self.tail % BUFFERS);
        self.tail = self.tail.wrapping_add(1);
        // SAFETY: the ring has a slot for every buffer and this buffer is not in it, so the kernel
        // is done with the slot at the tail. It reads the slot only after the tail moves.
        unsafe {
            let entry = &mut (*shared).ring[slot];
            entry.set_addr(&raw mut (*shared).buffers[usize::from(buffer)] as u64);
            entry.set_len(BUFFER_BYTES as u32);
            entry.set_bid(buffer);
            BufRingEntry::publish_tail(shared.cast(), self.tail);
        }
    }

    /// # Safety
    ///
    /// A completion must have handed `buffer` over since it was last offered.
    pub unsafe fn filled(&self, buffer: u16, count: usize) -> &[u8] {
        // SAFETY: by the caller's promise the kernel is not writing to this buffer.
        let whole = unsafe { &(*self.shared.as_ptr()).buffers[usize::from(buffer)] };
        &whole[..count]
    }

    /// # Safety
    ///
    /// Neither the kernel nor the caller may use the buffers again.
    pub unsafe fn free(&mut self) {
        // SAFETY: the pointer came from a box, and by the caller's promise this is its last use.
        drop(unsafe { Box::from_raw(self.shared.as_ptr()) });
    }
}
