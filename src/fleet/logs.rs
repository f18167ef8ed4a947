//! The logs of all tenants. Each has its own ring and rate, so none can cost another its items.

use std::collections::{BTreeMap, VecDeque};

use tokio::time::Instant;

use super::allowance::Allowance;
use super::chunk::{Chunk, Entry, Origin};
use super::ledger::{Effects, Ledger};
use super::ring::Ring;
use crate::worker::FleetFlush;

/// A peer must then lag by 14 seconds before the ring overtakes it.
const FLUSHES_PER_SEC: u32 = 500;
const FLUSHES_AT_ONCE: u32 = 1000;
/// Beyond this many names, another node's flush empties its tenant.
const TENANTS_MAX: usize = 1024;
const KEY_PREFIX: &str = "log/";

pub struct TenantLog {
    pub ledger: Ledger,
    pub ring: Ring,
    /// Bounded as the outbox is.
    waiting: VecDeque<FleetFlush>,
    allowance: Allowance,
}

pub struct Logs {
    origin: Origin,
    pub tenants: BTreeMap<String, TenantLog>,
    effects: BTreeMap<String, Effects>,
}

impl TenantLog {
    fn append(&mut self, origin: Origin, entry: Entry) {
        let number = self.ring.append(origin, entry);
        self.ledger.note(origin, number, entry);
    }
}

impl Logs {
    pub fn new(origin: Origin) -> Self {
        Self { origin, tenants: BTreeMap::new(), effects: BTreeMap::new() }
    }

    pub fn tenant(&mut self, name: &str) -> &mut TenantLog {
        self.tenants.entry(name.into()).or_insert_with(|| TenantLog {
            ledger: Ledger::default(),
            ring: Ring::default(),
            waiting: VecDeque::new(),
            allowance: Allowance::new(FLUSHES_PER_SEC, FLUSHES_AT_ONCE),
        })
    }

    /// One that the cores have applied.
    pub fn submit(&mut self, flush: FleetFlush) {
        self.tenant(&flush.tenant).waiting.push_back(flush);
    }

    pub fn has_waiting(&self) -> bool {
        self.tenants.values().any(|log| !log.waiting.is_empty())
    }

    /// Appends the flushes that the rate allows, or without `now` all, and returns them.
    pub fn admit(&mut self, now: Option<Instant>) -> Vec<FleetFlush> {
        let mut admitted = Vec::new();
        for log in self.tenants.values_mut() {
            while !log.waiting.is_empty()
                && now.is_none_or(|now| log.allowance.take(now))
                && let Some(flush) = log.waiting.pop_front()
            {
                log.append(self.origin, Entry::Flush(flush.invalidation));
                admitted.push(flush);
            }
        }
        admitted
    }

    /// Returns whether the key is part of a log. A node's keys must come oldest first.
    pub fn read(&mut self, key: &str, value: &str) -> bool {
        let place = key.strip_prefix(KEY_PREFIX).and_then(|rest| rest.rsplit_once('/'));
        let Some((tenant, _slot)) = place else { return false };
        let mut effects = self.effects.remove(tenant).unwrap_or_default();
        let has_room = self.tenants.len() < TENANTS_MAX || self.tenants.contains_key(tenant);
        match Chunk::parse(value).filter(|_| has_room) {
            Some(chunk) => self.tenant(tenant).ledger.read(&chunk, &mut effects),
            None => effects.must_empty = true,
        }
        self.effects.insert(tenant.into(), effects);
        true
    }

    /// See [`Ledger::give_up`].
    pub fn give_up(&mut self, now: Option<Instant>) {
        for (tenant, log) in &mut self.tenants {
            log.ledger.give_up(now, self.effects.entry(tenant.clone()).or_default());
        }
    }

    /// Covers the logs of the nodes that are gone.
    pub fn cover(&mut self, is_present: impl Fn(Origin) -> bool) {
        for log in self.tenants.values_mut() {
            let covers = log.ledger.review(|origin| origin == self.origin || is_present(origin));
            covers.into_iter().for_each(|cover| log.append(self.origin, cover));
        }
    }

    pub fn take_effects(&mut self) -> impl Iterator<Item = (String, Effects)> + use<> {
        std::mem::take(&mut self.effects).into_iter().filter(|it| it.1 != Effects::default())
    }

    /// The keys and values to publish, in order.
    pub fn take_changes(&mut self) -> Vec<(String, String)> {
        let rings = self.tenants.iter_mut().flat_map(|(tenant, log)| {
            let changes = log.ring.take_changes();
            changes.map(move |(slot, it)| (format!("{KEY_PREFIX}{tenant}/{slot}"), it.to_string()))
        });
        rings.collect()
    }
}
