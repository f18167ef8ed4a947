//! A [`Policy`] says how long a computed value lives and how its callers share the load.

use std::time::Duration;

use crate::client::error::Error;
use crate::client::lifetime::{Lifetime, whole_secs};
use crate::client::wire::{Reply, tag_flag};

/// When a computed value is loaded again, and how old it may get. Periods are rounded up to whole
/// seconds. Give all callers of a key the same policy.
///
/// ```
/// # use std::time::Duration;
/// # use corecache::client::Policy;
/// // Reloaded by the first read after 50 s. If loads fail, it is served until it is 90 s old.
/// let policy = Policy::new(Duration::from_secs(60))
///     .refresh_early(Duration::from_secs(10))
///     .serve_stale(Duration::from_secs(30));
/// ```
#[derive(Debug, Clone)]
pub struct Policy {
    lifetime: Lifetime,
    early_secs: u64,
    pub(super) stale_secs: u64,
    pub(super) lease_secs: u64,
}

impl Policy {
    /// A value is fresh for `lifetime`, and never served after that.
    pub fn new(lifetime: impl Into<Lifetime>) -> Self {
        Self { lifetime: lifetime.into(), early_secs: 0, stale_secs: 0, lease_secs: 10 }
    }

    /// Within `period` of the lifetime's end one caller loads again, while the others still hit.
    #[must_use]
    pub fn refresh_early(self, period: Duration) -> Self {
        Self { early_secs: whole_secs(period), ..self }
    }

    /// For at most `bound`, up to 30 days, after its lifetime's end or its
    /// [invalidation](crate::client::Client::invalidate), the old value is served while a load runs or fails. The
    /// item's TTL is longer by `bound`, as a plain [`get`](crate::client::Client::get) will see.
    #[must_use]
    pub fn serve_stale(self, bound: Duration) -> Self {
        Self { stale_secs: whole_secs(bound), ..self }
    }

    /// How long a load may take: 1 s to a day, and 10 s by default. After it another caller takes
    /// over, and the result may not be stored.
    #[must_use]
    pub fn lease(self, period: Duration) -> Self {
        Self { lease_secs: whole_secs(period), ..self }
    }

    /// What a value is stored with.
    pub(super) fn stored_lifetime(&self) -> Result<Lifetime, Error> {
        if !(1..=86_400).contains(&self.lease_secs) {
            return Err(Error::invalid("a lease lasts 1 s to a day"));
        }
        if self.stale_secs > 30 * 86_400 {
            return Err(Error::invalid("stale values are served for 30 days at most"));
        }
        if self.lifetime.secs.is_some_and(|secs| secs <= self.early_secs) {
            return Err(Error::invalid("a lifetime must be over 0, and over its early refresh"));
        }
        let secs = self.lifetime.secs.map(|secs| secs.saturating_add(self.stale_secs));
        Lifetime { secs, ..self.lifetime.clone() }.checked()
    }

    /// Whether it is time to load the item again.
    pub(super) fn is_due(&self, item: &Reply) -> bool {
        let due_secs = self.early_secs.saturating_add(self.stale_secs);
        item.ttl_secs.is_some_and(|left| left <= due_secs && due_secs > 0)
    }

    /// An invalidated item is served only in its last seconds, which are all that it has if this
    /// policy invalidated it.
    pub(super) fn may_serve(&self, item: &Reply) -> bool {
        let is_bounded = item.ttl_secs.is_some_and(|left| left <= self.stale_secs);
        !item.is_placeholder() && (!item.is_invalidated || self.stale_secs > 0 && is_bounded)
    }

    /// For an `mg` that leaves a placeholder, which a flush of the value's tags cancels too. The
    /// server's clock ticks in whole seconds, so it needs one more.
    pub(super) fn placeholder_flags(&self) -> String {
        format!(" N{}{}", self.lease_secs + 1, tag_flag(&self.lifetime.tags))
    }
}
