//! What all cores share.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::mpsc::SyncSender;

use crossbeam_utils::CachePadded;

use super::batch::Batch;
use super::budget::Budget;
use super::hot::Board;
use super::mailbox::Mailbox;
use super::order::Sequence;
use super::orders::Order;
use super::watch::Watchers;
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
            policy: config.policy,
            evicts: config.evicts,
            has_cas: config.has_cas,
            growth_factor: config.growth_factor,
            smallest_item_bytes: config.smallest_item_bytes,
            tracks_sizes: config.tracks_sizes,
            preallocates: config.preallocates,
            can_grow: config.memory_can_grow,
            ..Settings::new(config.memory_bytes, cores)
        };
        Ok(Self {
            pool: Arc::new(Pool::new(settings)?),
            watchers: Arc::default(),
            residents: (0..cores).map(|_| 0.into()).collect(),
            budget: Budget::new(config.buffer_bytes).into(),
            board: Box::default(),
            mailboxes: (0..cores).map(|_| CachePadded::default()).collect(),
            sequence: CachePadded::default(),
            connections: CachePadded::default(),
            facts,
            orders,
        })
    }
}
