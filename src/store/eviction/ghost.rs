//! One-byte fingerprints of evicted keys, in pool pages, four to a bucket with the newest first.
//!
//! It follows the size that it is told by linear hashing, one bucket at a time.

use crate::store::arena::array;
use crate::store::memory::Page;

const BUCKET_BYTES: usize = 4;

type Bucket = [u8; BUCKET_BYTES];

pub struct Ghost {
    pages: Vec<Page>,
    buckets: usize,
    /// Of the buckets in a page.
    page_shift: u32,
}

/// Never 0, which is an empty place.
fn fingerprint(hash: u64) -> u8 {
    (hash as u8).max(1)
}

impl Ghost {
    pub fn new(page_bytes: usize) -> Self {
        Self { pages: Vec::new(), buckets: 1, page_shift: (page_bytes / BUCKET_BYTES).ilog2() }
    }

    pub fn pages(&self) -> usize {
        self.pages.len()
    }

    #[inline]
    pub fn wants_page(&self) -> bool {
        self.buckets >= self.pages.len() << self.page_shift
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
        (number >> self.page_shift, (number & ((1 << self.page_shift) - 1)) * BUCKET_BYTES)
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
    pub fn remember(&mut self, hash: u64) {
        let bucket = self.bucket(self.bucket_of(hash));
        let [a, b, c, _]: Bucket = array(bucket, 0);
        bucket.copy_from_slice(&[fingerprint(hash), a, b, c]);
    }

    /// Whether it knows the key, which it then forgets.
    #[inline]
    pub fn recall(&mut self, hash: u64) -> bool {
        let bucket = self.bucket(self.bucket_of(hash));
        let Some(place) = bucket.iter().position(|&known| known == fingerprint(hash)) else {
            return false;
        };
        bucket.copy_within(place + 1.., place);
        bucket[BUCKET_BYTES - 1] = 0;
        true
    }

    /// Takes one step towards the size for this many keys. A page that empties goes to `spare`.
    #[inline]
    pub fn follow(&mut self, keys: usize, spare: &mut Vec<Page>) {
        let wanted = keys / BUCKET_BYTES;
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
            let newest_first = (0..BUCKET_BYTES).flat_map(|place| [kept[place], last[place]]);
            merged
                .iter_mut()
                .zip(newest_first.filter(|&known| known != 0))
                .for_each(|(to, from)| *to = from);
            kept.copy_from_slice(&merged);
            if self.locate(self.buckets).0 + 2 < self.pages.len() {
                spare.extend(self.pages.pop());
            }
        }
    }
}
