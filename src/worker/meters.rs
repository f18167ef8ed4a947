//! What a core counts and tells of its clients, by space. The shards count the rest.

use std::time::Duration;

use super::connections::Origin;
use crate::exchange::SpaceId;
use crate::protocol::time::Clock;
use crate::protocol::watch;
use crate::shard::Audience;
use crate::stats::flash::FlashReport;
use crate::stats::latency::CommandCounts;
use crate::stats::{Counter, Counters, Latency};

#[derive(Default)]
pub struct Meter {
    pub counters: Counters,
    pub latency: Latency,
    pub audience: Audience,
    /// Its tenant's, as last seen.
    pub epoch: u32,
}

pub struct Meters {
    spaces: Vec<Meter>,
    /// The batches that came back in this tick: their space, their start, and what they held.
    answered: Vec<(SpaceId, Duration, CommandCounts)>,
    pub longest_tick: Duration,
    /// The part of the flash tier's counts that no shard sees.
    pub flash: FlashReport,
}

impl Meters {
    pub fn new() -> Self {
        let (answered, longest_tick, flash) = Default::default();
        Self { spaces: vec![Meter::default()], answered, longest_tick, flash }
    }

    /// Makes sure that the space has a meter, which the other methods assume.
    pub fn open(&mut self, space: SpaceId) -> &mut Meter {
        let len = self.spaces.len().max(usize::from(space) + 1);
        self.spaces.resize_with(len, Meter::default);
        &mut self.spaces[usize::from(space)]
    }

    /// One space, or all.
    pub fn reach(&mut self, only: Option<SpaceId>) -> &mut [Meter] {
        match only {
            Some(space) => std::slice::from_mut(self.open(space)),
            None => &mut self.spaces,
        }
    }

    #[inline]
    pub fn add(&mut self, space: SpaceId, counter: Counter, amount: usize) {
        self.spaces[usize::from(space)].counters.add(counter, amount as u64);
    }

    /// For what concerns no tenant.
    pub fn bump(&mut self, counter: Counter) {
        self.add(0, counter, 1);
    }

    pub fn reset(&mut self, only: Option<SpaceId>) {
        self.reach(only).iter_mut().for_each(|it| (it.counters, it.latency) = Default::default());
        if only.is_none() {
            (self.longest_tick, self.flash.counts) = Default::default();
        }
    }

    #[inline]
    pub fn is_watched(&self, space: SpaceId) -> bool {
        self.spaces.get(usize::from(space)).is_some_and(|meter| meter.audience.is_present())
    }

    #[inline]
    pub fn note_answered(&mut self, space: SpaceId, started_at: Duration, commands: CommandCounts) {
        if commands != CommandCounts::default() {
            self.answered.push((space, started_at, commands));
        }
    }

    /// The replies of the batches that have come back are on their way now.
    #[inline]
    pub fn record_latency(&mut self, now: Duration) {
        while let Some((space, started_at, commands)) = self.answered.pop() {
            let micros = now.saturating_sub(started_at).as_micros() as u64;
            self.spaces[usize::from(space)].latency.record(commands, micros);
        }
    }

    /// `closed_for` is the reason of a close, or `None` for a new connection.
    pub fn saw_connection(&self, origin: &Origin, closed_for: Option<&str>, clock: Clock) {
        if !self.is_watched(0) {
            return;
        }
        let (ip, port, transport) = match origin.peer {
            Some(peer) => (peer.ip().to_string(), peer.port(), "tcp"),
            None => ("unix".into(), 0, "local"),
        };
        let (kind, reason) = closed_for
            .map_or(("conn_new", String::new()), |why| ("conn_close", format!(" reason={why}")));
        let event = format_args!(
            "{kind} rip={ip} rport={port} transport={transport}{reason} cfd={}",
            origin.fd
        );
        self.spaces[0].audience.emit(watch::CONNECTIONS, clock, event);
    }
}
