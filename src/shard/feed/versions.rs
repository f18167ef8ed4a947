//! Decides whether a write from another region is later than all that a key has seen.
//!
//! Items carry no version. A table of fixed size has the latest ones, of values and deletes alike, so an
//! eviction changes nothing here. A full bucket forgets its least version, and so no key of that bucket
//! can have seen more than the least that is left. A write that may or may not be the latest must
//! remove the item, since a miss is never wrong.

use std::cmp::Ordering;
use std::collections::VecDeque;

use crate::protocol::Invalidation;

const WAYS: usize = 4;
const FLUSHES_MAX: usize = 64;
/// Entered together, their cache misses overlap.
const PENDING_MAX: usize = 32;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Verdict {
    Later,
    Earlier,
    Unknown,
}

#[derive(Clone, Copy, Default)]
struct Entry {
    hash: u64,
    version: u64,
}

#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Bucket([Entry; WAYS]);

#[derive(Default)]
pub struct Versions {
    /// Empty until the first entry.
    buckets: Vec<Bucket>,
    pub table_bytes: usize,
    pending: Vec<Entry>,
    flushes: VecDeque<(Invalidation, u64)>,
    /// Any key may have seen this version.
    floor: u64,
}

/// The touches of a key are ordered among themselves, under this hash.
#[inline]
pub fn touches_of(hash: u64) -> u64 {
    !hash
}

impl Versions {
    pub fn raise_floor(&mut self, version: u64) {
        self.floor = self.floor.max(version);
    }

    /// The version must be later than all that the key has seen.
    #[inline]
    pub fn note(&mut self, hash: u64, version: u64) {
        self.pending.push(Entry { hash, version });
        if self.pending.len() == PENDING_MAX {
            self.enter_pending();
        }
    }

    pub fn note_flush(&mut self, flush: Invalidation, version: u64) {
        if self.flushes.len() == FLUSHES_MAX {
            self.flushes.pop_front().inspect(|it| self.raise_floor(it.1));
        }
        self.flushes.push_back((flush, version));
    }

    pub fn judge(&mut self, hash: u64, version: u64) -> Verdict {
        self.enter_pending();
        let Bucket(entries) = self.buckets.get(self.place_of(hash)).copied().unwrap_or_default();
        let own = entries.iter().find(|it| it.hash == hash).map(|it| it.version);
        let least = entries.iter().map(|it| it.version).min().unwrap_or(0);
        match version.cmp(&own.unwrap_or(least)) {
            Ordering::Less if own.is_some() => Verdict::Earlier,
            Ordering::Greater if version > self.floor => Verdict::Later,
            _ => Verdict::Unknown,
        }
    }

    pub fn is_flushed(&self, key: &[u8], tags: &[u8], version: u64) -> bool {
        self.flushes.iter().any(|(flush, at)| version <= *at && flush.covers(key, tags))
    }

    #[inline]
    fn place_of(&self, hash: u64) -> usize {
        ((u128::from(hash) * self.buckets.len() as u128) >> 64) as usize
    }

    fn enter_pending(&mut self) {
        if self.buckets.is_empty() && !self.pending.is_empty() {
            self.buckets.resize((self.table_bytes / size_of::<Bucket>()).max(1), Bucket::default());
        }
        let touch = |it: &Entry| self.buckets[self.place_of(it.hash)].0[0].version;
        std::hint::black_box(self.pending.iter().map(touch).fold(0, u64::wrapping_add));
        for index in 0..self.pending.len() {
            let (entry, place) = (self.pending[index], self.place_of(self.pending[index].hash));
            // The key's own entry if it has one, and otherwise the least.
            let rank = |it: &&mut Entry| if it.hash == entry.hash { 0 } else { it.version + 1 };
            if let Some(old) = self.buckets[place].0.iter_mut().min_by_key(rank)
                && old.version < entry.version
            {
                *old = entry;
            }
        }
        self.pending.clear();
    }
}

#[test]
fn a_verdict_is_never_wrong_however_much_is_forgotten() {
    let mut random = fastrand::Rng::with_seed(1);
    let (mut versions, mut latest) =
        (Versions { table_bytes: 256, ..Versions::default() }, [0; 40]);
    let mut counts = [0; 3];
    for now in 100..20_000 {
        let (key, version) = (random.usize(..latest.len()), now - random.u64(..40));
        let hash = xxhash_rust::xxh3::xxh3_64(&[key as u8]);
        let verdict = versions.judge(hash, version);
        match verdict {
            Verdict::Later => assert!(version > latest[key]),
            Verdict::Earlier => assert!(version < latest[key]),
            Verdict::Unknown => {}
        }
        if verdict == Verdict::Later {
            versions.note(hash, version);
        }
        latest[key] = latest[key].max(version);
        counts[verdict as usize] += 1;
    }
    assert!(counts.iter().all(|&it| it > 500), "{counts:?}");
}
