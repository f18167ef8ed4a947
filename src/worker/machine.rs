//! A core's tick, which takes its clients' batches to the shards, and says when the core may sleep.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use super::buffers::Culling;
use super::clients::Clients;
use super::commands::Desk;
use super::dispatch::Courier;
use super::shared::Shared;
use crate::protocol::time::Clock;
use crate::stats::Counter;

/// Of the values that could also be lent. It bounds the heap that one tick's replies take.
const COPY_BYTES_PER_TICK: usize = 128 << 10;

/// How long a driver may wait if nothing happens.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Sleep {
    NotAtAll,
    /// About a millisecond.
    Briefly,
    /// Until this second of server time.
    Until(u32),
}

pub struct Worker {
    pub clients: Clients,
    pub(super) core: usize,
    pub(super) shared: Arc<Shared>,
    courier: Courier,
    culling: Culling,
    desk: Desk,
    /// When the driver last woke.
    uptime: Duration,
    /// The second in which the chores were last done.
    chores_done_at: u32,
}

impl Worker {
    /// To be called on the core's own thread, before any core serves.
    pub fn new(core: usize, shared: Arc<Shared>, clock: Clock) -> Self {
        shared.hub.claim_at_rest(core).expect("no core serves yet").shard().move_in(clock);
        Self {
            clients: Clients::new(core, shared.clone(), clock),
            core,
            courier: Courier::new(core, shared.cores()),
            culling: Culling::default(),
            desk: Desk::new(core),
            uptime: Duration::ZERO,
            chores_done_at: clock.secs,
            shared,
        }
    }

    #[inline]
    pub fn clock(&self) -> Clock {
        self.clients.clock
    }

    /// Server time, finer than a tick's clock. It comes before what the sockets did is reported,
    /// so that a pause of the core's own is not held against a client.
    #[inline]
    pub fn set_uptime(&mut self, uptime: Duration) {
        self.uptime = uptime;
        self.clients.millis = self.clients.millis.max(uptime.as_millis() as u64);
    }

    /// The driver has passed on the tick's replies, this long after it woke. `cpu_time` is the
    /// most of that for which the thread can have run.
    #[inline]
    pub fn note_tick_length(&mut self, length: Duration, cpu_time: impl FnOnce() -> Duration) {
        self.clients.meters.record_latency(self.uptime + length);
        if length > self.clients.meters.longest_tick {
            self.clients.meters.longest_tick =
                self.clients.meters.longest_tick.max(length.min(cpu_time()));
        }
    }

    /// `wake` is given each core that has new work and is asleep. Returns whether any input or
    /// reply has come since the last tick.
    pub fn tick(&mut self, clock: Clock, wake: impl FnMut(usize)) -> bool {
        self.tick_with_pauses(clock, wake, || {})
    }

    /// `pause` is called where it matters what other cores do, so that a simulation can run them.
    pub fn tick_with_pauses(
        &mut self,
        clock: Clock,
        wake: impl FnMut(usize),
        mut pause: impl FnMut(),
    ) -> bool {
        self.shared.hub.announce_awake(self.core);
        self.clients.begin_tick(clock);
        (self.courier.visit.clock, self.courier.visit.millis) = (clock, self.clients.millis);
        self.clients.meters.record_latency(self.uptime);
        if self.is_called() || !self.desk.is_empty() || !self.clients.waiters.is_empty() {
            self.attend_commands();
        }
        self.clients.resume_runnable();
        if self.clients.rooms.has_askers() || self.clients.rooms.has_waiters() {
            self.clients.grant_room();
        }
        self.dispatch(&mut pause);
        if self.clients.fetcher.has_waiters() {
            self.clients.start_reads();
        }
        if std::mem::replace(&mut self.chores_done_at, clock.secs) != clock.secs {
            self.clients.do_chores();
        }
        self.mind_memory();
        if std::mem::take(&mut self.clients.waiters.has_asked) {
            self.wake_all();
        }
        self.courier.wake_peers(&self.shared, wake);
        std::mem::take(&mut self.clients.has_worked)
    }

    fn wake_all(&mut self) {
        self.courier.to_wake.extend(0..self.shared.cores());
    }

    #[inline]
    fn is_called(&self) -> bool {
        self.shared.desks[self.core].is_called.load(SeqCst)
    }

    #[cold]
    fn attend_commands(&mut self) {
        if self.is_called() && self.shared.desks[self.core].is_called.swap(false, SeqCst) {
            self.shared.fleet.iter().for_each(|post| post.answer_roll(self.core));
            self.clients.follow_tenants();
            self.desk.collect(&self.shared);
        }
        if !self.desk.is_empty() {
            self.clients.fetcher.hand_over_counts(&mut self.clients.meters.flash);
            self.desk.answer(
                &self.shared,
                (&self.clients.connections, &mut self.clients.meters),
                &mut self.courier,
            );
        }
        self.clients.resume_commands();
    }

    /// Sends off this tick's batches, and hands out the replies that are back by its end.
    #[inline]
    fn dispatch(&mut self, pause: &mut impl FnMut()) {
        let Self { core, clients, courier, shared, .. } = self;
        let Clients { flights, connections, meters, holdings, .. } = clients;
        let (count, clock) = (flights.destinations().len(), courier.visit.clock);
        let copy_bytes = if holdings.is_tight() { 0 } else { COPY_BYTES_PER_TICK };
        let batches = std::iter::from_fn(|| {
            let (shard, mut parcel) = flights.depart(self.uptime)?;
            let batch = &mut parcel.content;
            (batch.origin, batch.clock, batch.copy_bytes_left) = (*core, clock, copy_bytes / count);
            if meters.is_watched(batch.space) {
                batch
                    .senders
                    .extend(flights.senders(batch.flight).map(|id| connections[id].origin.fd));
            }
            Some((shard, parcel))
        });
        courier.send(shared, (count, batches), pause);
        courier.make_round(shared, pause);
        meters.add(0, Counter::ShardClaims, std::mem::take(&mut courier.claims));
        if !courier.visit.transfers.is_empty() {
            courier
                .visit
                .transfers
                .drain(..)
                .for_each(|(lane, it)| clients.fetcher.order(lane, it));
        }
        while let Some(parcel) = self.courier.arrived.pop() {
            self.clients.gather(parcel);
        }
    }

    #[inline]
    fn mind_memory(&mut self) {
        let (shared, now) = (&*self.shared, self.courier.visit.millis);
        let needs_shards =
            self.clients.holdings.mind(shared, self.clients.flights.landed_bytes(), now);
        let blocked = self.courier.visit.wants_loans.take();
        blocked
            .iter()
            .for_each(|&space| shared.budget.account(space).blocked_at.store(now, Relaxed));
        let needs_room = blocked.is_some()
            || self.clients.rooms.has_waiters()
            || self.clients.holdings.is_pressed();
        if needs_room && self.culling.call(shared, now) || needs_shards {
            self.wake_all();
        }
        let is_overdue = self.clients.holdings.is_pressed()
            && self.culling.is_overdue(&self.shared, self.clients.holdings.held_bytes());
        if is_overdue || self.culling.is_due(&self.shared, now) {
            for (id, counter) in self.culling.choose(&self.shared, &self.clients.connections, now) {
                self.clients.meters.bump(counter);
                self.clients.cut_off(id);
            }
        }
    }

    /// Whether a tick would do something that no socket asks for.
    #[inline]
    pub fn has_work(&self) -> bool {
        self.clients.connections.has_changed()
            || !self.clients.flights.destinations().is_empty()
            || self.clients.connections.runnable() > 0
            || self.courier.has_work(&self.shared)
            || self.clients.rooms.has_askers()
            || self.clients.fetcher.has_work()
            || self.desk.has_work()
            || self.clients.waiters.can_inquire()
            || self.clients.waiters.has_asked
            || self.is_called()
    }

    /// From here until the next tick, other cores wake this one when they leave it work.
    pub fn prepare_to_sleep(&mut self) -> Sleep {
        if self.has_work() {
            return Sleep::NotAtAll;
        }
        if self.shared.cores() > 1 {
            self.shared.hub.announce_sleep(self.core);
            if self.has_work() {
                return Sleep::NotAtAll;
            }
        }
        // What this core has just freed may be what another waits for.
        self.clients.holdings.publish(&self.shared.budget);
        let due_at = self.shared.cache.due_at(self.core);
        if due_at <= self.clock().secs
            || self.clients.waiters.needs_polling()
            || !self.desk.is_empty()
            || self.clients.rooms.has_waiters()
            || self.clients.holdings.is_pressed()
            || self.clients.fetcher.has_slowed()
        {
            return Sleep::Briefly;
        }
        let has_chores = self.shared.budget.has_borrowed()
            || !self.clients.fetcher.is_idle()
            || !self.clients.connections.is_empty()
                && self.shared.facts.config.idle_timeout_secs.is_some();
        Sleep::Until(if has_chores { due_at.min(self.chores_done_at + 1) } else { due_at })
    }

    /// Runs every whole command that any of the stopped cores has read, without answering.
    ///
    /// One shard may have run a later write of a connection than another, and a client may have
    /// seen it. Once drained, they all hold the same part of the one order.
    pub fn drain(workers: &mut [Self]) {
        for worker in workers.iter_mut() {
            worker.courier.visit.is_draining = true;
            worker.clients.end_all();
        }
        let is_busy = |it: &Self| {
            !it.clients.flights.is_empty()
                || it.clients.connections.runnable() > 0
                || !it.clients.waiters.is_empty()
        };
        while workers.iter().any(is_busy) {
            workers.iter_mut().for_each(|worker| _ = worker.tick(worker.clock(), drop));
        }
    }
}
