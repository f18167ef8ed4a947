//! `get_or_compute`: one caller loads a value while the others wait, or use the old one.

use std::time::{Duration, Instant};

use super::lease::{Lease, Lock};
use super::policy::Policy;
use super::read::Query;
use crate::client::error::Error;
use crate::client::handle::Client;
use crate::client::key::Key;
use crate::client::pool::Pool;
use crate::client::value::{Decode, Encode};

const PAUSE_MIN: Duration = Duration::from_millis(1);
const PAUSE_MAX: Duration = Duration::from_millis(100);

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
        let encoded = self.pool.encode(&key, &value)?;
        lease.fill(&self.pool, &encoded, &lifetime).await;
        Ok(value)
    }
}

impl Pool {
    async fn claim<T: Decode>(&self, key: &Key, policy: &Policy) -> Result<Claim<T>, Error> {
        let mut route = self.route(key)?;
        // The caller's load may never end.
        route.pass = None;
        // Leases are on the first owner, but a fresh value may come from any replica.
        if (route.owners.len() > 1 || !route.sources.is_empty() || self.shadow_of(key).is_some())
            && let item = self.read(key, &route, Query::Value).await?
            && item.is_hit()
            && !policy.is_due(&item)
            && let Ok(Some(value)) = self.decode(key, item.value)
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
            let old = match value.and_then(|value| self.decode(key, value).ok()?) {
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
