//! The right to compute and store one value.
//!
//! A [`Lock`] lets one caller load. The store is by CAS tokens, taken from each replica before the
//! load. Whoever changes the source during the load and then deletes the key voids them, so the
//! outdated result is stored nowhere.
//!
//! The lease on a missing key is the meta protocol's: an empty item in the key's place, which other
//! libraries respect. That on a refresh is an empty item beside the key, which they do not see.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;

use super::write::Change;
use crate::client::error::Error;
use crate::client::key::Key;
use crate::client::lifetime::Lifetime;
use crate::client::member::Member;
use crate::client::pool::Pool;
use crate::client::route::Route;
use crate::client::value::Raw;
use crate::client::wire::{Command, Condition, Reply, Token};

/// A placeholder that this caller has made. Dropping it lets the next caller load.
pub struct Lock {
    holder: Arc<Member>,
    placeholder: Option<(Key, Token)>,
}

impl Lock {
    /// For a missing key it is in the item's place. For an item that is there it has a key of its
    /// own, because the protocol's mark on the item would never expire if its holder died.
    pub async fn try_take(
        holder: &Arc<Member>,
        key: &Key,
        item: &Reply,
        flags: &str,
    ) -> Result<Option<Self>, Error> {
        let placeholder = if item.is_placeholder() && !item.is_invalidated {
            item.has_created().then(|| (key.clone(), item.token))
        } else {
            let version = format!("\nlease {}", item.token.number);
            let key = Key::new([key.as_bytes(), version.as_bytes()].concat());
            let reply = holder.send(&key, Command::look(&key, flags)).await?;
            reply.has_created().then_some((key, reply.token))
        };
        Ok(placeholder.map(|it| Self { holder: holder.clone(), placeholder: Some(it) }))
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        if let Some((key, token)) = &self.placeholder {
            self.holder.delete_later(key, Condition::Token(*token));
        }
    }
}

pub struct Lease {
    lock: Lock,
    key: Key,
    route: Route,
    token: Token,
    /// For each other owner, in order.
    replicas: Vec<Result<Reply, Error>>,
    /// When the old value was read, and the least that it had left.
    old_value: (Instant, Option<Duration>),
}

impl Lease {
    pub async fn new(
        lock: Lock,
        key: &Key,
        (item, read_at): (&Reply, Instant),
        route: Route,
        flags: &str,
    ) -> Self {
        let left = item.ttl_secs.map(|secs| Duration::from_secs(secs.saturating_sub(1)));
        let (old_value, mut claims) = ((read_at, left), Vec::new());
        for replica in route.owners_but(&lock.holder) {
            claims.push(replica.send(key, Command::look(key, flags)));
        }
        let replicas = join_all(claims).await;
        Self { lock, key: key.clone(), route, token: item.token, replicas, old_value }
    }

    /// A slow load can outlast the bound on staleness.
    pub fn is_old_value_alive(&self) -> bool {
        let (read_at, left) = self.old_value;
        left.is_none_or(|left| read_at.elapsed() < left)
    }

    /// Failures go to the callback.
    pub async fn fill(mut self, pool: &Pool, value: &Raw, lifetime: &Lifetime) {
        // The old item may lack the tags, so their flush may have taken only the lock.
        let witness = self.lock.placeholder.clone();
        let witness = witness.filter(|(key, _)| !lifetime.tags.is_empty() && *key != self.key);
        if self.is_gone(&witness).await {
            return;
        }
        let store = Change::Store(value, lifetime, Condition::Token(self.token));
        match pool.write_one(&self.lock.holder, &self.key, store).await {
            // A lock of its own stays to expire, or a caller who saw the old item could take it.
            Ok(reply) if reply.is_done() => self.lock.placeholder = None,
            Ok(_) => {
                return log::debug!("{:?} changed during its load, or the lease ran out", self.key);
            }
            Err(_) => {}
        }
        let mut writes: Vec<_> = self.route.former.iter().map(|it| (it, Change::Delete)).collect();
        for (replica, claim) in self.route.owners_but(&self.lock.holder).zip(&self.replicas) {
            match claim {
                Ok(item) if item.is_done() => {
                    writes.push((
                        replica,
                        Change::Echo(value, lifetime, Condition::Token(item.token)),
                    ));
                }
                Ok(_) => {}
                Err(error) => pool.report(replica, &self.key, error.clone()),
            }
        }
        pool.write_each(&self.key, writes).await;
        if self.is_gone(&witness).await {
            let holder = &self.lock.holder;
            let stored_on = self.route.owners_but(holder).chain([holder]);
            let deletes = stored_on.map(|member| (member, Change::Delete)).collect();
            pool.write_each(&self.key, deletes).await;
        }
    }

    async fn is_gone(&self, placeholder: &Option<(Key, Token)>) -> bool {
        let Some((key, token)) = placeholder else { return false };
        let found = self.lock.holder.send(key, Command::look(key, "")).await;
        !found.is_ok_and(|found| found.is_done() && found.token.number == token.number)
    }
}
