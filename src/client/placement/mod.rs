//! Which nodes own a key.

mod aliased;
mod hash;
mod ketama;
mod modulo;
mod rule;
mod tagged;

pub use hash::KeyHash;
pub use ketama::Ketama;
pub use modulo::Modulo;
pub use rule::Placement;
pub(crate) use {aliased::Aliased, tagged::Tagged};
