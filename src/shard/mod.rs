//! One core's data: a store and a queue of batches for each tenant.
//!
//! Any core may claim a [`Shard`]. It lines up the batches that have come, [runs](Shard::run) a
//! bounded number, and takes them away with their replies. The shard's owner also does its upkeep;
//! a guest only tells the owner that there is some.

mod cache;
mod execute;
mod feed;
mod inboxes;
mod lookahead;
mod observer;
mod space;
mod spaces;
mod tenants;
mod visit;
mod watch;

pub use cache::Cache;
pub use execute::COPY_BYTES_MAX;
pub use spaces::Shard;
pub use visit::Visit;
pub use watch::{Audience, Watch, Watcher, Watchers};
