//! What ends an item: its TTL and its tags.

use std::time::Duration;

use super::error::{Error, quoted};
use super::limits::{KEY_BYTES_MAX, is_word};

const TAGS_MAX: usize = 8;

/// How long an item may stay. Calls take a [`Duration`] directly.
///
/// It is rounded up to whole seconds, and zero means already expired. Beyond 30 days it is sent as
/// a date, by this machine's clock.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Lifetime {
    pub(super) secs: Option<u64>,
    pub(super) tags: Vec<String>,
}

impl Lifetime {
    /// Until it is deleted or evicted.
    pub const FOREVER: Self = Self { secs: None, tags: Vec::new() };

    /// Also ends the item when `tag` is [flushed](super::Client::flush_tag). An item takes 8 tags,
    /// each of 1 to 250 bytes without a space or a comma. memcached refuses tags.
    #[must_use]
    pub fn with_tag(mut self, tag: impl Into<String>) -> Self {
        self.tags.push(tag.into());
        self
    }

    pub(super) fn checked(self) -> Result<Self, Error> {
        if self.tags.len() > TAGS_MAX {
            return Err(Error::invalid(format!("an item has at most {TAGS_MAX} tags")));
        }
        self.tags.iter().try_for_each(|tag| check_tag(tag)).map(|()| self)
    }

    /// For calls that cannot change an item's tags.
    pub(super) fn untagged_secs(self, call: &str) -> Result<Option<u64>, Error> {
        match self.tags.is_empty() {
            true => Ok(self.secs),
            false => Err(Error::invalid(format!("{call} takes no tags"))),
        }
    }
}

impl From<Duration> for Lifetime {
    fn from(ttl: Duration) -> Self {
        Self { secs: Some(whole_secs(ttl)), tags: Vec::new() }
    }
}

pub(super) fn whole_secs(duration: Duration) -> u64 {
    duration.as_secs().saturating_add((duration.subsec_nanos() > 0).into())
}

pub(super) fn check_tag(tag: &str) -> Result<(), Error> {
    if tag.len() <= KEY_BYTES_MAX && is_word(tag.as_bytes()) && !tag.contains(',') {
        return Ok(());
    }
    let tag = quoted(tag.as_bytes());
    Err(Error::invalid(format!("the tag \"{tag}\" is not 1 to 250 bytes without a space or comma")))
}
