//! One connection, with what its commands need of their core.

use std::sync::atomic::Ordering::Relaxed;

use crate::exchange::{Lane, Requests, SpaceId, Task};
use crate::logging;
use crate::protocol::Voice;
use crate::stats::Counter;
use crate::worker::buffers::Holdings;
use crate::worker::connections::{Connection, ConnectionId};
use crate::worker::dispatch::Flights;
use crate::worker::meters::Meters;
use crate::worker::shared::Shared;

pub struct Client<'a> {
    pub core: usize,
    pub id: ConnectionId,
    pub connection: &'a mut Connection,
    pub shared: &'a Shared,
    pub flights: &'a mut Flights,
    pub holdings: &'a mut Holdings,
    pub meters: &'a mut Meters,
}

impl Client<'_> {
    /// For an entry that is no request on a key.
    pub fn enqueue(&mut self, lane: Lane) -> &mut Requests {
        self.flights.use_allowance(1);
        self.flights.enqueue(lane, (self.id, &mut self.connection.queue), (None, 0))
    }

    /// Answers in turn, after any request under way.
    pub fn reply(&mut self, text: &[u8]) {
        let own_lane = Lane::new(self.connection.space, self.core);
        // Behind a request, it joins that one's batch rather than start another.
        let lane = self.flights.boarding_lane_of(&self.connection.queue).unwrap_or(own_lane);
        self.enqueue(lane).push_literal(text);
    }

    pub fn broadcast(&mut self, space: SpaceId, task: &Task) {
        for shard in 0..self.shared.cores() {
            self.enqueue(Lane::new(space, shard)).push_task(task.clone());
        }
    }

    pub fn is_admin(&self) -> bool {
        self.shared.cache.tenants.is_admin(self.connection.space)
    }

    #[cold]
    pub fn log_in(&mut self, user: &[u8], password: &[u8], voice: Voice) {
        let passwords = self.shared.passwords();
        let file = match voice {
            Voice::Text { .. } => &passwords.text,
            Voice::Binary(_) => &passwords.sasl,
        };
        let is_known = !user.is_empty()
            && file.as_ref().is_some_and(|known| known.credentials.accept(user, password));
        let tenant = self.shared.cache.tenants.log_in(user, password);
        let is_accepted = self.enter_space(tenant.unwrap_or(is_known.then_some(0)));
        self.meters.bump(Counter::AuthCmds);
        self.meters.add(0, Counter::AuthErrors, (!is_accepted).into());
        if !is_accepted {
            logging::failed_login(self.connection.origin.peer);
        }
        let line = if is_accepted { "STORED" } else { "CLIENT_ERROR authentication failure" };
        self.reply(&voice.answer(is_accepted, line));
    }

    /// `None` locks the connection. It keeps the space of its first login for good, so that its
    /// commands stay in one order. Returns whether it is logged in.
    pub fn enter_space(&mut self, space: Option<SpaceId>) -> bool {
        let space = space.filter(|&it| !self.shared.cache.tenants.is_removed(it));
        if let Some(space) = space
            && !std::mem::replace(&mut self.connection.has_logged_in, true)
        {
            self.holdings.forget(self.connection);
            self.meters.open(space);
            self.connection.space = space;
            self.shared.logins[usize::from(space)].fetch_add(1, Relaxed);
        }
        let is_logged_in = space == Some(self.connection.space);
        self.connection.decoder.set_logged_in(is_logged_in);
        is_logged_in
    }
}
