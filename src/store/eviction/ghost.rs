//! One-byte fingerprints of evicted keys, in pool pages.
//!
//! ```text
//! Bucket   | four from the small queue, newest first | one from the main part |
//! ```
//!
//! With a bucket for every four items, it remembers about as many keys from the small queue as
//! the shard holds. It follows the item count by linear hashing, one bucket at a time.

use crate::store::arena::array;
use crate::store::memory::Page;

pub const ITEMS_PER_BUCKET: usize = 4;
const BUCKET_BYTES: usize = 5;
const MAIN: usize = 4;

type Bucket = [u8; BUCKET_BYTES];

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Sighting {
    Unknown,
    /// `recently` is within about a quarter of the shard's item count.
    LeftSmall {
        recently: bool,
    },
    LeftMain,
}

pub struct Ghost {
    pages: Vec<Page>,
    buckets: usize,
    buckets_per_page: u32,
}

/// Never 0, which is an empty place.
fn fingerprint(hash: u64) -> u8 {
    (hash as u8).max(1)
}

impl Ghost {
    pub fn new(page_bytes: usize) -> Self {
        Self { pages: Vec::new(), buckets: 1, buckets_per_page: (page_bytes / BUCKET_BYTES) as u32 }
    }

    pub fn pages(&self) -> usize {
        self.pages.len()
    }

    #[inline]
    pub fn wants_page(&self) -> bool {
        self.buckets >= self.pages.len() * self.buckets_per_page as usize
    }

    pub fn add_page(&mut self, mut page: Page) {
        page.clear();
        self.pages.push(page);
    }

    #[inline]
    fn bucket_of(&self, hash: u64) -> usize {
        let span = self.buckets.next_power_of_two();
        let number = (hash >> 8) as usize & (span - 1);
        if number < self.buckets { number } else { number - span / 2 }
    }

    #[inline]
    fn locate(&self, number: usize) -> (usize, usize) {
        let number = number as u32;
        (
            (number / self.buckets_per_page) as usize,
            (number % self.buckets_per_page) as usize * BUCKET_BYTES,
        )
    }

    #[inline]
    fn bucket(&mut self, number: usize) -> &mut [u8] {
        let (page, at) = self.locate(number);
        self.pages[page].get_mut(at..at + BUCKET_BYTES)
    }

    #[inline]
    pub fn prefetch(&self, hash: u64) {
        let (page, at) = self.locate(self.bucket_of(hash));
        if let Some(page) = self.pages.get(page) {
            page.prefetch(at);
        }
    }

    #[inline]
    pub fn remember(&mut self, hash: u64, was_in_main: bool) {
        let bucket = self.bucket(self.bucket_of(hash));
        let [a, b, c, d, main]: Bucket = array(bucket, 0);
        let new = fingerprint(hash);
        bucket.copy_from_slice(&if was_in_main { [a, b, c, d, new] } else { [new, a, b, c, main] });
    }

    pub fn left_small(&mut self, hash: u64) -> bool {
        !self.pages.is_empty()
            && self.bucket(self.bucket_of(hash))[..MAIN].contains(&fingerprint(hash))
    }

    /// Also forgets the key.
    #[inline]
    pub fn recall(&mut self, hash: u64) -> Sighting {
        let bucket = self.bucket(self.bucket_of(hash));
        match bucket.iter().position(|&known| known == fingerprint(hash)) {
            None => Sighting::Unknown,
            Some(MAIN) => {
                bucket[MAIN] = 0;
                Sighting::LeftMain
            }
            Some(place) => {
                bucket.copy_within(place + 1..MAIN, place);
                bucket[MAIN - 1] = 0;
                Sighting::LeftSmall { recently: place == 0 }
            }
        }
    }

    /// Takes one step towards the size for this many items. A page that empties goes to `spare`.
    #[inline]
    pub fn follow(&mut self, items: usize, spare: &mut Vec<Page>) {
        let wanted = items / ITEMS_PER_BUCKET;
        let parent = |number: usize| number - (1 << number.ilog2());
        if self.buckets < wanted && !self.wants_page() {
            let shared: Bucket = array(self.bucket(parent(self.buckets)), 0);
            self.bucket(self.buckets).copy_from_slice(&shared);
            self.buckets += 1;
        } else if self.buckets > wanted + wanted / 16 + 1 {
            self.buckets -= 1;
            let last: Bucket = array(self.bucket(self.buckets), 0);
            let kept = self.bucket(parent(self.buckets));
            let mut merged = [0; BUCKET_BYTES];
            let newest_first = (0..MAIN).flat_map(|place| [kept[place], last[place]]);
            merged[..MAIN]
                .iter_mut()
                .zip(newest_first.filter(|&known| known != 0))
                .for_each(|(to, from)| *to = from);
            merged[MAIN] = kept[MAIN].max(last[MAIN]);
            kept.copy_from_slice(&merged);
            if self.locate(self.buckets).0 + 2 < self.pages.len() {
                spare.extend(self.pages.pop());
            }
        }
    }
}
