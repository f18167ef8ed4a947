//! The right to store one computed value.
//!
//! It is a CAS token from each replica, taken before the load. Whoever changes the source during
//! the load and then deletes the key voids them, so the outdated result is stored nowhere.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;

use super::Policy;
use super::write::Change;
use crate::client::member::Member;
use crate::client::pool::{Pool, Route};
use crate::client::wire::{Command, Condition, Reply};
use crate::client::{Error, Key, Lifetime, Raw};

/// Dropped unfilled, it lets the next caller load.
pub struct Lease {
    key: Key,
    route: Route,
    holder: Arc<Member>,
    token: u64,
    /// For each other owner, in order.
    replicas: Vec<Result<Reply, Error>>,
    release: Option<Command>,
    /// When the old value was read, and the least that it had left.
    old_value: (Instant, Option<Duration>),
}

impl Lease {
    pub async fn take(
        key: &Key,
        holder: Arc<Member>,
        item: &Reply,
        is_stale: bool,
        route: Route,
        policy: &Policy,
    ) -> Self {
        let token = item.token;
        // A fresh item keeps its lease: passing it on would mark the item stale.
        let release = match item.is_placeholder() {
            true => Some(Command::delete(key, Condition::Token(token))),
            false => is_stale.then(|| Command::pass_lease_on(key, token)),
        };
        let left = item.ttl_secs.map(|secs| Duration::from_secs(secs.saturating_sub(1)));
        let (key, replicas, old_value) = (key.clone(), Vec::new(), (Instant::now(), left));
        let mut lease = Self { key, route, holder, token, replicas, release, old_value };
        let mut claims = Vec::new();
        for replica in lease.route.owners_but(&lease.holder) {
            let claim = Command::look(&lease.key, policy.placeholder_flag());
            claims.push(replica.send(&lease.key, claim));
        }
        lease.replicas = join_all(claims).await;
        lease
    }

    /// A slow load can outlast the bound on staleness.
    pub fn is_old_value_alive(&self) -> bool {
        let (read_at, left) = self.old_value;
        left.is_none_or(|left| read_at.elapsed() < left)
    }

    /// Failures go to the callback.
    pub async fn fill(mut self, pool: &Pool, value: &Raw, lifetime: &Lifetime) {
        let store = |token| Change::Store(value, lifetime, Condition::Token(token));
        let stored = pool.write_one(&self.holder, &self.key, store(self.token)).await;
        if stored.is_ok() {
            self.release = None;
        }
        if stored.is_ok_and(|reply| !reply.is_done()) {
            return;
        }
        let mut writes: Vec<_> = self.route.former().map(|it| (it, Change::Delete)).collect();
        for (replica, claim) in self.route.owners_but(&self.holder).zip(&self.replicas) {
            match claim {
                Ok(item) if item.is_done() => writes.push((replica, store(item.token))),
                Ok(_) => {}
                Err(error) => pool.report(replica, &self.key, error.clone()),
            }
        }
        pool.write_each(&self.key, writes).await;
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let Some(release) = self.release.take() {
            self.holder.send_later(&self.key, release);
        }
    }
}
