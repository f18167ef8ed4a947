//! Reads, and the order in which replicas and the gutter are asked.

use std::sync::Arc;

use futures_util::future::join_all;

use super::handover;
use crate::client::error::Error;
use crate::client::handle::Client;
use crate::client::key::Key;
use crate::client::member::Member;
use crate::client::pool::{Pool, Route};
use crate::client::value::Decode;
use crate::client::wire::{Command, Reply};

/// Keys of one bulk call that are in flight at a time.
pub const BATCH_KEYS: usize = 512;

impl Client {
    /// `None` for a miss. An [invalidated](Self::invalidate) item is a miss.
    pub async fn get<T: Decode>(&self, key: impl Into<Key>) -> Result<Option<T>, Error> {
        let key = key.into();
        let found = self.pool.read(&key, &self.pool.route(&key)?).await?;
        found.map(|reply| T::decode(reply.value)).transpose()
    }

    /// Asks all nodes at once, pipelined. There is one result for each key, in their order, so a
    /// node that is down costs only its own keys.
    pub async fn get_many<T: Decode>(
        &self,
        keys: impl IntoIterator<Item: Into<Key>>,
    ) -> Vec<Result<Option<T>, Error>> {
        let keys: Vec<Key> = keys.into_iter().map(Into::into).collect();
        let (mut results, mut keys) = (Vec::with_capacity(keys.len()), keys.into_iter());
        while keys.len() > 0 {
            let batch = join_all(keys.by_ref().take(BATCH_KEYS).map(|key| self.get(key)));
            results.extend(batch.await);
        }
        results
    }
}

impl Pool {
    /// A miss counts only from the first owner that answers, since a counter is on that one alone.
    pub(super) async fn read(&self, key: &Key, route: &Route) -> Result<Option<Reply>, Error> {
        let chosen = self.choose_reader(route);
        let mut answer = read_owner(&route.owners[chosen], key, route).await;
        // Boxed, like the other rare paths, to keep the future of a plain read small.
        match answer {
            Ok(Some(_)) => return answer,
            Ok(None) if chosen == 0 => return answer,
            _ => {}
        }
        Box::pin(async {
            for (position, owner) in route.owners.iter().enumerate() {
                if position != chosen
                    && let found @ Ok(_) = read_owner(owner, key, route).await
                {
                    answer = found;
                    break;
                }
                if position == chosen && answer.is_ok() {
                    break;
                }
            }
            match answer {
                Err(failure) => self.stand_in(key, failure)?.fetch(key).await,
                answer => answer,
            }
        })
        .await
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

async fn read_owner(owner: &Arc<Member>, key: &Key, route: &Route) -> Result<Option<Reply>, Error> {
    match owner.fetch(key).await? {
        None if route.warms(owner) => Ok(Box::pin(handover::adopt(owner, key, route)).await),
        found => Ok(found),
    }
}
