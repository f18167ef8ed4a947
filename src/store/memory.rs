//! Mapped memory, handed out as owned pages.
#![allow(unsafe_code)]

use std::io;
use std::ops::Range;
use std::ptr::{self, NonNull};
use std::slice;
use std::sync::atomic::{AtomicUsize, Ordering};

use rustix::mm::{self, Advice, MapFlags, ProtFlags};

const HUGE_PAGE_BYTES: usize = 2 << 20;
/// So much is touched beyond the huge page that is being carved.
const AHEAD_BYTES: usize = 2 * HUGE_PAGE_BYTES;
/// The start of a region has small pages, so that a nearly empty cache takes no more than it uses.
const SMALL_PAGED_BYTES: usize = 2 * AHEAD_BYTES;
const TOUCHING_FROM_BYTES: usize = SMALL_PAGED_BYTES - HUGE_PAGE_BYTES / 2;
const PROTECTION: ProtFlags = ProtFlags::READ.union(ProtFlags::WRITE);
const MAP_FLAGS: MapFlags = MapFlags::PRIVATE.union(MapFlags::NORESERVE);

pub fn physical_memory_bytes() -> usize {
    let machine = rustix::system::sysinfo();
    machine.totalram as usize * machine.mem_unit as usize
}

/// The NUMA node of the CPU that the thread is on.
pub fn current_node() -> usize {
    let mut node: libc::c_uint = 0;
    // SAFETY: the one pointer that is not null is valid.
    unsafe {
        libc::syscall(libc::SYS_getcpu, ptr::null::<u32>(), &raw mut node, ptr::null::<u8>())
    };
    node as usize
}

/// Address space for a cache's pages. Memory is touched only as pages are used.
pub struct Region {
    base: NonNull<u8>,
    bytes: usize,
    carved_bytes: AtomicUsize,
    touched_bytes: AtomicUsize,
}

// SAFETY: the region only does arithmetic on `base`; pages own the memory.
unsafe impl Send for Region {}
// SAFETY: as above, and the mutable fields are atomic.
unsafe impl Sync for Region {}

impl Region {
    pub fn reserve(bytes: usize) -> io::Result<Self> {
        // SAFETY: a new anonymous mapping aliases nothing.
        let mapping = unsafe {
            mm::mmap_anonymous(ptr::null_mut(), bytes + HUGE_PAGE_BYTES, PROTECTION, MAP_FLAGS)?
        };
        let mapping = mapping.cast::<u8>();
        let base = mapping.wrapping_add(mapping.align_offset(HUGE_PAGE_BYTES));
        let base = NonNull::new(base).ok_or(io::ErrorKind::OutOfMemory)?;
        let region = Self { base, bytes, carved_bytes: 0.into(), touched_bytes: 0.into() };
        region.use_huge_pages(true);
        Ok(region)
    }

    /// A page that was never handed out before.
    pub fn carve(&self, page_bytes: usize) -> Option<Page> {
        let advance = |at: usize| Some(at + page_bytes).filter(|&end| end <= self.bytes);
        let at =
            self.carved_bytes.fetch_update(Ordering::Relaxed, Ordering::Relaxed, advance).ok()?;
        // SAFETY: `at` is inside the mapping.
        Some(Page { start: unsafe { self.base.add(at) }, bytes: page_bytes as u32 })
    }

    /// Whether [`Self::touch_ahead`] has fallen behind.
    pub fn wants_touch(&self) -> bool {
        let carved_bytes = self.carved_bytes.load(Ordering::Relaxed);
        carved_bytes >= TOUCHING_FROM_BYTES
            && carved_bytes + AHEAD_BYTES > self.touched_bytes.load(Ordering::Relaxed)
    }

    /// Has the kernel supply the huge pages that will be carved next, up to `limit_bytes`. `prepare`
    /// is called before each.
    pub fn touch_ahead(&self, limit_bytes: usize, mut prepare: impl FnMut()) {
        loop {
            let carved_bytes = self.carved_bytes.load(Ordering::Relaxed);
            let untouched = carved_bytes.next_multiple_of(HUGE_PAGE_BYTES);
            let at = untouched.max(self.touched_bytes.load(Ordering::Relaxed));
            let end = (untouched + AHEAD_BYTES).min(limit_bytes).min(self.bytes);
            if carved_bytes < TOUCHING_FROM_BYTES || at >= end {
                return;
            }
            prepare();
            let start = self.base.as_ptr().wrapping_add(at).cast();
            // SAFETY: the range is in our own mapping, and keeps its contents. Kernels before 5.14
            // refuse, and then the first write does the same.
            let _ = unsafe { mm::madvise(start, 1, Advice::LinuxPopulateWrite) };
            self.touched_bytes.store(at + HUGE_PAGE_BYTES, Ordering::Relaxed);
        }
    }

    /// Advice is best effort: a kernel without huge pages refuses it, and nothing changes.
    pub fn use_huge_pages(&self, is_on: bool) {
        let advice = if is_on { Advice::LinuxHugepage } else { Advice::LinuxNoHugepage };
        let first_bytes = SMALL_PAGED_BYTES.min(self.bytes);
        let rest = self.base.as_ptr().wrapping_add(first_bytes).cast();
        // SAFETY: both ranges are our own mapping.
        unsafe {
            let _ = mm::madvise(self.base.as_ptr().cast(), first_bytes, Advice::LinuxNoHugepage);
            let _ = mm::madvise(rest, self.bytes - first_bytes, advice);
        }
    }
}

impl Drop for Region {
    /// Frees the memory but keeps the addresses, so that no page or span can dangle. A fresh
    /// mapping merges with its neighbours, so dropped regions do not use up `vm.max_map_count`.
    fn drop(&mut self) {
        let (base, flags) = (self.base.as_ptr().cast(), MAP_FLAGS | MapFlags::FIXED);
        // SAFETY: the range is our own mapping, and is replaced in one step.
        let _ = unsafe { mm::mmap_anonymous(base, self.bytes, PROTECTION, flags) };
    }
}

/// Sole ownership of one page. The default is empty.
///
/// Access is by range and never to the whole, since parts may be on loan to another core.
pub struct Page {
    start: NonNull<u8>,
    bytes: u32,
}

// SAFETY: a page owns its memory, like a `Box<[u8]>`.
unsafe impl Send for Page {}

impl Default for Page {
    fn default() -> Self {
        Self { start: NonNull::dangling(), bytes: 0 }
    }
}

impl Page {
    #[inline]
    fn locate(&self, range: &Range<usize>) -> *mut u8 {
        assert!(range.start <= range.end && range.end <= self.bytes as usize);
        self.start.as_ptr().wrapping_add(range.start)
    }

    #[inline]
    pub fn get(&self, range: Range<usize>) -> &[u8] {
        // SAFETY: the range is inside the page, which is mapped and ours.
        unsafe { slice::from_raw_parts(self.locate(&range), range.end - range.start) }
    }

    #[inline(always)]
    pub fn get_mut(&mut self, range: Range<usize>) -> &mut [u8] {
        // SAFETY: as in `get`, and the store writes no range that it has lent.
        unsafe { slice::from_raw_parts_mut(self.locate(&range), range.end - range.start) }
    }

    pub fn clear(&mut self) {
        self.get_mut(0..self.bytes as usize).fill(0);
    }

    /// Gives the memory back to the system, until the page is next written.
    pub fn release(&mut self) {
        // The kernel rounds the length up to its own page size, which may be larger than ours.
        if (self.bytes as usize).is_multiple_of(rustix::param::page_size()) {
            // SAFETY: the range is exactly this page, which nothing borrows.
            let _ = unsafe {
                mm::madvise(self.start.as_ptr().cast(), self.bytes as usize, Advice::LinuxDontNeed)
            };
        }
    }

    /// The caller keeps the range unchanged until the span is gone. The store's pins see to that.
    pub(super) fn lend(&self, range: Range<usize>) -> Span {
        Span { start: self.locate(&range), bytes: range.end - range.start }
    }

    /// The caller leaves the range alone until the span is gone. The store's pins see to that.
    pub(super) fn lend_mut(&mut self, range: Range<usize>) -> SpanMut {
        SpanMut { start: self.locate(&range), bytes: range.end - range.start }
    }

    #[inline]
    pub fn prefetch(&self, offset: usize) {
        let address = self.start.as_ptr().wrapping_add(offset);
        #[cfg(target_arch = "x86_64")]
        // SAFETY: a prefetch never faults, whatever the address.
        unsafe {
            std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T0);
        }
        #[cfg(target_arch = "aarch64")]
        // SAFETY: as above.
        unsafe {
            std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly));
        }
        let _ = address;
    }
}

/// Part of a pinned value, which any core may read.
#[derive(Debug, Clone, Copy)]
pub struct Span {
    start: *const u8,
    bytes: usize,
}

// SAFETY: the bytes stay mapped for good, and unchanged while their item is pinned.
unsafe impl Send for Span {}
// SAFETY: as above, and a span only reads.
unsafe impl Sync for Span {}

impl Span {
    pub fn as_bytes(&self) -> &[u8] {
        // SAFETY: as above.
        unsafe { slice::from_raw_parts(self.start, self.bytes) }
    }
}

/// Part of a reserved value, which the core that receives it fills.
pub struct SpanMut {
    start: *mut u8,
    bytes: usize,
}

// SAFETY: the bytes stay mapped for good, and nothing else touches them while they are reserved.
unsafe impl Send for SpanMut {}

impl SpanMut {
    /// Fills its front with that of `bytes`, and gives both up. Returns whether it is full.
    pub fn fill_from(&mut self, bytes: &mut &[u8]) -> bool {
        let (piece, rest) = bytes.split_at(bytes.len().min(self.bytes));
        // SAFETY: as above, and the piece is no longer than the span.
        unsafe { slice::from_raw_parts_mut(self.start, piece.len()) }.copy_from_slice(piece);
        self.start = self.start.wrapping_add(piece.len());
        (self.bytes, *bytes) = (self.bytes - piece.len(), rest);
        self.bytes == 0
    }
}

/// Bit `i` is set if `bytes[i]` is `needle`.
#[inline]
pub fn match_bytes(bytes: &[u8; 16], needle: u8) -> u32 {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has SSE2, and the load covers exactly `bytes`.
    unsafe {
        use std::arch::x86_64::{
            _mm_cmpeq_epi8, _mm_loadu_si128, _mm_movemask_epi8, _mm_set1_epi8,
        };
        let vector = _mm_loadu_si128(bytes.as_ptr().cast());
        _mm_movemask_epi8(_mm_cmpeq_epi8(vector, _mm_set1_epi8(needle as i8))) as u32
    }
    #[cfg(not(target_arch = "x86_64"))]
    bytes.iter().rev().fold(0, |mask, &byte| mask << 1 | u32::from(byte == needle))
}

#[test]
fn dropped_regions_do_not_use_up_the_mappings_of_the_process() {
    let mappings = || std::fs::read_to_string("/proc/self/maps").unwrap().lines().count();
    let before = mappings();
    for _ in 0..4000 {
        Region::reserve(64 << 10).unwrap().carve(4096).unwrap().clear();
    }
    // Other tests map memory meanwhile.
    assert!(mappings() < before + 2000);
}

#[test]
fn memory_is_touched_a_little_ahead_and_never_past_the_limit() {
    let region = Region::reserve(64 << 20).unwrap();
    let touches = |carved_mib: usize| {
        let mut count = 0;
        (0..carved_mib * 16).for_each(|_| _ = region.carve(64 << 10));
        region.touch_ahead(18 << 20, || count += 1);
        count
    };
    assert_eq!([6, 1, 0, 2, 8, 1].map(touches), [0, 2, 0, 1, 0, 0]);
}
