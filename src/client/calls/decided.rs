//! Writes that depend on what is there. One node decides: the first owner that can be reached.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use super::handover;
use super::read::BATCH_KEYS;
use super::write::Change;
use crate::client::error::{Error, ErrorKind};
use crate::client::handle::Client;
use crate::client::key::Key;
use crate::client::lifetime::Lifetime;
use crate::client::member::Member;
use crate::client::pool::Pool;
use crate::client::route::Route;
use crate::client::value::{Decode, Encode, Raw};
use crate::client::wire::{Condition, Reply, number};

const UPDATE_ATTEMPTS: u32 = 64;
const UPDATE_PAUSE_MILLIS_MAX: u64 = 128;

impl Client {
    /// Stores the value unless the key is there. Returns whether it did.
    pub async fn add<T: Encode + ?Sized>(
        &self,
        key: impl Into<Key>,
        value: &T,
        lifetime: impl Into<Lifetime>,
    ) -> Result<bool, Error> {
        let key = key.into();
        let value = self.pool.encode(&key, value)?;
        self.pool.add(key, value, &lifetime.into().checked()?).await
    }

    /// [Adds](Self::add) many items, pipelined, so that it replaces nothing newer. Returns how many
    /// it stored. An error ends it, and it can be run again.
    pub async fn warm<K: Into<Key>, T: Encode>(
        &self,
        items: impl IntoIterator<Item = (K, T)>,
        lifetime: impl Into<Lifetime>,
    ) -> Result<u64, Error> {
        let (lifetime, mut items) = (lifetime.into().checked()?, items.into_iter().fuse());
        let mut stored = 0;
        loop {
            let mut batch = Vec::new();
            for (key, value) in items.by_ref().take(BATCH_KEYS) {
                let key = key.into();
                let value = self.pool.encode(&key, &value)?;
                batch.push(self.pool.add(key, value, &lifetime));
            }
            if batch.is_empty() {
                return Ok(stored);
            }
            for is_stored in join_all(batch).await {
                stored += u64::from(is_stored?);
            }
        }
    }

    /// Replaces the value by what `change` makes of it, and starts over if another writer came
    /// between, up to 64 times. Returns the stored value, or `None` if `change` returned that.
    /// Each change starts `lifetime` anew. A miss may be an eviction, so it says nothing of how new
    /// the last value was.
    ///
    /// ```
    /// # use corecache::client::{Client, Lifetime};
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let config = corecache::Config::from_args(["-l", "127.0.0.1:0"])?;
    /// # let server = corecache::Server::start(config)?;
    /// # let cache = Client::builder(server.local_addr()).build().await?;
    /// let beat = |best: Option<u32>| (best < Some(70)).then_some(70);
    /// assert_eq!(cache.update("record", Lifetime::FOREVER, beat).await?, Some(70));
    /// assert_eq!(cache.update("record", Lifetime::FOREVER, beat).await?, None);
    /// # Ok(())
    /// # }
    /// ```
    pub async fn update<T: Encode + Decode>(
        &self,
        key: impl Into<Key>,
        lifetime: impl Into<Lifetime>,
        mut change: impl FnMut(Option<T>) -> Option<T>,
    ) -> Result<Option<T>, Error> {
        let (pool, key, lifetime) = (&self.pool, &key.into(), lifetime.into().checked()?);
        for attempt in 0..UPDATE_ATTEMPTS {
            let route = pool.route(key)?;
            handover::adopt_if_due(pool, key, &route).await;
            let unreached = |error: &Error| {
                route.owners.iter().for_each(|owner| pool.report(owner, key, error.clone()));
            };
            let (decider, found) = pool.read_token(key, &route, "").await.inspect_err(unreached)?;
            let (is_there, token) = (found.is_done(), found.token);
            let old = found.into_hit().map_or(Ok(None), |it| pool.decode(key, it))?;
            let Some(new) = change(old) else {
                return Ok(None);
            };
            let condition = if is_there { Condition::Token(token) } else { Condition::Absent };
            let value = pool.encode(key, &new)?;
            let store = Change::Store(&value, &lifetime, condition);
            let others = route.owners_but(&decider).collect();
            if pool.lead(key, &route, (&decider, store), (others, Change::Delete)).await?.is_done()
            {
                return Ok(Some(new));
            }
            let spread = (1 << attempt.min(16)).min(UPDATE_PAUSE_MILLIS_MAX);
            let pause_millis = RandomState::new().hash_one(attempt) % spread;
            tokio::time::sleep(Duration::from_millis(pause_millis)).await;
        }
        let message = format!("other writers won all {UPDATE_ATTEMPTS} attempts on {key:?}");
        Err(Error::new(ErrorKind::Contended, message))
    }

    /// Adds to a counter, which wraps around at 2⁶⁴, and returns it. A missing one counts from 0
    /// and gets `lifetime`, without tags. [`get::<u64>`](Self::get) reads it.
    pub async fn increment(
        &self,
        key: impl Into<Key>,
        delta: u64,
        lifetime: impl Into<Lifetime>,
    ) -> Result<u64, Error> {
        self.pool.count(key.into(), delta, false, lifetime.into()).await
    }

    /// Like [`increment`](Self::increment), downwards. It stops at 0.
    pub async fn decrement(
        &self,
        key: impl Into<Key>,
        delta: u64,
        lifetime: impl Into<Lifetime>,
    ) -> Result<u64, Error> {
        self.pool.count(key.into(), delta, true, lifetime.into()).await
    }
}

impl Pool {
    async fn add(&self, key: Key, value: Raw, lifetime: &Lifetime) -> Result<bool, Error> {
        let add = Change::Store(&value, lifetime, Condition::Absent);
        Ok(self
            .decide_own(&key, add, Change::Echo(&value, lifetime, Condition::Absent))
            .await?
            .is_done())
    }

    /// The other replicas lose their copy, since new values could reach them out of order.
    async fn count(
        &self,
        key: Key,
        delta: u64,
        is_down: bool,
        lifetime: Lifetime,
    ) -> Result<u64, Error> {
        if self.settings().cipher_of(key.as_bytes()).is_some() {
            return Err(Error::invalid("a server cannot count on an encrypted value; use update"));
        }
        let count = Change::Count { delta, is_down, secs: lifetime.untagged_secs("a counter")? };
        let reply = self.decide_own(&key, count, Change::Delete).await?;
        number(&reply.value.bytes).ok_or_else(|| Error::refused("the server did not count"))
    }

    async fn decide_own(
        &self,
        key: &Key,
        change: Change<'_>,
        echo: Change<'_>,
    ) -> Result<Reply, Error> {
        let route = self.route(key)?;
        handover::adopt_if_due(self, key, &route).await;
        self.decide(key, &route, change, echo).await
    }

    /// A change that may have happened is never tried on another node.
    pub(super) async fn decide(
        &self,
        key: &Key,
        route: &Route,
        change: Change<'_>,
        echo: Change<'_>,
    ) -> Result<Reply, Error> {
        let mut untried = route.owners.iter();
        let mut result = Err(Error::unavailable("the key has no owner"));
        let is_open = |error: &Error| error.is_outage() && !error.may_have_acted;
        while result.as_ref().is_err_and(is_open)
            && let Some(owner) = untried.next()
        {
            result =
                self.lead(key, route, (owner, change), (untried.clone().collect(), echo)).await;
        }
        match result {
            Err(failure) if is_open(&failure) => {
                let gutter = self.stand_in(key, failure)?;
                self.lead(key, route, (&gutter, change), (Vec::new(), echo)).await
            }
            result => result,
        }
    }

    /// Makes the change on one node, and then brings the others in line. Their failures go to the
    /// callback, and so do they all if the change may have happened unseen.
    async fn lead(
        &self,
        key: &Key,
        route: &Route,
        (decider, change): (&Arc<Member>, Change<'_>),
        (others, echo): (Vec<&Arc<Member>>, Change<'_>),
    ) -> Result<Reply, Error> {
        let mut writes: Vec<_> = others.iter().map(|&other| (other, echo)).collect();
        writes.extend(route.former.iter().map(|former| (former, Change::Delete)));
        let followers = writes.iter().map(|&(follower, _)| follower).collect();
        let result = self.owing(key, followers, self.write_one(decider, key, change)).await;
        match &result {
            Ok(reply) if reply.is_done() => {
                self.shadow_of(key).inspect(|it| change.show(it, key));
                let echoes = self.write_each(key, writes).await;
                if let Change::RelayedEcho(errand) = echo
                    && let Some(item) = errand.item().filter(|_| !others.is_empty())
                {
                    // The echo of a later write may have overtaken this one.
                    let is_same = |it: Reply| {
                        it.is_hit() && it.value.bytes == item.value && it.value.flags == item.flags
                    };
                    let is_taken = echoes[..others.len()].iter().flatten().all(Reply::is_done);
                    if !(is_taken && decider.peek(key).await.is_ok_and(is_same)) {
                        let deletes = others.iter().map(|&other| (other, Change::Delete)).collect();
                        self.write_each(key, deletes).await;
                    }
                }
            }
            // Its client takes the item for gone, and must not get a replica's copy later.
            Ok(reply) if matches!(change, Change::Relayed(it) if it.finds_nothing(reply)) => {
                writes.iter_mut().for_each(|(_, change)| *change = Change::Delete);
                self.write_each(key, writes).await;
            }
            Err(error) if error.may_have_acted => {
                writes.iter().for_each(|(follower, _)| self.report(follower, key, error.clone()));
            }
            _ => {}
        }
        result
    }
}
