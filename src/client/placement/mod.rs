//! Which nodes own a key.

mod hash;
mod ketama;
mod modulo;
mod rule;

pub use hash::KeyHash;
pub use ketama::Ketama;
pub use modulo::Modulo;
pub use rule::Placement;
