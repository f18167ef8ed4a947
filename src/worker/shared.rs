//! What all cores share.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::mpsc::SyncSender;

use crossbeam_utils::CachePadded;

use super::batch::Batch;
use super::mailbox::Mailbox;
use super::order::Sequence;
use super::orders::Order;
use crate::stats::ServerFacts;
use crate::store::Pool;

pub struct Shared {
    pub facts: ServerFacts,
    /// To the control thread.
    pub(super) orders: SyncSender<Order>,
    pub(super) pool: Arc<Pool>,
    pub(super) mailboxes: Box<[CachePadded<Mailbox<Batch>>]>,
    pub(super) sequence: CachePadded<Sequence>,
    pub(super) connections: CachePadded<AtomicUsize>,
}

impl Shared {
    pub fn new(facts: ServerFacts, orders: SyncSender<Order>) -> io::Result<Self> {
        let cores = facts.config.threads;
        Ok(Self {
            pool: Arc::new(Pool::new(facts.config.memory_bytes, cores)?),
            mailboxes: (0..cores).map(|_| CachePadded::default()).collect(),
            sequence: CachePadded::default(),
            connections: CachePadded::default(),
            facts,
            orders,
        })
    }
}
