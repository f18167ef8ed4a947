//! What a core brings to the shards that it claims in a tick, and what it takes away.

use crate::exchange::{Lane, Parcel, SpaceId};
use crate::flash::Transfer;
use crate::protocol::time::Clock;

#[derive(Default)]
pub struct Visit {
    pub clock: Clock,
    /// Server time, finer than the clock.
    pub millis: u64,
    /// The other cores have stopped, so none would give pages.
    pub is_draining: bool,
    /// No further batch starts once these are used up.
    pub entries_left: usize,
    /// Batches that are answered.
    pub done: Vec<Parcel>,
    /// Shards that were left work outside their mailboxes.
    pub calls: Vec<usize>,
    /// For the disks. Each goes back to its lane when it has ended.
    pub transfers: Vec<(Lane, Transfer)>,
    /// A space in which a write waits for items on loan.
    pub wants_loans: Option<SpaceId>,
}
