//! Staged prefetch: a key's bucket, then its item, are fetched some entries before it runs.
//!
//! Keys go in groups of four. A prefetch that misses the TLB holds up all behind it, so only
//! close neighbours overlap their page walks. But a processor drops the prefetches of a long
//! burst, so the stages take turns.

use crate::exchange::{Kind, Requests};
use crate::store::Store;

const GROUP: usize = 4;
/// The hashes of this many entries are kept.
const WINDOW: usize = 4 * GROUP;

pub struct Lookahead {
    hashes: [u64; WINDOW],
    first: usize,
}

impl Lookahead {
    /// For a run from entry `first` on.
    pub fn new(store: &mut Store, requests: &Requests, first: usize) -> Self {
        let mut lookahead = Self { hashes: [0; WINDOW], first };
        (0..3).for_each(|group| lookahead.fetch_buckets(store, requests, group * GROUP));
        (0..2).for_each(|group| lookahead.fetch_items(store, requests, group * GROUP));
        lookahead
    }

    /// To be called for each entry in turn. Returns its key's hash.
    #[inline(always)]
    pub fn advance(&mut self, store: &mut Store, requests: &Requests, index: usize) -> u64 {
        let offset = index - self.first;
        let group = offset - offset % GROUP;
        match offset % GROUP {
            0 => self.fetch_buckets(store, requests, group + 3 * GROUP),
            1 => store.items.prefetch_neighbours(self.group(requests, group + GROUP)),
            2 => self.fetch_items(store, requests, group + 2 * GROUP),
            _ => {}
        }
        self.hashes[offset % WINDOW]
    }

    #[inline(always)]
    fn group(&self, requests: &Requests, offset: usize) -> &[u64] {
        let len = requests.entries.len().saturating_sub(self.first + offset).min(GROUP);
        &self.hashes[offset % WINDOW..][..len]
    }

    #[inline(always)]
    fn fetch_buckets(&mut self, store: &mut Store, requests: &Requests, offset: usize) {
        let entries = requests.entries.get(self.first + offset..).unwrap_or_default();
        for (hash, &entry) in self.hashes[offset % WINDOW..][..GROUP].iter_mut().zip(entries) {
            *hash = store.items.hash(requests.key(entry));
        }
        self.group(requests, offset).iter().for_each(|&hash| store.items.prefetch_bucket(hash));
    }

    #[inline(always)]
    fn fetch_items(&self, store: &mut Store, requests: &Requests, offset: usize) {
        let first = requests.entries.get(self.first + offset);
        let may_write = first.is_some_and(|entry| matches!(entry.kind, Kind::Request { .. }));
        store.items.prefetch_items::<GROUP>(self.group(requests, offset), may_write);
    }
}
