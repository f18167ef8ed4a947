//! The operator's commands, one server at a time, on a connection of the client library.

mod exchange;
mod items;
mod keys;

pub use exchange::Session;
pub use items::{Added, Item};
pub use keys::{Key, Listed};
