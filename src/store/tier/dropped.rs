//! The keys that flash has dropped lately. memcached finds out at the next read, and operators
//! size flash by its count of those reads, `miss_from_extstore`.

const BUCKETS: usize = 4096;
const WAYS: usize = 4;

/// By hash: more of the hash, the newest first. A full bucket forgets its oldest.
pub struct Dropped(Box<[[u32; WAYS]]>);

impl Default for Dropped {
    fn default() -> Self {
        Self(vec![[0; WAYS]; BUCKETS].into())
    }
}

impl Dropped {
    fn bucket(&mut self, hash: u64) -> (&mut [u32; WAYS], u32) {
        (&mut self.0[(hash >> 32) as usize % BUCKETS], hash as u32 | 1)
    }

    pub fn remember(&mut self, hash: u64) {
        let (bucket, tag) = self.bucket(hash);
        bucket.rotate_right(1);
        bucket[0] = tag;
    }

    /// Returns whether the key was among them.
    pub fn forget(&mut self, hash: u64) -> bool {
        let (bucket, tag) = self.bucket(hash);
        bucket.iter_mut().find(|it| **it == tag).map(std::mem::take).is_some()
    }
}
