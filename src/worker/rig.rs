//! Workers without sockets or threads, for benchmarks and tests.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};

use super::budget::PUBLISH_BYTES;
use super::turns::Turns;
use super::{ConnectionId, ENTRIES_IN_FLIGHT_MAX, Origin, Shared, Worker};
use crate::config::{Config, Driver};
use crate::protocol::time::Clock;
use crate::stats::ServerFacts;
use crate::store::Store;

pub struct Rig {
    pub workers: Vec<Worker>,
    pub clock: Clock,
}

impl Rig {
    pub fn new(config: Config) -> std::io::Result<Self> {
        let (cores, clock) = (config.threads, Clock { secs: 5, unix_secs: 1_800_000_000 });
        let facts = ServerFacts::new(config, Driver::Epoll, 1);
        let shared = Arc::new(Shared::new(facts, mpsc::sync_channel(0).0)?);
        Ok(Self {
            workers: (0..cores).map(|core| Worker::new(core, shared.clone(), clock)).collect(),
            clock,
        })
    }

    /// The connection stays on its core.
    pub fn connect(&mut self, core: usize) -> Option<ConnectionId> {
        let id = self.workers[core].open(Origin::default())?;
        self.workers[core].connections[id.index()].may_move = false;
        Some(id)
    }

    /// Runs all cores until they rest, and adds what core `home` sends to `replies`.
    pub fn exchange(&mut self, home: usize, id: ConnectionId, input: &[u8], replies: &mut Vec<u8>) {
        self.workers[home].receive(id, input);
        while self.workers.iter().any(Worker::has_work) {
            for core in 0..self.workers.len() {
                self.step(core, |_, piece| replies.extend_from_slice(piece));
            }
        }
    }

    /// Ticks one core, and passes on what it sends.
    pub fn step(&mut self, core: usize, mut take: impl FnMut(ConnectionId, &[u8])) {
        let worker = &mut self.workers[core];
        worker.tick(self.clock, drop);
        while let Some(id) = worker.next_changed() {
            let Some(mut output) = worker.take_output(id) else { continue };
            output.pieces().for_each(|piece| take(id, piece));
            output.advance(output.len());
            worker.sent(id, output);
        }
    }
}

/// What a simulation may look at.
impl Worker {
    pub fn store(&self) -> &Store {
        &self.store
    }

    /// Its own, and then each tenant's.
    pub fn stores(&self) -> impl Iterator<Item = &Store> {
        std::iter::once(self.store()).chain(self.spaces.list.iter().map(|space| &*space.store))
    }

    pub fn shared(&self) -> &Arc<Shared> {
        &self.shared
    }

    pub fn page_bytes(&self) -> usize {
        self.shared.pool.geometry.page_bytes
    }

    pub fn undecoded_bytes(&self, id: ConnectionId) -> usize {
        self.connections[id.index()].backlog_bytes()
    }

    pub fn has_requests_under_way(&self, id: ConnectionId) -> bool {
        self.connections[id.index()].queue.len > 0
    }

    /// Commands wait because the core has all the requests under way that it may.
    pub fn is_at_flight_limit(&self) -> bool {
        self.flights.entries >= ENTRIES_IN_FLIGHT_MAX && !self.runnable.is_empty()
    }

    pub fn has_waiters_for_turns(&self) -> bool {
        self.turns.has_waiters()
    }

    /// Panics if anything is left of any client. All cores must be at rest.
    pub fn check_deserted(&self) {
        assert_eq!(self.vacant_ids.len(), self.connections.len(), "a connection is left");
        assert_eq!(self.shared.connections.load(Relaxed), 0, "a connection is still counted");
        assert_eq!(self.shared.residents[self.core].load(Relaxed), 0, "a resident is left");
        assert_eq!((self.flights.entries, self.outputs_out), (0, 0), "a reply is left");
        assert!(self.arrivals.is_empty() && self.ready.is_empty(), "a batch is left");
        assert!(!self.stores().any(Store::has_pins), "a pin is left");
        let logins = self.shared.tenants.all().map(|tenant| tenant.connections.load(Relaxed));
        assert_eq!(logins.max().unwrap_or(0), 0, "a tenant still counts a connection");
        self.check_budget_returned();
    }

    fn check_budget_returned(&self) {
        let budget = &self.shared.budget;
        assert_eq!(self.own_buffer_bytes(), 0, "a holding is left");
        // Each core keeps a smaller change to itself.
        let unpublished_bytes = PUBLISH_BYTES * self.shared.mailboxes.len();
        assert!(budget.used_bytes() < unpublished_bytes, "a published holding is left");
        assert_eq!(budget.grants.load(Relaxed), 0, "a grant is left");
        assert!(self.turns == Turns::default(), "a waiter or a lane is left");
        assert_eq!(budget.blocked_since[self.core].load(Relaxed), u64::MAX, "a wait is left");
    }
}
