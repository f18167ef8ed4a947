//! One shard of the cache. One core at a time touches it, and it reads no clock.
//!
//! An operation that needs memory first says so and changes nothing. Room is made, which may
//! move or evict other items, and the operation runs again. So no write is ever half done.

mod ages;
mod arena;
mod balance;
mod chain;
mod check;
mod classes;
mod curve;
mod demand;
mod eviction;
mod index;
#[cfg(test)]
mod invalidation_tests;
mod invalidations;
mod item;
mod lending;
mod memory;
mod nodes;
mod ops;
mod pins;
mod pool;
mod purge;
mod reclaim;
mod reservation;
mod room;
mod sampling;
mod scan;
mod settings;
mod state;
mod sweep;
#[cfg(test)]
mod tests;
mod transfer;
mod upkeep;
mod write;

pub use arena::Slot;
pub use balance::{Patience, Starved};
pub use index::Index;
pub use item::Item;
pub use memory::current_node;
pub use memory::{Region, Span};
pub use ops::Content;
pub use pins::{Lent, Pin};
pub use pool::Pool;
pub use reservation::Reservation;
pub use settings::{Settings, TOKEN_BASE_MAX};
pub use state::{Key, SERIAL_MAX, Store};
pub use transfer::{Pieces, RANKS, Record, Refusal};

/// The most that one shard can address.
pub const SHARD_BYTES_MAX: usize = arena::PAGES_MAX * classes::PAGE_BYTES_MAX;
