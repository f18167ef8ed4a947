//! The near cache: copies of items in this process, which the nodes' change feeds keep current.
//!
//! A `follower` asks each node for its changes, drops those `copies`, and then extends the node's
//! `hearing`. A copy is served only while that lasts. The `keeper` ties them to the connections.

mod change;
mod copies;
mod follower;
mod hearing;
mod keeper;
mod options;
#[cfg(test)]
mod tests;

pub use copies::{Copy, Found};
pub use keeper::{Near, NearStats};
pub use options::NearCache;
