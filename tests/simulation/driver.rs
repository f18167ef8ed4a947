//! A driver without sockets. Like a real one, it ticks only when it is woken or due, and looks at
//! a connection only when the worker or the socket says so.

use std::sync::atomic::Ordering::Relaxed;

use corecache::internal::exchange::Output;
use corecache::internal::stats::Counter;
use corecache::internal::store::Store;
use corecache::internal::worker::{ConnectionId, Migrant, Origin, Rig, Sleep, Worker};

use crate::client::{Client, State};
use crate::disk::Transfers;
use crate::faults::Fault;
use crate::history::Moment;
use crate::scenario::Scenario;
use crate::world::World;

const READ_BYTES_MAX: usize = 64 << 10;

/// A new connection, or one from another core.
pub struct Arrival {
    pub client: usize,
    pub migrant: Option<Migrant>,
}

struct Link {
    client: usize,
    id: ConnectionId,
    is_reading: bool,
    unsent: Option<Box<Output>>,
}

pub struct Core {
    number: usize,
    pub worker: Worker,
    links: Vec<Link>,
    pub transfers: Transfers,
    pub sleep: Sleep,
    /// Its thread does not run before this step.
    pub frozen_until: u32,
}

impl Core {
    pub fn new(number: usize, worker: Worker) -> Self {
        Self {
            number,
            worker,
            links: Vec::new(),
            transfers: Transfers::default(),
            sleep: Sleep::NotAtAll,
            frozen_until: 0,
        }
    }

    pub fn is_due(&self, world: &World) -> bool {
        let Sleep::Until(secs) = self.sleep else { return true };
        secs <= world.time.clock().secs
            || world.doorbells[self.number].get()
            || self.transfers.has_ended(world.time.step)
            || !world.arrivals[self.number].is_empty()
            || self.links.iter().any(|link| link.can_read(world) || link.can_write(world))
    }

    pub fn take_turn(&mut self, world: &mut World) {
        if !self.is_due(world) {
            // Other traffic would soon hide the hang. A core in mid-turn may yet ring.
            let due_at = world.shared.cache.due_at(self.number);
            let oversleeps = matches!(self.sleep, Sleep::Until(secs) if secs > due_at);
            assert!(
                world.nesting > 0 || !self.worker.has_work() && !oversleeps,
                "a wake-up was lost"
            );
            return;
        }
        world.nesting += 1;
        world.faults.add(Fault::WakeUp, world.doorbells[self.number].take());
        self.worker.set_uptime(world.time.uptime());
        self.admit(world);
        self.transfers.report(&mut self.worker, world);
        world.rng.shuffle(&mut self.links);
        for link in &mut self.links {
            link.write(&mut self.worker, world);
            link.read(&mut self.worker, world);
        }
        world.pause();
        self.tick(world);
        self.attend_changed(world);
        self.transfers.begin(&mut self.worker, world);
        world.pause();
        self.sleep = self.worker.prepare_to_sleep();
        world.nesting -= 1;
    }

    /// Over all spaces.
    pub fn count(&mut self, counter: Counter) -> u64 {
        Rig::count(&mut self.worker, counter)
    }

    /// False while another core holds the shard.
    pub fn any_store(&self, world: &World, holds: impl Fn(&Store) -> bool) -> bool {
        let any = |stores: Vec<&mut Store>| stores.iter().any(|store| holds(store));
        Rig::with_stores(&world.shared, self.number, any).unwrap_or(false)
    }

    fn admit(&mut self, world: &mut World) {
        for Arrival { client, migrant } in world.arrivals[self.number].drain(..) {
            let id = match migrant {
                Some(migrant) => self.worker.clients.adopt(migrant),
                None => self
                    .worker
                    .clients
                    .open(Origin { fd: client as i32, ..Origin::default() })
                    .unwrap(),
            };
            self.links.push(Link { client, id, is_reading: true, unsent: None });
        }
    }

    fn tick(&mut self, world: &mut World) {
        let (since, clock) = (world.time.now(), world.time.clock());
        world.pause();
        world.faults.add(Fault::PleaForPages, self.any_store(world, Store::has_plea));
        let is_forced = self.any_store(world, Store::has_forced_purge);
        let is_held = Rig::with_stores(&world.shared, self.number, |_| ()).is_none();
        world.faults.add(Fault::OwnerLockedOut, is_held);
        let moved_pages = self.count(Counter::SlabsMoved);
        let doorbells = world.doorbells.clone();
        let pause = || {
            let is_switched = world.pause();
            world.faults.add(Fault::SwitchWithinTick, is_switched);
        };
        self.worker.tick_with_pauses(clock, |core| doorbells[core].set(true), pause);
        world.faults.add(Fault::LaggingClock, clock != world.time.clock());
        world.faults.add(Fault::FlightLimit, Rig::is_at_flight_limit(&self.worker));
        world.faults.add(Fault::TightMemory, self.worker.clients.is_tight());
        world.faults.add(Fault::WaitForRoom, Rig::waits_for_room(&self.worker));
        if world.shared.budget.has_borrowed() {
            world.faults.add(Fault::Borrowing, true);
            world.shared.budget.repay(|| {});
        }
        if is_forced {
            world.faults.add(Fault::ForcedPurge, true);
            world.faults.add(Fault::PageMoveInPurge, self.count(Counter::SlabsMoved) > moved_pages);
        }
        while let Some(fd) = self.worker.clients.next_cut_off() {
            let Scenario { has_pressure, has_small_budget, .. } = world.scenario;
            assert!(has_pressure || has_small_budget, "a client was cut off with memory to spare");
            let client = world.clients[fd as usize].as_mut().expect("a closed client was cut off");
            client.note_cut_off();
            world.faults.add(Fault::CutOff, true);
        }
        self.links.iter().for_each(|link| link.note_progress(&self.worker, world, since));
    }

    fn attend_changed(&mut self, world: &mut World) {
        while let Some(id) = self.worker.clients.next_changed() {
            let at = self.links.iter().position(|link| link.id == id).expect("it is open");
            let link = &mut self.links[at];
            if let Some(output) = self.worker.clients.take_output(id) {
                world.faults.add(Fault::LentValue, output.contiguous().is_none());
                assert!(link.unsent.replace(output).is_none(), "two outputs at once");
                world.faults.add(Fault::HeldOutput, !link.can_write(world));
                link.write(&mut self.worker, world);
            }
            link.is_reading = self.worker.clients.wants_input(id);
            if self.worker.clients.destination(id).is_some() || self.worker.clients.is_finished(id)
            {
                let link = self.links.swap_remove(at);
                self.release(link, world);
            }
        }
    }

    fn release(&mut self, Link { client, id, unsent, .. }: Link, world: &mut World) {
        assert!(unsent.is_none(), "a connection left before its output");
        world.shared.residents[self.number].fetch_sub(1, Relaxed);
        if let Some(core) = self.worker.clients.destination(id) {
            world.arrivals[core]
                .push(Arrival { client, migrant: Some(self.worker.clients.depart(id)) });
            world.faults.add(Fault::Move, true);
        } else {
            self.worker.clients.close(id);
            world.clients[client].take().unwrap().note_closed(&mut world.history, world.time.now());
        }
    }
}

/// How much of `bytes` one system call moves.
fn transfer(world: &mut World, bytes: usize, fault: Fault) -> usize {
    if bytes < 2 || !world.one_in(world.scenario.transfers_per_split) {
        return bytes;
    }
    world.faults.add(fault, true);
    match world.rng.u32(..4) {
        0 => world.rng.usize(1..bytes.min(4)),
        1 => bytes - world.rng.usize(1..bytes.min(4)),
        _ => world.rng.usize(1..bytes),
    }
}

impl Link {
    fn client<'a>(&self, world: &'a World) -> &'a Client {
        world.clients[self.client].as_ref().unwrap()
    }

    fn can_read(&self, world: &World) -> bool {
        let client = self.client(world);
        self.is_reading && (client.readable_bytes(world.time.step) > 0 || client.is_at_end())
    }

    fn can_write(&self, world: &World) -> bool {
        let client = self.client(world);
        self.unsent.is_some()
            && (client.deaf_until <= world.time.step || client.state == State::Reset)
    }

    fn read(&mut self, worker: &mut Worker, world: &mut World) {
        self.is_reading &= worker.clients.wants_input(self.id);
        if !self.can_read(world) {
            return;
        }
        let bytes = self.client(world).readable_bytes(world.time.step).min(READ_BYTES_MAX);
        let bytes_max = worker.clients.read_bytes_max(self.id).unwrap_or(bytes);
        world.faults.add(Fault::TightRead, bytes_max < bytes);
        let since = world.time.now();
        match transfer(world, bytes.min(bytes_max), Fault::SplitRead) {
            0 => worker.clients.end_input(self.id),
            bytes => worker
                .clients
                .receive(self.id, world.clients[self.client].as_mut().unwrap().read(bytes)),
        }
        self.note_progress(worker, world, since);
        // A real core can be stopped between two reads too.
        world.pause();
    }

    fn write(&mut self, worker: &mut Worker, world: &mut World) {
        if !self.can_write(world) {
            return;
        }
        let mut output = self.unsent.take().unwrap();
        if self.client(world).state == State::Reset {
            return worker.clients.sent(self.id, output);
        }
        let bytes = transfer(world, output.len(), Fault::ShortWrite);
        let (client, now) = (world.clients[self.client].as_mut().unwrap(), world.time.now());
        let mut left = bytes;
        for piece in output.pieces() {
            let piece = &piece[..piece.len().min(left)];
            client.hear(piece, &world.scenario, &mut world.history, now);
            left -= piece.len();
        }
        output.advance(bytes);
        if output.is_empty() {
            worker.clients.sent(self.id, output);
        } else {
            worker.clients.note_progress(self.id, &mut output);
            self.unsent = Some(output);
        }
    }

    fn note_progress(&self, worker: &Worker, world: &mut World, since: Moment) {
        world.faults.add(Fault::UploadIntoArena, Rig::is_uploading(worker, self.id));
        let client = world.clients[self.client].as_mut().unwrap();
        let (undecoded_bytes, has_requests_under_way) = Rig::progress(worker, self.id);
        client.note_decoded(undecoded_bytes, &mut world.history, since);
        if !has_requests_under_way {
            client.note_idle(&mut world.history, world.time.now());
        }
    }
}
