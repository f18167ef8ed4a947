//! Reads, and the order in which replicas, previous owners and the gutter are asked.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Instant;

use futures_util::future::join_all;

use super::handover;
use crate::client::errand::{self, Effect, Errand};
use crate::client::error::Error;
use crate::client::handle::Client;
use crate::client::key::Key;
use crate::client::member::{Member, Ticket};
use crate::client::near::Found;
use crate::client::pool::Pool;
use crate::client::route::Route;
use crate::client::standing::{Ramp, Side};
use crate::client::value::{Decode, Raw};
use crate::client::wire::{Command, Reply};

/// Keys of one bulk call that are in flight at a time.
pub const BATCH_KEYS: usize = 512;

impl Client {
    /// `None` for a miss. An [invalidated](Self::invalidate) item is a miss.
    pub async fn get<T: Decode>(&self, key: impl Into<Key>) -> Result<Option<T>, Error> {
        let (pool, key) = (&self.pool, key.into());
        let answer = match pool.begin_read(&key) {
            Begun::Recalled(value) => return pool.decode(&key, value),
            Begun::Sent(ticket) => match ticket.await {
                Ok(reply) => return pool.decode_found(&key, Ok(reply.into_hit())),
                Err(error) => Begun::Failed(error),
            },
            begun => begun,
        };
        // Boxed, like the other rare paths, to keep the future of a plain read small.
        pool.decode_found(&key, Box::pin(pool.finish_read(&key, answer)).await)
    }

    /// Asks all nodes at once, pipelined. There is one result for each key, in their order, so a
    /// node that is down costs only its own keys.
    pub async fn get_many<T: Decode>(
        &self,
        keys: impl IntoIterator<Item: Into<Key>>,
    ) -> Vec<Result<Option<T>, Error>> {
        let keys: Vec<Key> = keys.into_iter().map(Into::into).collect();
        let (pool, mut results) = (&self.pool, Vec::with_capacity(keys.len()));
        for keys in keys.chunks(BATCH_KEYS) {
            let reads: Vec<_> = keys.iter().map(|key| pool.begin_read(key)).collect();
            // Otherwise the keys that are not under way yet would wait for those that are.
            let is_direct =
                reads.iter().all(|it| matches!(it, Begun::Sent(_) | Begun::Recalled(_)));
            let mut unfinished = Vec::new();
            for (key, read) in keys.iter().zip(reads) {
                let read = match read {
                    Begun::Recalled(value) => {
                        results.push(pool.decode(key, value));
                        continue;
                    }
                    Begun::Sent(ticket) if is_direct => match ticket.await {
                        Ok(reply) => {
                            results.push(pool.decode_found(key, Ok(reply.into_hit())));
                            continue;
                        }
                        Err(error) => Begun::Failed(error),
                    },
                    read => read,
                };
                let at = results.len();
                results.push(Ok(None));
                unfinished.push(async move { (at, key, pool.finish_read(key, read).await) });
            }
            for (at, key, found) in join_all(unfinished).await {
                results[at] = pool.decode_found(key, found);
            }
        }
        results
    }
}

/// How far the read of a value has got.
enum Begun {
    Recalled(Raw),
    Fetching(Pin<Box<dyn Future<Output = Found> + Send>>),
    Sent(Ticket),
    Failed(Error),
    Unsent,
}

#[derive(Clone, Copy)]
pub enum Query<'a> {
    Value,
    Relayed(&'a dyn Errand),
}

impl Query<'_> {
    fn is_for_any_owner(self) -> bool {
        !matches!(self, Self::Relayed(errand) if errand.effect() != Effect::Look)
    }

    fn command(self, member: &Member, key: &Key) -> Command {
        match self {
            Self::Value => Command::get(key, ""),
            Self::Relayed(errand) => {
                errand::command(false, |out| errand.word(member.target(), out))
            }
        }
    }
}

/// One read of one key.
#[derive(Clone, Copy)]
struct Reading<'a> {
    pool: &'a Pool,
    key: &'a Key,
    route: &'a Route,
    query: Query<'a>,
    /// Whether a miss on a new owner takes the item over.
    adopts: bool,
}

impl Reading<'_> {
    /// A miss counts only from the first owner that answers, since a counter is on that one alone.
    /// The owner at `chosen` has given `answer`.
    async fn go_on(self, chosen: usize, mut answer: Result<Reply, Error>) -> Result<Reply, Error> {
        if answer.as_ref().is_ok_and(|it| it.is_hit() || chosen == 0) {
            return answer;
        }
        for position in 0..self.route.owners.len() {
            if position != chosen
                && let found @ Ok(_) = self.ask(position).await
            {
                answer = found;
                break;
            }
            if position == chosen && answer.is_ok() {
                break;
            }
        }
        match answer {
            Err(failure) => self.send(&self.pool.stand_in(self.key, failure)?).await,
            answer => answer,
        }
    }

    async fn from(self, chosen: usize) -> Result<Reply, Error> {
        self.go_on(chosen, self.ask(chosen).await).await
    }

    async fn gradually(self, ramp: &Ramp) -> Result<Reply, Error> {
        let (route, side) = (self.route, ramp.side_of(self.key.as_bytes()));
        let newcomer = route.owners.iter().position(|it| route.warms(it)).unwrap_or(0);
        let (node, answer) = match side {
            Side::New => (&route.owners[newcomer], self.from(newcomer).await),
            Side::Previous => match self.send(&route.sources[0]).await {
                Ok(found) if found.is_hit() => (&route.sources[0], Ok(found)),
                _ => (&route.sources[0], Self { adopts: false, ..self }.from(0).await),
            },
        };
        ramp.note_read(side, answer.as_ref().is_ok_and(Reply::is_hit), node.latency());
        answer
    }

    async fn ask(self, position: usize) -> Result<Reply, Error> {
        let owner = &self.route.owners[position];
        match self.send(owner).await? {
            miss if !miss.is_hit() && self.adopts && self.route.warms(owner) => {
                Ok(Box::pin(self.adopt(owner)).await.unwrap_or(miss))
            }
            found => Ok(found),
        }
    }

    async fn adopt(self, owner: &Arc<Member>) -> Option<Reply> {
        let Self { pool, key, route, query, .. } = self;
        if let Query::Value = query {
            return handover::adopt(pool, owner, key, route).await;
        }
        let turn = pool.plan.roster.lock_key(key.as_bytes()).await;
        let is_found = handover::adopt(pool, owner, key, route).await.is_some();
        drop(turn);
        // Another thread may have moved it meanwhile. One with tags stays where it is.
        match self.send(owner).await.ok()? {
            miss if !miss.is_hit() && is_found && query.is_for_any_owner() => {
                self.send(&route.sources[0]).await.ok()
            }
            found => Some(found),
        }
    }

    async fn send(self, member: &Arc<Member>) -> Result<Reply, Error> {
        member.send(self.key, self.query.command(member, self.key)).await
    }
}

impl Pool {
    #[inline]
    fn begin_read(&self, key: &Key) -> Begun {
        if let Some(recaller) = self.recaller(key.as_bytes()) {
            let fetching = || Begun::Fetching(Box::pin(recaller.fetch(key.route())));
            return recaller
                .read_copy(|it| it.value.clone())
                .map_or_else(fetching, Begun::Recalled);
        }
        let is_direct = !self.settings().spreads_reads() && !key.as_bytes().is_empty();
        let word = |_, out: &mut Vec<u8>| Command::word_get(key.into(), out);
        let ticket = is_direct.then(|| self.try_direct((key.as_bytes(), key.route()), false, word));
        ticket.flatten().map_or(Begun::Unsent, Begun::Sent)
    }

    async fn finish_read(&self, key: &Key, begun: Begun) -> Result<Option<Raw>, Error> {
        let found = match begun {
            Begun::Recalled(value) => return Ok(Some(value)),
            Begun::Fetching(fetch) => fetch.await,
            Begun::Sent(ticket) => match ticket.await {
                Ok(reply) => return Ok(reply.into_hit()),
                Err(error) => Found::Failed(error),
            },
            Begun::Failed(error) => Found::Failed(error),
            Begun::Unsent => Found::Unknown,
        };
        let first = match found {
            Found::Copy(copy) => return Ok(Some(copy.value.clone())),
            Found::Missing => return Ok(None),
            Found::Failed(error) => Some(Err(error)),
            Found::Unknown => None,
        };
        self.read_on(key, Query::Value, first).await.map(Reply::into_hit)
    }

    #[inline]
    fn decode_found<T: Decode>(
        &self,
        key: &Key,
        found: Result<Option<Raw>, Error>,
    ) -> Result<Option<T>, Error> {
        found?.map_or(Ok(None), |value| self.decode(key, value))
    }

    /// `None` if it should be encrypted, and fails the check.
    #[inline]
    pub(super) fn decode<T: Decode>(&self, key: &Key, value: Raw) -> Result<Option<T>, Error> {
        let value = match self.settings().cipher_of(key.as_bytes()) {
            Some(cipher) => cipher.open(key.as_bytes(), &value.bytes, Some(value.flags)),
            None => Some(value),
        };
        value.map(T::decode).transpose()
    }

    /// `first` is the answer of the first owner, if that has been asked.
    pub(super) async fn read_on(
        &self,
        key: &Key,
        query: Query<'_>,
        first: Option<Result<Reply, Error>>,
    ) -> Result<Reply, Error> {
        let route = &self.route(key)?;
        match first {
            Some(answer) => {
                Reading { pool: self, key, route, query, adopts: true }.go_on(0, answer).await
            }
            None => self.read(key, route, query).await,
        }
    }

    pub(super) async fn read(
        &self,
        key: &Key,
        route: &Route,
        query: Query<'_>,
    ) -> Result<Reply, Error> {
        let reading = Reading { pool: self, key, route, query, adopts: true };
        let shadow = self.shadow_of(key).map(|shadow| (shadow, Instant::now()));
        let answer = match &route.ramp {
            _ if !query.is_for_any_owner() => reading.from(0).await,
            Some(ramp) => Box::pin(reading.gradually(ramp)).await,
            None => reading.from(self.choose_reader(route)).await,
        };
        if let (Some((shadow, started)), Ok(reply)) = (shadow, &answer) {
            let bytes = reply.is_hit().then_some(reply.value_bytes);
            shadow.saw_read(key, &route.owners[0], (bytes, started.elapsed()));
        }
        answer
    }

    /// Reads the item and its token from the first owner that answers, or else from the gutter.
    pub(super) async fn read_token(
        &self,
        key: &Key,
        route: &Route,
        flags: &str,
    ) -> Result<(Arc<Member>, Reply), Error> {
        let ask =
            async |member: Arc<Member>| match member.send(key, Command::get(key, flags)).await? {
                item if item.is_done() && item.token.number == 0 => {
                    Err(Error::refused("the server keeps no CAS tokens (-C)").at(member.address()))
                }
                item => Ok((member, item)),
            };
        let mut failure = Error::unavailable("the key has no owner");
        for owner in &route.owners {
            match ask(owner.clone()).await {
                Err(error) => failure = error,
                answer => return answer,
            }
        }
        ask(self.stand_in(key, failure)?).await
    }
}
