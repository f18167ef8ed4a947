//! One order for the batches of all cores.
//!
//! A core posts all the batches of a tick with one open [`Ticket`], and then stamps the ticket
//! from a global sequence. A shard's holder reads the sequence, empties the mailbox, and runs the batches
//! stamped up to that horizon in stamp order. Each was posted before it was stamped, so none is
//! missing. Every shard thus runs its part of one total order, and no core ever waits for another.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::atomic::AtomicU64;

/// Batches are still being posted. The stamp will be above any horizon read so far.
const OPEN: u64 = 0;
/// The stamp is being drawn, and may be below a horizon already read.
const SEALED: u64 = 1;

pub struct Sequence(AtomicU64);

#[derive(Default)]
pub struct Ticket(AtomicU64);

impl Default for Sequence {
    fn default() -> Self {
        Self(AtomicU64::new(SEALED))
    }
}

impl Sequence {
    pub fn horizon(&self) -> u64 {
        self.0.load(SeqCst)
    }

    /// Called by the ticket's core once all its batches are posted.
    pub fn stamp(&self, ticket: &Ticket) {
        ticket.0.store(SEALED, SeqCst);
        self.draw_for(ticket);
    }

    /// `None` while the ticket is open.
    pub fn stamp_of(&self, ticket: &Ticket) -> Option<u64> {
        match ticket.0.load(SeqCst) {
            OPEN => None,
            // Its core may have been descheduled. Whoever draws first sets the stamp for all.
            SEALED => Some(self.draw_for(ticket)),
            stamp => Some(stamp),
        }
    }

    fn draw_for(&self, ticket: &Ticket) -> u64 {
        let stamp = self.0.fetch_add(1, SeqCst) + 1;
        ticket.0.compare_exchange(SEALED, stamp, SeqCst, SeqCst).err().unwrap_or(stamp)
    }
}

impl Ticket {
    /// No batch may hold the ticket.
    pub fn reopen(&self) {
        self.0.store(OPEN, Relaxed);
    }
}
