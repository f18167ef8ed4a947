//! One shard of the cache. One core at a time touches it, and it reads no clock.
//!
//! An operation that needs memory first says so and changes nothing. Room is made, which may
//! move or evict other items, and the operation runs again. So no write is ever half done.
//!
//! A [`Store`] has three parts. `Items` holds the data, and `Operation` applies the rules to it.
//! `Reclaimer` frees memory within the shard, and `Balance` trades pages with the others.
//! With a flash [tier], what would be evicted moves down instead.

mod ages;
mod arena;
mod ascent;
mod balance;
mod chain;
mod check;
mod classes;
mod curve;
mod demand;
mod descent;
mod eviction;
mod facade;
mod index;
#[cfg(test)]
mod invalidation_tests;
mod invalidations;
mod item;
mod items;
mod key;
mod lower;
mod memory;
mod nodes;
mod number;
mod ops;
mod pins;
mod pool;
mod reclaim;
mod rescue;
mod reservation;
mod room;
mod scan;
mod settings;
mod sweep;
#[cfg(test)]
mod tests;
mod tier;
mod transfer;
mod validity;
mod write;

pub use arena::Slot;
pub use ascent::{Distant, Lost, Whereabouts};
pub use balance::{Patience, Starved};
pub use facade::{Content, Store};
pub use index::Index;
pub use item::{Item, Stub};
pub use items::SERIAL_MAX;
pub use key::Key;
pub use memory::current_node;
pub use memory::{Region, Span};
pub use pins::{Lent, Pin};
pub use pool::Pool;
pub use reservation::Reservation;
pub use scan::scan;
pub use settings::{Settings, TOKEN_BASE_MAX};
pub use transfer::{Pieces, RANKS, Record, Refusal};

/// The most that one shard can address.
pub const SHARD_BYTES_MAX: usize = arena::PAGES_MAX * classes::PAGE_BYTES_MAX;
