//! Prefixes and tags, which the server knows only by their hashes. Should two collide, an item
//! is forgotten early, and nothing worse.

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::limits::KEY_BYTES_MAX;
use super::words::Words;
use crate::config::Mode;

pub const TAGS_MAX: usize = 8;
pub const TAG_HASH_BYTES: usize = 8;
/// Memory files hold the hashes of tags, so this never changes.
const TAG_SEED: u64 = 1;

/// What `flush_prefix` or `flush_tag` names.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Invalidation {
    pub hash: u64,
    /// 0 for a tag.
    pub prefix_bytes: u8,
}

impl Invalidation {
    #[inline]
    pub fn of_prefix(prefix: &[u8]) -> Option<Self> {
        (1..=KEY_BYTES_MAX)
            .contains(&prefix.len())
            .then(|| Self { hash: xxh3_64(prefix), prefix_bytes: prefix.len() as u8 })
    }

    pub fn of_tag(tag: &[u8]) -> Option<Self> {
        (has_tag_length(tag) && !tag.contains(&b','))
            .then(|| Self { hash: xxh3_64_with_seed(tag, TAG_SEED), prefix_bytes: 0 })
    }

    /// The same, for only the keys that are replicated in this way.
    #[inline]
    pub fn within(self, mode: Mode) -> Self {
        Self { hash: self.hash ^ (mode as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15), ..self }
    }

    /// `tags` are hashes.
    pub fn covers(self, key: &[u8], tags: &[u8]) -> bool {
        match self.prefix_bytes {
            0 => tags.as_chunks().0.contains(&self.hash.to_le_bytes()),
            bytes => key.get(..bytes.into()).and_then(Self::of_prefix) == Some(self),
        }
    }
}

fn has_tag_length(tag: &[u8]) -> bool {
    (1..=KEY_BYTES_MAX).contains(&tag.len())
}

/// The distinct tags of one item.
#[derive(Debug, Clone, Copy, Default)]
pub struct Tags {
    len: usize,
    hashes: [[u8; TAG_HASH_BYTES]; TAGS_MAX],
}

impl Tags {
    /// The argument of a `G` flag. `None` if a tag is malformed, or there are too many.
    pub fn parse(list: &[u8]) -> Option<Self> {
        list.split(|&byte| byte == b',').try_fold(Self::default(), |tags, tag| {
            tags.with(&Invalidation::of_tag(tag)?.hash.to_le_bytes())
        })
    }

    /// Whether [`Self::parse`] takes it. Only a long list needs the hashes, for its repeats.
    pub fn is_list(list: &[u8]) -> bool {
        let mut tags = list.split(|&byte| byte == b',');
        tags.by_ref().take(TAGS_MAX).all(has_tag_length)
            && (tags.next().is_none() || Self::parse(list).is_some())
    }

    /// Those among the flags of a meta command that has been checked.
    pub fn in_flags(flags: &[u8]) -> Self {
        let list = Words(flags).find_map(|word| word.strip_prefix(b"G"));
        list.and_then(Self::parse).unwrap_or_default()
    }

    /// Adds what [`Self::as_bytes`] gave. `None` if that makes too many.
    #[inline]
    pub fn with(mut self, hashes: &[u8]) -> Option<Self> {
        for hash in hashes.as_chunks().0 {
            if !self.hashes[..self.len].contains(hash) {
                *self.hashes.get_mut(self.len)? = *hash;
                self.len += 1;
            }
        }
        Some(self)
    }

    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        self.hashes[..self.len].as_flattened()
    }
}

#[test]
fn a_list_holds_up_to_eight_distinct_tags() {
    let count = |list: &str| {
        let tags = Tags::parse(list.as_bytes());
        assert_eq!(Tags::is_list(list.as_bytes()), tags.is_some(), "{list}");
        tags.map(|tags| tags.len)
    };
    assert_eq!(["a", "a,b,a", "1,2,3,4,5,6,7,8,1"].map(count), [Some(1), Some(2), Some(8)]);
    assert_eq!(["", "a,", "1,2,3,4,5,6,7,8,9", &"t".repeat(251)].map(count), [None; 4]);
}
