//! Writes that go to every owner alike, and the reports of those that fail.

use std::sync::Arc;

use futures_util::future::join_all;

use super::policy::Policy;
use crate::client::errand::{self, Echo, Effect, Errand, Item};
use crate::client::error::{Error, ErrorKind};
use crate::client::failed_write::FailedWrite;
use crate::client::handle::Client;
use crate::client::key::Key;
use crate::client::lifetime::Lifetime;
use crate::client::member::Member;
use crate::client::pool::Pool;
use crate::client::route::Route;
use crate::client::shadow::Shadow;
use crate::client::value::{Encode, Raw};
use crate::client::wire::{Command, Condition, Expiry, Reply, Status};

impl Client {
    /// Stores the value on each of the key's owners. It fails only if none takes it, nor the gutter.
    ///
    /// Strings and bytes are stored as JSON too. [`Raw`] stores them as they are.
    pub async fn set<T: Encode + ?Sized>(
        &self,
        key: impl Into<Key>,
        value: &T,
        lifetime: impl Into<Lifetime>,
    ) -> Result<(), Error> {
        let key = key.into();
        let (value, lifetime) = (self.pool.encode(&key, value)?, lifetime.into().checked()?);
        let change = Change::Store(&value, &lifetime, Condition::Always);
        match self.pool.write(&key, change).await? {
            true => Ok(()),
            false => Err(Error::refused("the server did not store the value")),
        }
    }

    /// Returns whether the key was there.
    pub async fn delete(&self, key: impl Into<Key>) -> Result<bool, Error> {
        self.pool.write(&key.into(), Change::Delete).await
    }

    /// Gives the item a new lifetime, without tags. Returns whether it was there.
    pub async fn touch(
        &self,
        key: impl Into<Key>,
        lifetime: impl Into<Lifetime>,
    ) -> Result<bool, Error> {
        let secs = lifetime.into().untagged_secs("touch")?;
        self.pool.write(&key.into(), Change::Touch(secs)).await
    }

    /// Like [`delete`](Self::delete), but while one caller of
    /// [`get_or_compute`](Self::get_or_compute) loads the new value, the others get the old one, for
    /// as long as the policy [serves stale](Policy::serve_stale) values. Until then `add` and the
    /// counters still find the item.
    pub async fn invalidate(&self, key: impl Into<Key>, policy: &Policy) -> Result<bool, Error> {
        let change = match policy.stale_secs {
            0 => Change::Delete,
            secs => Change::Invalidate(secs),
        };
        self.pool.write(&key.into(), change).await
    }

    /// Deletes the key from the node that missed the write. With
    /// [`warm_new_nodes_for`](crate::client::Builder::warm_new_nodes_for) it also deletes it from its
    /// owners, which may have copied it from there.
    ///
    /// It fails, without a further report, for as long as that node is down, even if the node has
    /// left the pool. Give up once the item would have expired.
    pub async fn repair(&self, FailedWrite { key, member, .. }: &FailedWrite) -> Result<(), Error> {
        Change::Delete.apply(member, key).await?;
        if !self.pool.settings().handover.is_zero() {
            for owner in self.pool.route(key)?.owners_but(member) {
                Change::Delete.apply(owner, key).await?;
            }
        }
        self.pool.forget(key);
        Ok(())
    }
}

#[derive(Clone, Copy)]
pub enum Change<'a> {
    Store(&'a Raw, &'a Lifetime, Condition),
    /// Repeats a store on a replica. If that declines, nobody knows whose value is newer, and the
    /// replica's is deleted.
    Echo(&'a Raw, &'a Lifetime, Condition),
    Delete,
    Touch(Option<u64>),
    /// Leaves the item for at most so many seconds.
    Invalidate(u64),
    Count {
        delta: u64,
        is_down: bool,
        secs: Option<u64>,
    },
    Relayed(&'a dyn Errand),
    RelayedEcho(&'a dyn Errand),
}

impl Change<'_> {
    fn is_store(self) -> bool {
        matches!(self, Self::Store(..))
            || matches!(self, Self::Relayed(it) if it.effect() == Effect::Store)
    }

    /// Tells the shadow of a change that has been made.
    pub(super) fn show(self, shadow: &Shadow, key: &Key) {
        let item = match self {
            Self::Store(Raw { bytes, flags }, lifetime, _) => {
                Some(Item { value: bytes, flags: *flags, expiry: Expiry::of(lifetime.secs).0 })
            }
            Self::Touch(_) => return,
            Self::Relayed(errand) if errand.effect() == Effect::Decide(Echo::Touch) => return,
            Self::Relayed(errand) => errand.item(),
            _ => None,
        };
        shadow.saw_write(key, item);
    }

    async fn apply(self, member: &Arc<Member>, key: &Key) -> Result<Reply, Error> {
        let command = match self {
            Self::Store(value, Lifetime { secs, tags }, condition) => {
                Command::store(key, value, (member.expiry(*secs), tags), condition)
            }
            Self::Delete => Command::delete(key, Condition::Always),
            Self::Count { delta, is_down, secs } => {
                Command::count(key, delta, is_down, member.expiry(secs))
            }
            Self::Echo(value, Lifetime { secs, tags }, condition) => {
                let store = Command::store(key, value, (member.expiry(*secs), tags), condition);
                match member.send(key, store).await? {
                    stored if stored.is_done() => return Ok(stored),
                    _ => Command::delete(key, Condition::Always),
                }
            }
            Self::Touch(secs) => {
                let expiry = match member.is_gutter() {
                    true => no_later(member, key, secs).await?,
                    false => member.expiry(secs),
                };
                let touch = Command::look(key, format!(" T{expiry}"));
                let found = member.send(key, touch).await?;
                if found.is_hit() || !found.is_done() {
                    return Ok(found);
                }
                // A stale item or a lease must not gain time.
                member.send(key, Command::delete(key, Condition::Token(found.token))).await?;
                return Ok(Reply { status: Status::Missing, ..found });
            }
            Self::Invalidate(secs) => {
                Command::invalidate(key, no_later(member, key, Some(secs)).await?)
            }
            Self::Relayed(errand) => {
                let is_blind = matches!(errand.effect(), Effect::Store | Effect::Delete);
                errand::command(is_blind, |out| errand.word(member.target(), out))
            }
            Self::RelayedEcho(errand) => {
                errand::command(errand.item().is_some(), |out| errand.word_echo(out))
            }
        };
        member.send(key, command).await
    }
}

/// `secs`, or what the item has left if that is less. Otherwise a stream of calls would keep alive
/// what may be stale.
async fn no_later(member: &Arc<Member>, key: &Key, secs: Option<u64>) -> Result<Expiry, Error> {
    let left = member.send(key, Command::look(key, " u")).await?.ttl_secs;
    Ok(member.expiry(left.into_iter().chain(secs).min()))
}

impl Pool {
    pub(super) fn encode<T: Encode + ?Sized>(&self, key: &Key, value: &T) -> Result<Raw, Error> {
        let mut value = value.encode(self.settings().compress_over_bytes)?;
        if let Some(cipher) = self.settings().cipher_of(key.as_bytes()) {
            value.bytes = cipher.seal(key.as_bytes(), &value.bytes, value.flags)?;
        }
        Ok(value)
    }

    /// Returns whether any node did it.
    async fn write(&self, key: &Key, change: Change<'_>) -> Result<bool, Error> {
        let route = self.route(key)?;
        let reply = match &route.owners[..] {
            [owner] if !route.is_moving() => {
                let result = self.write_one(owner, key, change).await;
                self.conclude(key, change, result).await
            }
            _ => Box::pin(self.write_all(key, &route, change)).await,
        };
        Ok(reply?.is_done())
    }

    /// Returns the reply of the first node that did it, or else of the first that answered.
    pub(super) async fn write_all(
        &self,
        key: &Key,
        route: &Route,
        change: Change<'_>,
    ) -> Result<Reply, Error> {
        // In the order that `handover` relies on.
        let (late, early): (Vec<_>, Vec<_>) =
            route.owners.iter().partition(|owner| route.is_newcomer(owner));
        let parting = if let Change::Touch(_) = change { change } else { Change::Delete };
        let mut writes: Vec<_> = early.iter().map(|&owner| (owner, change)).collect();
        // The reply of a former owner may be the one to pass on.
        let parting = if change.is_store() || !matches!(change, Change::Relayed(..)) {
            parting
        } else {
            change
        };
        writes.extend(route.former.iter().map(|former| (former, parting)));
        let mut results = self.owing(key, late.clone(), self.write_each(key, writes)).await;
        let former = results.split_off(early.len());
        let writes = late.iter().map(|&owner| (owner, change)).collect();
        results.extend(self.write_each(key, writes).await);

        let mut results: Vec<_> = early.into_iter().chain(late).zip(results).collect();
        if change.is_store() && results.iter().any(|(_, it)| it.as_ref().is_ok_and(Reply::is_done))
        {
            let declined =
                results.iter().filter(|(_, it)| it.as_ref().is_ok_and(|it| !it.is_done()));
            let deletes = declined.map(|&(owner, _)| (owner, Change::Delete)).collect();
            self.write_each(key, deletes).await;
        }
        results.sort_by_key(|(owner, _)| route.owners.iter().position(|it| Arc::ptr_eq(it, owner)));
        let has_answer = results.iter().any(|(_, result)| result.is_ok());
        let former = former.into_iter().filter(|_| has_answer && !change.is_store());
        let rank = |result: &Result<Reply, Error>| match result {
            Ok(reply) => u8::from(!reply.is_done()),
            Err(error) => 2 + u8::from(error.is_outage()),
        };
        let best = results.into_iter().map(|(_, result)| result).chain(former).min_by_key(rank);
        let best = best.unwrap_or_else(|| Err(Error::unavailable("the key has no owner")));
        self.conclude(key, change, best).await
    }

    /// After the owners have had their turn.
    async fn conclude(
        &self,
        key: &Key,
        change: Change<'_>,
        result: Result<Reply, Error>,
    ) -> Result<Reply, Error> {
        self.shadow_of(key).inspect(|shadow| change.show(shadow, key));
        match result {
            Err(failure) => {
                Box::pin(self.write_one(&self.stand_in(key, failure)?, key, change)).await
            }
            reply => reply,
        }
    }

    pub(super) async fn write_each(
        &self,
        key: &Key,
        writes: Vec<(&Arc<Member>, Change<'_>)>,
    ) -> Vec<Result<Reply, Error>> {
        let mut calls = Vec::with_capacity(writes.len());
        for (member, change) in writes {
            calls.push(self.write_one(member, key, change));
        }
        join_all(calls).await
    }

    /// Reports a failure, also if the call is dropped.
    pub(super) async fn write_one(
        &self,
        member: &Arc<Member>,
        key: &Key,
        change: Change<'_>,
    ) -> Result<Reply, Error> {
        let result = self.owing(key, vec![member], change.apply(member, key)).await;
        match &result {
            // Logging it too would keep a busy node from ever being repaired in full.
            Err(error) if error.is_held() => {
                let delete = Box::pin(Change::Delete.apply(member, key));
                if let Err(error) = self.owing(key, vec![member], delete).await {
                    self.report(member, key, error);
                }
            }
            Err(error) => self.report(member, key, error.clone()),
            Ok(_) => {}
        }
        self.forget(key);
        result
    }

    /// Awaits `step`. If the call is dropped meanwhile, `members` are reported to have missed it.
    pub(super) async fn owing<'a, T>(
        &'a self,
        key: &'a Key,
        members: Vec<&'a Arc<Member>>,
        step: impl Future<Output = T>,
    ) -> T {
        let mut debt = Debt { pool: self, key, members };
        let result = step.await;
        debt.members.clear();
        result
    }

    pub(super) fn report(&self, member: &Arc<Member>, key: &Key, error: Error) {
        if !error.is_answer() {
            member.note_missed(key.as_bytes());
        }
        self.forget(key);
        let node = member.address().to_string();
        (self.settings().on_failed_write)(FailedWrite {
            key: key.clone(),
            node,
            error,
            member: member.clone(),
        });
    }
}

struct Debt<'a> {
    pool: &'a Pool,
    key: &'a Key,
    members: Vec<&'a Arc<Member>>,
}

impl Drop for Debt<'_> {
    fn drop(&mut self) {
        for member in &self.members {
            self.pool.report(
                member,
                self.key,
                Error::new(ErrorKind::Cancelled, "the call was dropped"),
            );
        }
    }
}
