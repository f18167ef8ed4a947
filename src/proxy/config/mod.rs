//! Flags, a TOML file or twemproxy's YAML, turned into one checked [`Spec`].

mod file;
mod flags;
mod pool;
mod section;
mod source;
mod spec;
mod twemproxy;

pub use flags::Flags;
pub use pool::PoolSpec;
pub use spec::{Door, Spec};
