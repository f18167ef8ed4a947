//! One run: a scheduler that lets cores, clients and the clock take turns at random.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use corecache::internal::stats::{Counter, FlashCount};
use corecache::internal::worker::{Rig, Shared, Sleep};
use fastrand::Rng;

use crate::client::{Client, State};
use crate::disk::Disk;
use crate::driver::{Arrival, Core};
use crate::faults::{Fault, Faults};
use crate::history::{Action, Op, Outcome, Scope};
use crate::scenario::{Role, Scenario};
use crate::tenants;
use crate::time::Time;
use crate::workload::Workload;

/// How many cores may be stopped in mid-turn at once.
const NESTING_MAX: usize = 3;
const FREEZE_STEPS_MAX: u32 = 3000;
const DEAF_STEPS_MAX: u32 = 20_000;
/// No client waits this long for a server that works.
const HANG_STEPS: u32 = 2_000_000;
const STEPS_PER_STORE_CHECK: u32 = 2000;
/// Enough for the buffers to give back what they have borrowed.
const COOLING_SECS: u32 = 3;
/// Time passes in about this many jumps a second.
const JUMPS_PER_SECOND: u32 = 100;

pub struct World {
    pub rng: Rng,
    pub scenario: Scenario,
    pub time: Time,
    pub history: Vec<Op>,
    pub faults: Faults,
    pub shared: Arc<Shared>,
    pub disk: Disk,
    /// A core is absent during its turn.
    cores: Vec<Option<Box<Core>>>,
    pub doorbells: Rc<[Cell<bool>]>,
    /// By core.
    pub arrivals: Vec<Vec<Arrival>>,
    /// A client has one connection at a time, so all its operations are in one order.
    pub clients: Vec<Option<Client>>,
    pub nesting: usize,
    last_burst_at: u32,
}

impl World {
    pub fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let scenario = Scenario::new(&mut rng);
        let Rig { shared, workers, clock } = Rig::new(scenario.config()).unwrap();
        Self {
            rng,
            time: Time::new(clock),
            history: Vec::with_capacity(2 * scenario.ops),
            faults: Faults::default(),
            shared,
            disk: Disk::default(),
            doorbells: workers.iter().map(|_| Cell::new(false)).collect(),
            arrivals: workers.iter().map(|_| Vec::new()).collect(),
            cores: (0..).zip(workers).map(|(n, it)| Some(Core::new(n, it).into())).collect(),
            clients: scenario.roles.iter().map(|_| None).collect(),
            nesting: 0,
            last_burst_at: 0,
            scenario,
        }
    }

    pub fn run(&mut self) {
        while self.history.len() < self.scenario.ops {
            self.step();
        }
        self.await_closes();
        for client in 0..self.clients.len() {
            if self.scenario.roles[client] == Role::Auditor {
                self.connect(client);
                self.send_burst(client);
            }
        }
        self.await_closes();
        for _ in 0..COOLING_SECS {
            self.time.pass_second(0);
            self.await_sleep();
        }
        self.inspect();
    }

    pub fn one_in(&mut self, chances: u32) -> bool {
        self.rng.u32(..chances) == 0
    }

    /// The running core stops here for a while, perhaps.
    pub fn pause(&mut self) -> bool {
        let is_switched =
            self.nesting < NESTING_MAX && self.one_in(self.scenario.pauses_per_switch);
        if is_switched {
            let steps_max = if self.nesting == 1 && self.one_in(8) { 200 } else { 8 };
            (0..self.rng.u32(1..steps_max)).for_each(|_| self.step());
        }
        is_switched
    }

    fn step(&mut self) {
        self.time.step += 1;
        if self.time.step - self.last_burst_at >= HANG_STEPS {
            let cores = self.cores.iter().flatten().flat_map(|core| Rig::describe(&core.worker));
            panic!("the server hangs\n{}", cores.collect::<Vec<_>>().join("\n"));
        }
        if self.one_in(self.scenario.steps_per_second / JUMPS_PER_SECOND)
            && self.time.pass_millis(self.rng.u32(1..2000 / JUMPS_PER_SECOND))
        {
            let jump_secs = match self.rng.u32(..16) {
                0 => self.rng.i32(-5..=5),
                1 => self.rng.i32(-100_000..=100_000),
                _ => 0,
            };
            self.faults.add(Fault::WallClockJump, jump_secs != 0);
            self.time.pass_second(jump_secs);
        }
        if self.one_in(3) {
            let client = self.rng.usize(..self.clients.len());
            return self.client_turn(client);
        }
        let number = self.rng.usize(..self.cores.len());
        let Some(mut core) = self.cores[number].take() else { return };
        if self.one_in(self.scenario.steps_per_freeze) {
            core.frozen_until =
                self.time.step + (self.rng.u32(..FREEZE_STEPS_MAX) >> self.rng.u32(..6));
            self.faults.add(Fault::FrozenCore, true);
        }
        if core.frozen_until <= self.time.step {
            core.take_turn(self);
        }
        if self.one_in(STEPS_PER_STORE_CHECK) {
            self.check_stores(number);
        }
        self.cores[number] = Some(core);
    }

    fn client_turn(&mut self, number: usize) {
        let is_over = self.history.len() >= self.scenario.ops;
        let role = self.scenario.roles[number];
        let Some(client) = &mut self.clients[number] else {
            if !is_over && role != Role::Auditor {
                self.connect(number);
            }
            return;
        };
        if client.state != State::Open {
            return;
        }
        if is_over {
            return client.close(self.rng.bool());
        }
        // Mostly it waits for its replies, and sometimes it sends on.
        let is_eager = client.unfinished() < 20 && self.rng.u32(..16) == 0;
        if !is_eager && (client.unfinished() > 0 || client.awaits_reply(&self.history)) {
            return;
        }
        if self.rng.u32(..if role == Role::Hoarder { 4 } else { 300 }) == 0 {
            client.deaf_until =
                self.time.step + (self.rng.u32(..DEAF_STEPS_MAX) >> self.rng.u32(..8));
        }
        self.send_burst(number);
        if role == Role::Uploader && self.rng.bool() {
            // On both sides of the half second after which a holder counts as stalled.
            let steps = self.rng.u32(..2 * self.scenario.steps_per_second) >> self.rng.u32(..3);
            self.clients[number].as_mut().unwrap().stall(&mut self.rng, self.time.step + steps);
            self.faults.add(Fault::StalledUpload, true);
        }
        if self.one_in(self.scenario.bursts_per_close) {
            let client = self.clients[number].as_mut().unwrap();
            if self.rng.bool() {
                self.faults.add(Fault::ResetInCommand, client.reset(&mut self.rng));
            } else {
                self.faults.add(Fault::CloseWithCommandsUnderWay, true);
                client.close(self.rng.bool());
            }
        }
    }

    fn connect(&mut self, client: usize) {
        let (role, space) = (self.scenario.roles[client], self.scenario.spaces[client]);
        let core = if role == Role::Flooder { 0 } else { self.rng.usize(..self.cores.len()) };
        self.shared.residents[core].fetch_add(1, Relaxed);
        self.arrivals[core].push(Arrival { client, migrant: None });
        // The user who is no tenant has only a text login.
        let needs_text = role == Role::Stormer || self.scenario.has_tenants && space == 0;
        let is_binary = !needs_text && self.one_in(3);
        let connection = self.clients[client].insert(Client::new(is_binary));
        if self.scenario.has_tenants {
            connection.log_in(space);
        }
    }

    fn send_burst(&mut self, number: usize) {
        let Self { rng, scenario, history, .. } = self;
        let (client, first) = (self.clients[number].as_mut().unwrap(), history.len());
        let invalidates = scenario.has_invalidations && !client.is_binary;
        let (token, unix_secs) = (&mut client.token, self.time.clock().unix_secs);
        Workload { rng, scenario, history, client: number, token, unix_secs, invalidates }.burst();
        client.send(rng, scenario, history, first);
        self.last_burst_at = self.time.step;
    }

    fn await_closes(&mut self) {
        while self.clients.iter().any(Option::is_some) {
            self.step();
        }
    }

    fn await_sleep(&mut self) {
        let is_resting = |core: &Core, world: &Self| {
            matches!(core.sleep, Sleep::Until(_))
                && !core.is_due(world)
                && core.transfers.is_empty()
        };
        while !self.cores.iter().flatten().all(|core| is_resting(core, self)) {
            self.step();
        }
    }

    fn check_stores(&self, shard: usize) {
        Rig::with_stores(&self.shared, shard, |stores| stores.iter().for_each(|it| it.check()));
    }

    fn inspect(&mut self) {
        (0..self.cores.len()).for_each(|number| self.check_stores(number));
        for core in self.cores.iter_mut().flatten() {
            Rig::check_deserted(&core.worker);
            for (fault, counter) in [
                (Fault::Guest, Counter::ShardClaims),
                (Fault::Eviction, Counter::Evictions),
                (Fault::OutOfMemory, Counter::StoreNoMemory),
                (Fault::ExpiredFind, Counter::GetExpired),
                (Fault::Flush, Counter::CmdFlush),
                (Fault::FlushPrefix, Counter::CmdFlushPrefix),
                (Fault::FlushTag, Counter::CmdFlushTag),
                (Fault::FlushedFind, Counter::GetFlushed),
                (Fault::BufferKick, Counter::BufferKicks),
                (Fault::LoanKick, Counter::StalledKicks),
            ] {
                self.faults.add(fault, core.count(counter));
            }
            for (fault, count) in [
                (Fault::FlashRead, FlashCount::Gets),
                (Fault::FlashReadOfClosedClient, FlashCount::GetsAborted),
                (Fault::MoveUp, FlashCount::Recaches),
                (Fault::Rescue, FlashCount::CompactRescues),
                (Fault::MoveToSlowFlash, FlashCount::CompactRescuesToSlow),
                (Fault::FullFlash, FlashCount::DroppedFull),
                (Fault::Prefetch, FlashCount::PrefetchHits),
                (Fault::DamagedRecord, FlashCount::BadChecksums),
            ] {
                self.faults.add(fault, Rig::count_flash(&mut core.worker, count));
            }
        }
        let page_bytes = self.shared.cache.pool(0).geometry.page_bytes;
        for op in self.history.iter().filter(|op| op.matters()) {
            let space = self.scenario.spaces[op.client];
            if let Some(Outcome::Value(content)) = op.outcome {
                self.faults.add(Fault::ChainedValue, content.bytes as usize > page_bytes);
                self.faults.add(Fault::TenantHit, space > 0);
            } else if op.action == Action::Flush(Scope::All) && self.scenario.has_tenants {
                self.faults.add(Fault::FlushOfAllTenants, tenants::is_admin(space));
            }
        }
    }
}
