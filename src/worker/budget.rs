//! The heap that connections hold, over all cores.
//!
//! Up to half of the budget nothing is held back. Above that, memory is *tight*: connections are
//! read in small pieces and start few requests, and large commands take [`super::turns`]. Past
//! the budget, [`super::culling`] closes the worst holders.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use super::{ConnectionId, Worker};

/// Emptied buffers take three eighths of the budget, up to this.
const SPARE_BYTES_MAX: usize = 12 << 20;
/// A core tells the others of a change this large.
pub const PUBLISH_BYTES: usize = 32 << 10;
/// Switching costs the `uring` driver a request for each connection.
const TIGHT_MILLIS_MIN: u64 = 1000;

pub struct Budget {
    pub spare_bytes: usize,
    /// For the buffers in use.
    pub limit_bytes: usize,
    used_bytes: AtomicUsize,
    /// Commands that have room and are arriving.
    pub grants: AtomicUsize,
    pub grant_ended_at: AtomicU64,
    /// By core: when the first came of those that wait for nothing but room.
    pub blocked_since: Box<[AtomicU64]>,
    /// When a command last waited in vain for buffers, and a write for items on loan.
    pub buffers_wanted_at: AtomicU64,
    pub loans_wanted_at: AtomicU64,
}

impl Budget {
    pub fn new(bytes: usize, cores: usize) -> Self {
        let spare_bytes = (bytes / 8 * 3).min(SPARE_BYTES_MAX);
        Self {
            spare_bytes,
            limit_bytes: bytes - spare_bytes,
            used_bytes: 0.into(),
            grants: 0.into(),
            grant_ended_at: 0.into(),
            blocked_since: (0..cores).map(|_| u64::MAX.into()).collect(),
            buffers_wanted_at: 0.into(),
            loans_wanted_at: 0.into(),
        }
    }

    pub fn used_bytes(&self) -> usize {
        self.used_bytes.load(Relaxed)
    }
}

/// One core's part.
#[derive(Default)]
pub struct Holdings {
    connection_bytes: usize,
    published_bytes: usize,
    pub is_tight: bool,
    tight_at: u64,
}

impl Holdings {
    #[inline]
    pub fn change(&mut self, from_bytes: usize, to_bytes: usize) {
        self.connection_bytes = self.connection_bytes + to_bytes - from_bytes;
    }
}

impl Worker {
    /// To be called after any change to a connection's buffers.
    #[inline]
    pub(super) fn recount(&mut self, id: ConnectionId) {
        let connection = &mut self.connections[id.index()];
        let bytes = connection.buffer_bytes();
        self.holdings.change(std::mem::replace(&mut connection.counted_bytes, bytes), bytes);
    }

    /// What a layer below the worker holds for the connection.
    pub fn set_transport_bytes(&mut self, id: ConnectionId, bytes: usize) {
        self.connections[id.index()].transport_bytes = bytes as u32;
        self.recount(id);
    }

    pub(super) fn own_buffer_bytes(&self) -> usize {
        self.holdings.connection_bytes + self.flights.landed_bytes
    }

    /// Over all cores. It also brings this core's part up to date.
    #[inline]
    pub(super) fn used_buffer_bytes(&mut self) -> usize {
        let (own, published) = (self.own_buffer_bytes(), self.holdings.published_bytes);
        if own.abs_diff(published) >= PUBLISH_BYTES {
            self.shared.budget.used_bytes.fetch_add(own.wrapping_sub(published), Relaxed);
            self.holdings.published_bytes = own;
        }
        self.shared.budget.used_bytes()
    }

    #[inline]
    pub(super) fn mind_budget(&mut self) {
        let is_needed = self.used_buffer_bytes() > self.shared.budget.limit_bytes / 2
            || self.turns.has_waiters();
        if is_needed {
            self.holdings.tight_at = self.millis;
        }
        self.holdings.is_tight = is_needed
            || self.holdings.is_tight && self.millis < self.holdings.tight_at + TIGHT_MILLIS_MIN;
        if self.turns.has_waiters() {
            self.give_turns();
        }
        self.cull();
    }

    pub fn is_tight(&self) -> bool {
        self.holdings.is_tight
    }

    /// While memory is tight, the most that the driver should read at once.
    #[inline]
    pub fn read_bytes_max(&self, id: ConnectionId) -> Option<usize> {
        self.holdings.is_tight.then(|| self.connections[id.index()].tight_read_bytes())
    }
}
