//! Carries changes between regions, on a thread of its own. `docs/regions.md` says what is promised.
//!
//! ```text
//! shards → collect → outbox → publish → own bus
//! shards ← applier ← follower ← read ← each other region's bus
//! ```
//!
//! The shards [journal](crate::shard) their replicated changes, and judge by version those that arrive.
//! Each node publishes one numbered series of messages, with a heartbeat, to its region's stream. Each
//! reads the whole stream of every other region, and drops its replicated keys whenever it may have
//! missed a change. Only `nats` and `thread` touch a socket or a clock, so the rest runs in a simulation.

mod applier;
mod bus;
mod cores;
mod follower;
#[cfg(feature = "regions")]
mod nats;
mod node;
mod outbox;
mod ownership;
mod reader;
mod repeats;
mod saved;
mod sender;
#[cfg(test)]
mod tests;
mod thread;

pub use thread::{Region, files};
