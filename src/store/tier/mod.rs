//! A store's part of the flash tier.
//!
//! An item whose value moves down stays in the arena as a *stub*: its header, its key and the
//! record's place. A stub is an item like any other, so every rule holds for it, and no operation
//! waits for the disk. A read only hands out the record's location. What is appended or prepended
//! stays in the stub until the value comes up again, and so does a start that `incr` could read.

mod dropped;
mod hand;
mod heat;
mod state;

pub use state::{Aging, Tier};
