//! The hash, modulo the number of nodes.

use super::hash::KeyHash;
use super::rule::Placement;
use crate::client::node::Node;

/// The most even placement, but a change of the list moves nearly every key. It equals twemproxy's
/// `distribution: modula` if the nodes are in its order: by the length of their names, then by name.
///
/// Further replicas are the next nodes of the list.
#[derive(Debug, Clone)]
pub struct Modulo {
    /// For each node, the sum of the weights up to and including its own.
    ends: Vec<u64>,
    hash: KeyHash,
}

impl Modulo {
    pub fn new(nodes: &[Node], hash: KeyHash) -> Self {
        let running_sum = |sum: &mut u64, node: &Node| {
            *sum += u64::from(node.weight());
            Some(*sum)
        };
        Self { ends: nodes.iter().scan(0, running_sum).collect(), hash }
    }
}

impl Placement for Modulo {
    fn owners(&self, route: &[u8], count: usize) -> Vec<usize> {
        let Some(first) = self.first_owner(route) else { return Vec::new() };
        (first..self.ends.len()).chain(0..first).take(count).collect()
    }

    fn first_owner(&self, route: &[u8]) -> Option<usize> {
        let slot = u64::from(self.hash.of(route)).checked_rem(*self.ends.last()?)?;
        Some(self.ends.partition_point(|&end| end <= slot))
    }
}
