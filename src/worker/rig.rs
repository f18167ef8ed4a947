//! Workers without sockets or threads, for benchmarks and tests.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};

use super::connections::{Arrival, Connection, ConnectionId, Origin};
use super::machine::Worker;
use super::shared::Shared;
use crate::config::{Config, Driver};
use crate::flash::{Device, Layout, Saved};
use crate::protocol::time::Clock;
use crate::stats::flash::FlashCount;
use crate::stats::{Counter, ServerFacts};
use crate::store::Store;

const SECTOR_BYTES: usize = 512;

/// With a flash tier, its user plays the disk.
pub struct Rig {
    pub shared: Arc<Shared>,
    pub workers: Vec<Worker>,
    pub clock: Clock,
}

impl Rig {
    pub fn new(config: Config) -> std::io::Result<Self> {
        let (cores, clock) = (config.threads, Clock { secs: 5, unix_secs: 1_800_000_000 });
        let device = config.flash.as_ref().map(|flash| {
            let segment_bytes = Layout::choose_segment_bytes(&config, &flash.paths);
            let fresh = Saved { secret: [7; _], segment_bytes, segments: Vec::new() };
            Device::new((&config, flash), fresh, 0, SECTOR_BYTES).into()
        });
        let facts = ServerFacts::new(config, Driver::Epoll, 1);
        let shared = Arc::new(Shared::new(facts, device, mpsc::sync_channel(0).0)?);
        Ok(Self {
            workers: (0..cores).map(|core| Worker::new(core, shared.clone(), clock)).collect(),
            shared,
            clock,
        })
    }

    /// The connection stays on its core.
    pub fn connect(&mut self, core: usize) -> Option<ConnectionId> {
        let id = self.workers[core].clients.open(Origin::default())?;
        self.workers[core].clients.connections[id].may_move = false;
        Some(id)
    }

    /// Runs all cores until they rest, and adds what core `home` sends to `replies`.
    pub fn exchange(&mut self, home: usize, id: ConnectionId, input: &[u8], replies: &mut Vec<u8>) {
        self.workers[home].clients.receive(id, input);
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
        while let Some(id) = worker.clients.next_changed() {
            let Some(mut output) = worker.clients.take_output(id) else { continue };
            output.pieces().for_each(|piece| take(id, piece));
            output.advance(output.len());
            worker.clients.sent(id, output);
        }
    }
}

/// What a test may look at.
impl Rig {
    /// Of all spaces. `None` while a core holds the shard.
    pub fn with_stores<T>(
        shared: &Shared,
        shard: usize,
        visit: impl FnOnce(Vec<&mut Store>) -> T,
    ) -> Option<T> {
        shared.hub.claim_at_rest(shard).map(|mut turn| visit(turn.shard().stores().collect()))
    }

    /// Over all spaces of a core's clients, and of its shard if that is free.
    pub fn count(worker: &mut Worker, counter: Counter) -> u64 {
        let sum =
            |stores: Vec<&mut Store>| stores.iter().map(|it| it.items.tally.get(counter)).sum();
        let own: u64 =
            worker.clients.meters.reach(None).iter().map(|it| it.counters.get(counter)).sum();
        own + Self::with_stores(&worker.shared, worker.core, sum).unwrap_or(0)
    }

    /// The same for the flash tier.
    pub fn count_flash(worker: &mut Worker, count: FlashCount) -> u64 {
        worker.clients.fetcher.hand_over_counts(&mut worker.clients.meters.flash);
        let mut report = worker.clients.meters.flash.clone();
        let add = |stores: Vec<&mut Store>| {
            stores.into_iter().for_each(|it| it.lower().report(&mut report, false))
        };
        Self::with_stores(&worker.shared, worker.core, add);
        report.counts.get(count)
    }

    /// What a connection has been given and has not started, and whether it has started anything
    /// that has no reply yet.
    pub fn progress(worker: &Worker, id: ConnectionId) -> (usize, bool) {
        let connection = &worker.clients.connections[id];
        // A write that asks for its place has begun, since a refusal takes effect at once.
        let begun_bytes = usize::from(matches!(connection.arrival, Arrival::Reserving));
        (connection.backlog.len() - begun_bytes, connection.queue.len > 0)
    }

    /// Commands wait because the core has all the requests under way that it may.
    pub fn is_at_flight_limit(worker: &Worker) -> bool {
        worker.clients.connections.has_parked()
    }

    /// For the message of a test that hangs.
    pub fn describe(worker: &Worker) -> Vec<String> {
        let describe = |(id, it): (ConnectionId, &Connection)| {
            let (state, arrival) = (it.describe(0).state, std::mem::discriminant(&it.arrival));
            let input = (it.backlog.len(), it.bytes_needed, it.room_bytes, it.input_ended);
            format!("{}.{}: {state}, {arrival:?}, {input:?}", worker.core, id.0)
        };
        worker.clients.connections.iter().map(describe).collect()
    }

    pub fn waits_for_room(worker: &Worker) -> bool {
        worker.clients.rooms.has_waiters()
    }

    pub fn is_uploading(worker: &Worker, id: ConnectionId) -> bool {
        matches!(worker.clients.connections[id].arrival, Arrival::InArena(_))
    }

    /// Panics if anything is left of any client. All cores must be at rest.
    pub fn check_deserted(worker: &Worker) {
        let shared = &worker.shared;
        assert!(
            worker.clients.connections.is_empty() && worker.clients.waiters.is_empty(),
            "a connection is left"
        );
        assert_eq!(shared.connections.load(Relaxed), 0, "a connection is still counted");
        assert_eq!(shared.residents[worker.core].load(Relaxed), 0, "a resident is left");
        assert!(shared.logins.iter().all(|it| it.load(Relaxed) == 0), "a login is still counted");
        assert!(worker.clients.flights.is_empty(), "a batch is left");
        assert!(worker.clients.fetcher.is_idle(), "a transfer is left");
        let has_pins = |stores: Vec<&mut Store>| stores.iter().any(|store| store.has_pins());
        assert_eq!(Self::with_stores(shared, worker.core, has_pins), Some(false), "a pin is left");
        assert_eq!(worker.clients.holdings.held_bytes(), 0, "a holding is left");
        assert!(!worker.clients.rooms.has_waiters(), "a waiter is left");
        shared
            .budget
            .check_returned(worker.clients.holdings.unpublished_bytes_max() * shared.cores());
    }
}
