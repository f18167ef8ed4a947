//! The buffers that the kernel picks from for each receive.
#![allow(unsafe_code)]

use std::cell::UnsafeCell;
use std::io;
use std::sync::atomic::{AtomicU16, Ordering};

use io_uring::types::BufRingEntry;
use io_uring::{Submitter, cqueue};

pub const GROUP: u16 = 0;
const ENTRIES_MAX: usize = 256;
/// `IOU_PBUF_RING_INC`, since Linux 6.12: a receive uses only as much of a buffer as it fills.
const INCREMENTAL: u16 = 2;
const INCREMENTAL_BUFFER_BYTES: usize = 64 << 10;
const WHOLE_BUFFER_BYTES: usize = 4 << 10;

#[repr(C, align(65536))]
struct Entries(UnsafeCell<[BufRingEntry; ENTRIES_MAX]>);

pub struct Buffers {
    entries: Box<Entries>,
    memory: Box<[UnsafeCell<u8>]>,
    buffer_bytes: usize,
    /// How much of each buffer earlier receives have used.
    used_bytes: Vec<usize>,
    tail: u16,
}

impl Buffers {
    /// `total_bytes` is a power of two, from 128 KiB to 1 MiB.
    ///
    /// # Safety
    ///
    /// The result must outlive every receive on the ring.
    pub unsafe fn register(submitter: &Submitter, total_bytes: usize) -> io::Result<Self> {
        // SAFETY: zeros are valid entries, and valid bytes.
        let (entries, memory) = unsafe {
            (
                Box::<Entries>::new_zeroed().assume_init(),
                Box::new_zeroed_slice(total_bytes).assume_init(),
            )
        };
        let register = |buffer_bytes: usize, flags| {
            let count = (total_bytes / buffer_bytes) as u16;
            assert!(usize::from(count) <= ENTRIES_MAX);
            // SAFETY: the entries are page-aligned and boxed, and the caller keeps them alive.
            unsafe {
                submitter.register_buf_ring_with_flags(entries.0.get() as u64, count, GROUP, flags)
            }
            .map(|()| buffer_bytes)
        };
        let buffer_bytes = register(INCREMENTAL_BUFFER_BYTES, INCREMENTAL)
            .or_else(|_| register(WHOLE_BUFFER_BYTES, 0))?;
        let count = total_bytes / buffer_bytes;
        let mut buffers =
            Self { entries, memory, buffer_bytes, used_bytes: vec![0; count], tail: 0 };
        (0..count as u16).for_each(|id| buffers.offer(id));
        Ok(buffers)
    }

    /// Shows `use_bytes` what a completed receive brought.
    pub fn consume<T>(
        &mut self,
        flags: u32,
        bytes: usize,
        use_bytes: impl FnOnce(&[u8]) -> T,
    ) -> T {
        let Some(id) = cqueue::buffer_select(flags) else { return use_bytes(&[]) };
        let start = usize::from(id) * self.buffer_bytes + self.used_bytes[usize::from(id)];
        let cells = &self.memory[start..start + bytes];
        // SAFETY: the kernel has filled this range, and leaves it alone until it is offered again.
        let result = use_bytes(unsafe { std::slice::from_raw_parts(cells.as_ptr().cast(), bytes) });
        self.used_bytes[usize::from(id)] += bytes;
        if !cqueue::buffer_more(flags) {
            self.offer(id);
        }
        result
    }

    fn offer(&mut self, id: u16) {
        self.used_bytes[usize::from(id)] = 0;
        let first = self.entries.0.get().cast::<BufRingEntry>();
        let index = usize::from(self.tail) % self.used_bytes.len();
        self.tail = self.tail.wrapping_add(1);
        // SAFETY: the entry at the tail is ours until the tail moves past it. The tail lies in a
        // field of the first entry that the setters leave alone.
        unsafe {
            let entry = &mut *first.add(index);
            entry.set_addr(self.memory[usize::from(id) * self.buffer_bytes..].as_ptr() as u64);
            entry.set_len(self.buffer_bytes as u32);
            entry.set_bid(id);
            AtomicU16::from_ptr(BufRingEntry::tail(first).cast_mut())
                .store(self.tail, Ordering::Release);
        }
    }
}
