//! One core's clients, as a state machine. Bytes and time go in; replies and wake-ups come out.
//!
//! A driver repeats four steps:
//!
//! 1. It reports what the sockets did: [`Worker::open`], [`Worker::receive`],
//!    [`Worker::end_input`] and [`Worker::sent`]. Requests are decoded into one batch per shard.
//! 2. [`Worker::tick`] posts those batches, runs the shards that it can claim, and gathers replies.
//! 3. For each connection from [`Worker::next_changed`], it sends [`Worker::take_output`], reads
//!    only while [`Worker::wants_input`], and closes once [`Worker::is_finished`]. One with
//!    a [`Worker::destination`] goes to that core instead.
//! 4. It waits for sockets and wake-ups as long as [`Worker::prepare_to_sleep`] allows.

mod buffers;
mod commands;
mod connections;
mod dispatch;
mod intake;
mod machine;
mod meters;
mod rig;
mod shared;
mod spares;
#[cfg(test)]
mod tests;

pub use connections::{ConnectionId, Origin};
pub use machine::{Migrant, Sleep, Worker};
pub use rig::Rig;
pub use shared::{Answer, FleetFlush, FleetPost, Order, Shared};
