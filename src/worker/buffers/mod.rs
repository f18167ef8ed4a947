//! A core's part in keeping the clients' memory within its [bounds](super::shared::Budget).
//!
//! There is one rule. Clients may hold the budget and about half of `-m`. A long command that finds
//! no room waits for it, and only while some request needs room is anyone closed: those that have
//! stalled, the longest first.

mod culling;
mod holdings;
mod rooms;

pub use culling::{Culling, URGENT_MILLIS};
pub use holdings::{FRAME_BYTES_MIN, Holdings};
pub use rooms::Rooms;
