//! What all cores share.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::mpsc::SyncSender;
use std::sync::{Arc, PoisonError, RwLock};

use crossbeam_queue::SegQueue;
use crossbeam_utils::CachePadded;

use super::batch::Batch;
use super::budget::Budget;
use super::fleet::FleetPost;
use super::hot::Board;
use super::mailbox::Mailbox;
use super::order::Sequence;
use super::orders::Order;
use super::reports::Inquiry;
use super::tenants::Tenants;
use super::watch::Watchers;
use crate::config::{Passwords, Roster};
use crate::stats::ServerFacts;
use crate::store::{Pool, Settings};

pub struct Shared {
    pub facts: ServerFacts,
    /// To the control thread.
    pub(super) orders: SyncSender<Order>,
    pub(super) watchers: Arc<Watchers>,
    /// The connections on each core, or on their way to it.
    pub residents: Box<[AtomicUsize]>,
    pub(super) board: Box<Board>,
    pub(super) budget: CachePadded<Budget>,
    pub(super) tenants: Tenants,
    /// Read at each login.
    passwords: RwLock<Arc<Passwords>>,
    pub fleet: Option<Box<FleetPost>>,
    /// By core: it should look at its inquiries, the fleet's flushes and all tenants.
    pub(super) calls: Box<[CachePadded<AtomicBool>]>,
    pub(super) inquiries: Box<[SegQueue<Inquiry>]>,
    /// For the clients that are no tenant.
    pub(super) pool: Arc<Pool>,
    pub(super) mailboxes: Box<[CachePadded<Mailbox<Batch>>]>,
    pub(super) sequence: CachePadded<Sequence>,
    pub(super) connections: CachePadded<AtomicUsize>,
}

impl Shared {
    pub fn new(facts: ServerFacts, orders: SyncSender<Order>) -> io::Result<Self> {
        let config = &facts.config;
        let cores = config.threads;
        let settings = Settings {
            item_bytes_max: config.item_bytes_max,
            hash_seed: facts.hash_seed,
            token_base: facts.token_base,
            policy: config.policy,
            evicts: config.evicts,
            has_cas: config.has_cas,
            growth_factor: config.growth_factor,
            smallest_item_bytes: config.smallest_item_bytes,
            tracks_sizes: config.tracks_sizes,
            preallocates: config.preallocates,
            ceiling_bytes: if config.memory_can_grow { usize::MAX } else { 0 },
            ..Settings::new(config.memory_bytes, cores)
        };
        let roster = config.tenants.as_ref().map(|(_, roster)| roster);
        let limit_bytes = config.memory_bytes - roster.map_or(0, Roster::quota_bytes);
        Ok(Self {
            pool: Arc::new(Pool::new(Settings { limit_bytes, ..settings })?),
            tenants: Tenants::new(settings, roster)?,
            passwords: Arc::new(config.passwords.clone()).into(),
            fleet: FleetPost::new(config).map(Box::new),
            calls: (0..cores).map(|_| CachePadded::default()).collect(),
            inquiries: (0..cores).map(|_| SegQueue::new()).collect(),
            watchers: Arc::default(),
            residents: (0..cores).map(|_| 0.into()).collect(),
            budget: Budget::new(config.buffer_bytes, cores).into(),
            board: Box::default(),
            mailboxes: (0..cores).map(|_| CachePadded::default()).collect(),
            sequence: CachePadded::default(),
            connections: CachePadded::default(),
            facts,
            orders,
        })
    }

    pub fn passwords(&self) -> Arc<Passwords> {
        self.passwords.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Connections that have logged in stay so.
    pub fn replace_passwords(&self, passwords: Passwords) {
        *self.passwords.write().unwrap_or_else(PoisonError::into_inner) = passwords.into();
    }

    pub fn tenant_names(&self) -> impl Iterator<Item = &str> {
        self.tenants.all().filter(|it| !it.is_removed()).map(|it| &*it.pool.tenant)
    }

    /// The cores must then be woken.
    pub fn replace_tenants(&self, roster: Roster) -> Result<(), String> {
        self.tenants.apply(roster, Some(&self.pool))?;
        self.call_cores();
        Ok(())
    }

    pub(super) fn call_cores(&self) {
        self.calls.iter().for_each(|call| call.store(true, Ordering::SeqCst));
    }
}
