//! Reads that the near cache answers.

use std::sync::Arc;

use crate::client::handle::Client;
use crate::client::key::Key;
use crate::client::near::{Copy, Found, Near, NearStats};
use crate::client::pool::Pool;

impl Client {
    /// `None` without a [near cache](crate::client::Builder::near_cache).
    pub fn near_stats(&self) -> Option<NearStats> {
        self.pool.plan.near.as_ref().map(|near| near.stats())
    }

    pub(crate) fn recaller<'a>(&'a self, key: &'a [u8]) -> Option<Recaller<'a>> {
        self.pool.recaller(key)
    }
}

/// For one key that the near cache covers.
pub struct Recaller<'a> {
    pool: &'a Pool,
    near: &'a Arc<Near>,
    key: &'a [u8],
}

impl Pool {
    #[inline]
    pub(super) fn recaller<'a>(&'a self, key: &'a [u8]) -> Option<Recaller<'a>> {
        let near = self.plan.near.as_ref().filter(|near| near.covers(key) && !key.is_empty())?;
        Some(Recaller { pool: self, near, key })
    }

    /// After each write of this client, whatever came of it.
    #[inline]
    pub(super) fn forget(&self, key: &Key) {
        self.recaller(key.as_bytes()).inspect(|it| it.forget());
    }
}

impl Recaller<'_> {
    /// `read` runs under a lock.
    #[inline]
    pub fn read_copy<T>(&self, read: impl FnOnce(&Copy) -> T) -> Option<T> {
        let plan = &self.pool.plan;
        plan.is_in_office().then(|| self.near.get(self.key, plan.version(), read)).flatten()
    }

    pub fn forget(&self) {
        self.near.forget(self.key);
    }

    /// Copies come only from a key's first owner, since every write goes there.
    pub fn fetch(&self, route: &[u8]) -> impl Future<Output = Found> + use<> {
        let (plan, key) = (&self.pool.plan, Key::as_stored(self.key));
        let version = plan.version();
        let owner = self.pool.settled_owner(route).filter(|_| plan.is_sole_writer());
        self.near.fetch(&key, (owner, version))
    }

    pub fn ttl_secs(&self, copy: &Copy) -> Option<u64> {
        self.near.ttl_secs(copy)
    }
}
