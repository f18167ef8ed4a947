//! A [`Client`] is the handle that applications hold.

use std::fmt;
use std::sync::Arc;

use super::error::Error;
use super::member::NodeStats;
use super::node::Node;
use super::pool::Pool;

/// A handle on a pool of servers. Clones share its connections, which close with the last clone.
///
/// A call may be dropped at any point: its reply is discarded, and never reaches another call.
#[derive(Clone)]
pub struct Client {
    pub(super) pool: Arc<Pool>,
}

impl Client {
    /// Changes the pool. Nodes that stay keep their connections.
    ///
    /// A key that moves back to an earlier owner may find an old value there.
    pub fn set_nodes(&self, nodes: impl IntoIterator<Item: Into<Node>>) -> Result<(), Error> {
        if self.pool.settings.fleet_interval.is_some() {
            return Err(Error::invalid("this client takes its nodes from the fleet"));
        }
        self.pool.replace(nodes.into_iter().map(Into::into).collect())
    }

    /// This client's counters for each node, and then for each node of the gutter.
    pub fn stats(&self) -> Vec<NodeStats> {
        self.pool.members().iter().chain(self.pool.gutter()).map(|it| it.stats()).collect()
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let nodes: Vec<_> = self.stats().into_iter().map(|node| node.address).collect();
        f.debug_struct("Client").field("nodes", &nodes).finish_non_exhaustive()
    }
}
