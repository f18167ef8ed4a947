//! Running errands. They take the same ways as the client's own calls.

use super::handover;
use super::read::Query;
use super::write::Change;
use crate::client::errand::{Echo, Effect, Errand};
use crate::client::error::Error;
use crate::client::handle::Client;
use crate::client::key::Key;
use crate::client::member::Ticket;
use crate::client::pool::Pool;
use crate::client::route::Route;
use crate::client::wire::{Command, Reply};

impl Client {
    /// Whether neither a near cache nor encryption covers the key.
    #[inline]
    pub(crate) fn is_plain(&self, key: &[u8]) -> bool {
        self.cipher_of(key).is_none() && self.recaller(key).is_none()
    }

    /// Queues the errand at once, if one command to one node is likely to be all that it takes. After a
    /// write, the caller must have the near cache forget the key.
    #[inline]
    pub(crate) fn try_relay(&self, errand: &impl Errand) -> Option<Ticket> {
        let (key, effect) = (errand.key(), errand.effect());
        if effect == Effect::Look && self.pool.settings().spreads_reads() {
            return None;
        }
        self.pool.try_direct((key, key), effect.is_write(), |target, out| errand.word(target, out))
    }

    /// Runs the errand, or goes on with one whose ticket has ended in `failure`.
    pub(crate) async fn relay(
        &self,
        errand: &dyn Errand,
        failure: Option<Error>,
    ) -> Result<Reply, Error> {
        let (pool, key, effect) = (&self.pool, &Key::as_stored(errand.key()), errand.effect());
        match failure {
            Some(failure) if effect.is_write() => {
                let Route { owners, former, .. } = pool.route(key)?;
                owners.iter().chain(&former).for_each(|it| pool.report(it, key, failure.clone()));
                Err(failure)
            }
            None if effect.is_write() => pool.relay_write(key, errand).await,
            None if effect == (Effect::Claim { may_create: true }) => {
                let route = &pool.route(key)?;
                if route.warms(&route.owners[0]) {
                    let _turn = pool.plan.roster.lock_key(key.as_bytes()).await;
                    Box::pin(pool.fetch_over(key, route, effect)).await;
                }
                pool.read(key, route, Query::Relayed(errand)).await
            }
            failure => pool.read_on(key, Query::Relayed(errand), failure.map(Err)).await,
        }
    }
}

impl Pool {
    /// Writes to a key that is on several nodes take turns, or those could get them in different orders.
    async fn relay_write(&self, key: &Key, errand: &dyn Errand) -> Result<Reply, Error> {
        let (mut route, mut _turn) = (self.route(key)?, None);
        if route.owners.len() > 1 || route.is_moving() || self.settings().gutter.is_some() {
            _turn = Some(self.plan.roster.lock_key(key.as_bytes()).await);
            route = self.route(key)?;
        }
        let (change, effect) = (Change::Relayed(errand), errand.effect());
        let result = match effect {
            Effect::Decide(echo) => {
                if route.warms(&route.owners[0]) {
                    Box::pin(self.fetch_over(key, &route, effect)).await;
                }
                let repeats = matches!(echo, Echo::Store | Echo::Touch);
                let echo = if repeats { Change::RelayedEcho(errand) } else { Change::Delete };
                self.decide(key, &route, change, echo).await
            }
            _ => self.write_all(key, &route, change).await,
        };
        if let (Ok(reply), Some(gutter)) = (&result, self.former_stand_in(key))
            && !reply.is_from_gutter
        {
            let _ = Box::pin(self.write_one(gutter, key, Change::Delete)).await;
        }
        result
    }

    /// Brings the item to the first owner, if that lacks it.
    async fn fetch_over(&self, key: &Key, route: &Route, effect: Effect) {
        let first = &route.owners[0];
        if !first.send(key, Command::describe(key)).await.is_ok_and(|it| it.is_done()) {
            handover::adopt(self, first, key, route).await;
        }
        // Another proxy could otherwise copy it back.
        if effect == Effect::Decide(Echo::Delete) {
            self.write_each(key, route.sources.iter().map(|it| (it, Change::Delete)).collect())
                .await;
        }
    }
}
