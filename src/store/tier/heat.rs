//! Which values move up: those that are read from flash again so soon that memory would have held
//! them in between. Bringing up others would only have them written down once more.

const BYTES_PER_ENTRY: usize = 8 << 10;
const ENTRIES: [usize; 2] = [256, 32 << 10];

pub struct Heat {
    /// By hash: more of the hash, and the clock at the key's last read.
    reads: Box<[(u32, u32)]>,
    /// The KiB that were read from flash. It wraps.
    clock: u32,
    candidates: u32,
}

impl Heat {
    pub fn new(shard_bytes: usize) -> Self {
        let entries = (shard_bytes / BYTES_PER_ENTRY).clamp(ENTRIES[0], ENTRIES[1]);
        Self { reads: vec![(0, 0); entries].into(), clock: 0, candidates: 0 }
    }

    /// Returns whether the value should move up. Of those that could, one in `rate` does.
    pub fn note_read(
        &mut self,
        (hash, bytes): (u64, usize),
        window_bytes: usize,
        rate: u32,
    ) -> bool {
        let (tag, entries) = (hash as u32 | 1, self.reads.len());
        let entry = &mut self.reads[(hash >> 32) as usize % entries];
        let is_soon =
            entry.0 == tag && self.clock.wrapping_sub(entry.1) as usize <= window_bytes >> 10;
        self.clock = self.clock.wrapping_add(bytes.div_ceil(1 << 10) as u32);
        *entry = (tag, self.clock);
        self.candidates = self.candidates.wrapping_add(is_soon.into());
        is_soon && rate > 0 && self.candidates.is_multiple_of(rate)
    }
}
