//! A [`Client`] is the handle that applications hold.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use tokio::runtime::Handle;

use super::cipher::Cipher;
use super::error::Error;
use super::member::NodeStats;
use super::node::Node;
use super::pool::Pool;
use super::shadow::ShadowStats;
use super::wire::{Budget, Endpoint};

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
        if self.pool.settings().following.is_some() {
            return Err(Error::invalid("this client takes its nodes from the fleet or from DNS"));
        }
        self.pool.plan.replace(nodes.into_iter().map(Into::into).collect())?;
        self.pool.catch_up();
        Ok(())
    }

    /// This client's counters for each node, then for each of a pool that is being left, and last for
    /// each of the gutter.
    pub fn stats(&self) -> Vec<NodeStats> {
        self.pool.stats()
    }

    /// `None` without a [shadow](super::Builder::shadow).
    pub fn shadow_stats(&self) -> Option<ShadowStats> {
        self.pool.plan.shadow.as_ref().map(|(_, comparison)| comparison.stats())
    }

    /// How many values under [encrypted](super::Builder::encrypt) prefixes have failed their check, and
    /// so were misses.
    pub fn rejected_values(&self) -> u64 {
        self.pool.settings().ciphers.iter().map(|it| it.rejections.load(Relaxed)).sum()
    }

    #[inline]
    pub(crate) fn cipher_of(&self, key: &[u8]) -> Option<&Cipher> {
        self.pool.settings().cipher_of(key)
    }

    /// A client with connections of its own, which run on `runtime`. The two agree on the nodes and
    /// on what those have missed, and share no lock while all is well. So a program with a runtime
    /// for each core gives each a fork.
    #[must_use]
    pub fn fork(&self, runtime: &Handle) -> Self {
        self.fork_within(runtime, None)
    }

    pub(crate) fn fork_within(&self, runtime: &Handle, budget: Option<Arc<Budget>>) -> Self {
        Self { pool: Pool::new(self.pool.plan.clone(), runtime.clone(), budget).into() }
    }

    /// For a client that was [built to follow](super::Builder::build_after) another.
    pub(crate) fn take_office(&self) {
        self.pool.plan.take_office();
    }

    /// Of the nodes that a read would be sent to now, but for the gutter.
    pub(crate) fn endpoints_up(&self) -> Vec<Endpoint> {
        let (now, members) = (Instant::now(), self.pool.members());
        let up = members.iter().filter(|member| member.as_candidate(now).is_ready);
        up.map(|member| member.endpoint().clone()).collect()
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let nodes: Vec<_> = self.stats().into_iter().map(|node| node.address).collect();
        f.debug_struct("Client").field("nodes", &nodes).finish_non_exhaustive()
    }
}
