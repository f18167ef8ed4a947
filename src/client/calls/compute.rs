//! `get_or_compute`: one caller loads a value while the others wait, or use the old one.

use std::time::{Duration, Instant};

use super::lease::{Lease, Lock};
use crate::client::lifetime::whole_secs;
use crate::client::pool::Pool;
use crate::client::wire::{Reply, tag_flag};
use crate::client::{Client, Decode, Encode, Error, Key, Lifetime};

const PAUSE_MIN: Duration = Duration::from_millis(1);
const PAUSE_MAX: Duration = Duration::from_millis(100);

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
    lease_secs: u64,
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
    /// [invalidation](Client::invalidate), the old value is served while a load runs or fails. The
    /// item's TTL is longer by `bound`, as a plain [`get`](Client::get) will see.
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
    fn stored_lifetime(&self) -> Result<Lifetime, Error> {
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
    fn is_due(&self, item: &Reply) -> bool {
        let due_secs = self.early_secs.saturating_add(self.stale_secs);
        item.ttl_secs.is_some_and(|left| left <= due_secs && due_secs > 0)
    }

    /// An invalidated item is served only in its last seconds, which are all that it has if this
    /// policy invalidated it.
    fn may_serve(&self, item: &Reply) -> bool {
        let is_bounded = item.ttl_secs.is_some_and(|left| left <= self.stale_secs);
        !item.is_placeholder() && (!item.is_invalidated || self.stale_secs > 0 && is_bounded)
    }

    /// For an `mg` that leaves a placeholder, which a flush of the value's tags cancels too. The
    /// server's clock ticks in whole seconds, so it needs one more.
    fn placeholder_flags(&self) -> String {
        format!(" N{}{}", self.lease_secs + 1, tag_flag(&self.lifetime.tags))
    }
}

enum Claim<T> {
    Cached(T),
    /// With the old value, if it may be served.
    Won(Box<Lease>, Option<T>),
    /// The cache is down, or the wait was too long.
    Alone,
}

impl Client {
    /// Returns the cached value, or awaits `load` and stores its result. Among all clients, only the
    /// holder of the key's lease loads. A delete, write or flush during the load cancels the store.
    ///
    /// If the cache is down, or after a wait of two leases, it loads without storing. If a load
    /// fails while the policy allows the old value, that is returned instead of the error. A cached
    /// value of another type is replaced. `E` gets the errors that waiting will not cure, such as a
    /// bad policy or a refused login.
    pub async fn get_or_compute<T: Encode + Decode, E: From<Error>>(
        &self,
        key: impl Into<Key>,
        policy: &Policy,
        load: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        let (key, lifetime) = (key.into(), policy.stored_lifetime()?);
        let (lease, old) = match self.pool.claim(&key, policy).await {
            Ok(Claim::Cached(value)) => return Ok(value),
            Ok(Claim::Won(lease, old)) => (lease, old),
            Err(error) if !error.is_outage() => return Err(error.into()),
            Ok(Claim::Alone) | Err(_) => return load.await,
        };
        let value = match load.await {
            Ok(value) => value,
            Err(error) => return old.filter(|_| lease.is_old_value_alive()).ok_or(error),
        };
        let encoded = self.pool.encode(&value)?;
        lease.fill(&self.pool, &encoded, &lifetime).await;
        Ok(value)
    }
}

impl Pool {
    async fn claim<T: Decode>(&self, key: &Key, policy: &Policy) -> Result<Claim<T>, Error> {
        let route = self.route(key)?;
        // Leases are on the first owner, but a fresh value may come from any replica.
        if (route.owners.len() > 1 || !route.sources.is_empty())
            && let Some(item) = self.read(key, &route).await?
            && !policy.is_due(&item)
            && let Ok(value) = T::decode(item.value)
        {
            return Ok(Claim::Cached(value));
        }
        let (started, mut pause) = (Instant::now(), PAUSE_MIN);
        let flags = policy.placeholder_flags();
        while started.elapsed() < Duration::from_secs(policy.lease_secs * 2) {
            let read_at = Instant::now();
            let (holder, mut item) = self.read_token(key, &route, &flags).await?;
            if !item.is_done() {
                break;
            }
            let value = policy.may_serve(&item).then(|| std::mem::take(&mut item.value));
            // In the gutter every item is close to its end.
            let is_current = !item.is_invalidated && (holder.is_gutter() || !policy.is_due(&item));
            let old = match value.and_then(|value| T::decode(value).ok()) {
                Some(value) if is_current => return Ok(Claim::Cached(value)),
                old => old,
            };
            match (Lock::try_take(&holder, key, &item, &flags).await, old) {
                (Ok(Some(lock)), old) => {
                    let lease = Lease::new(lock, key, (&item, read_at), route, &flags).await;
                    return Ok(Claim::Won(lease.into(), old));
                }
                (_, Some(value)) => return Ok(Claim::Cached(value)),
                (Err(error), None) => return Err(error),
                (Ok(None), None) => tokio::time::sleep(pause).await,
            }
            pause = (pause * 3 / 2).min(PAUSE_MAX);
        }
        Ok(Claim::Alone)
    }
}
