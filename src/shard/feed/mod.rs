//! The change feed of one space on one shard. Every write tells the [`Feed`], which logs it in the form
//! that its followers need: a line with the key for subscribers, and a record with a version and the
//! value for other regions. Both logs are bounded, and are read by tasks in the one order.

mod arrivals;
mod followers;
mod journal;
mod lines;
mod versions;

pub use followers::Feed;
pub use journal::Journal;
