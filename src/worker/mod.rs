//! One core's clients, as a state machine. Bytes and time go in; replies and wake-ups come out.
//!
//! A driver repeats four steps:
//!
//! 1. It reports what the sockets did: [`Clients::open`], [`Clients::receive`],
//!    [`Clients::end_input`] and [`Clients::sent`]. Requests are decoded into one batch per shard.
//! 2. [`Worker::tick`] posts those batches, runs the shards that it can claim, and gathers replies.
//! 3. For each connection from [`Clients::next_changed`], it sends [`Clients::take_output`], reads
//!    only while [`Clients::wants_input`], and closes once [`Clients::is_finished`]. One with
//!    a [`Clients::destination`] goes to that core instead.
//! 4. It has the disks begin each [`Clients::next_job`], and reports their ends in step 1.
//! 5. It waits for sockets, disks and wake-ups as long as [`Worker::prepare_to_sleep`] allows.

mod buffers;
mod clients;
mod commands;
mod connections;
mod dispatch;
mod fetcher;
mod intake;
mod machine;
mod meters;
mod rig;
mod shared;
mod spares;
#[cfg(test)]
mod tests;

pub use clients::{Clients, Migrant};
pub use connections::{ConnectionId, Origin};
pub use fetcher::Job;
pub use machine::{Sleep, Worker};
pub use rig::Rig;
pub use shared::{Answer, FleetFlush, FleetPost, Order, Progress, RegionPost, Shared};
