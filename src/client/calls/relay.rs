//! Running errands. They take the same ways as the client's own calls.

use super::handover;
use super::read::Query;
use super::write::Change;
use crate::client::errand::{Echo, Effect, Errand, Target};
use crate::client::error::Error;
use crate::client::handle::Client;
use crate::client::key::Key;
use crate::client::member::Ticket;
use crate::client::pool::Pool;
use crate::client::route::Route;
use crate::client::wire::{Command, Reply};

impl Client {
    /// Queues the errand at once, if one command to one node is likely to be all that it takes.
    #[inline]
    pub(crate) fn try_relay(&self, errand: &impl Errand) -> Option<Ticket> {
        let (key, effect) = (errand.key(), errand.effect());
        if effect == Effect::Look && self.pool.settings().spreads_reads() {
            return None;
        }
        self.pool
            .try_direct((key, key), effect.is_write(), |out| errand.word(Target::default(), out))
    }

    /// Runs the errand, or goes on with one whose ticket has ended in `failure`.
    pub(crate) async fn relay(
        &self,
        errand: &dyn Errand,
        failure: Option<Error>,
    ) -> Result<Reply, Error> {
        let (pool, key, effect) = (&self.pool, &Key::as_stored(errand.key()), errand.effect());
        let route = &pool.route(key)?;
        match failure {
            Some(failure) if effect.is_write() => {
                route
                    .owners
                    .iter()
                    .chain(&route.former)
                    .for_each(|it| pool.report(it, key, failure.clone()));
                return Err(failure);
            }
            Some(failure) => {
                return pool.read_on(key, Query::Relayed(errand), Some(Err(failure))).await;
            }
            None => {}
        }
        let needs_item = matches!(effect, Effect::Decide(_) | Effect::Claim { may_create: true });
        let mut turn = None;
        if route.is_moving() && (needs_item || effect.is_write()) {
            turn = Some(pool.plan.roster.lock_key(key.as_bytes()).await);
            if needs_item {
                Box::pin(pool.fetch_over(key, route, effect)).await;
            }
        }
        let change = Change::Relayed(errand, route);
        match effect {
            Effect::Look | Effect::Claim { .. } => {
                drop(turn);
                pool.read(key, route, Query::Relayed(errand)).await
            }
            Effect::Store | Effect::Delete => pool.write_all(key, route, change).await,
            Effect::Decide(Echo::Forget | Echo::Delete) => {
                pool.decide(key, route, change, Change::Delete).await
            }
            Effect::Decide(_) => pool.decide(key, route, change, Change::RelayedEcho(errand)).await,
        }
    }
}

impl Pool {
    /// Brings the item to the first owner, if that lacks it.
    async fn fetch_over(&self, key: &Key, route: &Route, effect: Effect) {
        let first = &route.owners[0];
        if !route.warms(first) {
            return;
        }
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
