//! The hot keys of the whole server, and the writes to them that are under way.
//!
//! A core counts a write as started when it decodes it, before the write or anything after it on
//! that connection can take effect, and as finished when the reply is back. A copy that was
//! fetched while all started writes had finished is current for as long as no other starts.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use crossbeam_utils::CachePadded;

/// A key has one possible place, by its hash.
pub const PLACES: usize = 64;
/// The place of writes to every key.
pub const FLUSH: usize = PLACES;
const VACANT: u64 = 0;

#[derive(Default)]
struct Writes {
    started: AtomicU64,
    finished: AtomicU64,
    /// Every core counts the key's writes, and has posted those that it did not count.
    is_armed: AtomicBool,
}

pub struct Board {
    /// Read for every key and seldom written, so kept apart from the counts.
    hashes: CachePadded<[AtomicU64; PLACES]>,
    writes: [CachePadded<Writes>; PLACES + 1],
}

impl Default for Board {
    fn default() -> Self {
        Self {
            hashes: std::array::from_fn(|_| AtomicU64::new(VACANT)).into(),
            writes: std::array::from_fn(|_| CachePadded::default()),
        }
    }
}

#[inline]
fn place_for(hash: u64) -> usize {
    hash as usize % PLACES
}

impl Board {
    #[inline]
    pub fn place_of(&self, hash: u64) -> Option<usize> {
        (self.hashes[place_for(hash)].load(SeqCst) == hash).then_some(place_for(hash))
    }

    /// The caller must arm the place once all cores have ticked, and retire it some time after.
    pub fn nominate(&self, hash: u64) -> Option<usize> {
        let claim =
            || self.hashes[place_for(hash)].compare_exchange(VACANT, hash, SeqCst, SeqCst).is_ok();
        (hash != VACANT && claim()).then_some(place_for(hash))
    }

    pub fn arm(&self, place: usize) {
        self.writes[place].is_armed.store(true, SeqCst);
    }

    /// Outdates all copies before any core stops counting.
    pub fn retire(&self, place: usize) {
        self.writes[place].is_armed.store(false, SeqCst);
        self.start_write(place);
        self.finish_write(place);
        self.hashes[place].store(VACANT, SeqCst);
    }

    pub fn start_write(&self, place: usize) {
        self.writes[place].started.fetch_add(1, SeqCst);
    }

    pub fn finish_write(&self, place: usize) {
        self.writes[place].finished.fetch_add(1, SeqCst);
    }

    /// It only ever rises.
    #[inline]
    pub fn version(&self, place: usize) -> u64 {
        self.writes[place].started.load(SeqCst) + self.writes[FLUSH].started.load(SeqCst)
    }

    /// The version that a copy fetched from now on has, unless a write is under way.
    pub fn settled_version(&self, place: usize, hash: u64) -> Option<u64> {
        let version = self.version(place);
        let finished =
            self.writes[place].finished.load(SeqCst) + self.writes[FLUSH].finished.load(SeqCst);
        let is_armed =
            self.writes[place].is_armed.load(SeqCst) && self.place_of(hash) == Some(place);
        (is_armed && finished == version).then_some(version)
    }
}
