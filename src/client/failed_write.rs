//! The application is told of each write that a node may have missed.

use std::sync::Arc;

use super::error::Error;
use super::key::Key;
use super::member::Member;

/// A write or delete that one node may have missed, so that it may hold an old value.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct FailedWrite {
    pub key: Key,
    /// The node's address.
    pub node: String,
    pub error: Error,
    pub(super) member: Arc<Member>,
}
