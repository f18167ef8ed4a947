//! Consistent hashing on a ring.

use super::hash::{KeyHash, md5_words};
use super::rule::Placement;
use crate::client::node::Node;

const POINTS_PER_NODE: u16 = 160;

/// The default placement: that of twemproxy's `distribution: ketama` and libmemcached's
/// `KETAMA_WEIGHTED`. A node that joins or leaves moves only its own share of the keys.
///
/// Further replicas are the next nodes on the ring.
#[derive(Debug, Clone)]
pub struct Ketama {
    /// Sorted, each with its node's position.
    points: Vec<(u32, u32)>,
    node_count: usize,
    hash: KeyHash,
}

impl Ketama {
    /// With the 160 virtual nodes for each node that the other programs use.
    pub fn new(nodes: &[Node], hash: KeyHash) -> Self {
        Self::with_virtual_nodes(nodes, hash, POINTS_PER_NODE)
    }

    /// `per_node` is the mean, in steps of 4 and at least 8. More spread the keys more evenly, but
    /// not as other programs do.
    pub fn with_virtual_nodes(nodes: &[Node], hash: KeyHash, per_node: u16) -> Self {
        let total_weight: u64 = nodes.iter().map(|node| u64::from(node.weight())).sum();
        let mut points = Vec::new();
        for (position, node) in (0..).zip(nodes) {
            // In single precision and in this order, so that it rounds as in the other programs.
            let share = node.weight() as f32 / total_weight as f32;
            let digests = (share * f32::from(per_node.max(8)) / 4.0 * nodes.len() as f32) as u32;
            for digest in 0..digests {
                let words = md5_words(format!("{}-{digest}", node.name()).as_bytes());
                points.extend(words.map(|point| (point, position)));
            }
        }
        // Ties go as in twemproxy, whatever the order of the list.
        points.sort_unstable_by_key(|&(point, position)| {
            let name = nodes[position as usize].name();
            (point, name.len(), name)
        });
        Self { points, node_count: nodes.len(), hash }
    }

    /// The position of the node that owns this point of the ring.
    #[inline]
    pub(crate) fn owner_at(&self, hash: u32) -> Option<usize> {
        let next = self.points.get(self.points.partition_point(|it| it.0 < hash));
        Some(next.or(self.points.first())?.1 as usize)
    }
}

impl Placement for Ketama {
    fn owners(&self, route: &[u8], count: usize) -> Vec<usize> {
        let (hash, count) = (self.hash.of(route), count.min(self.node_count));
        let (before, after) = self.points.split_at(self.points.partition_point(|it| it.0 < hash));
        let mut owners = Vec::with_capacity(count);
        for &(_, position) in after.iter().chain(before) {
            if owners.len() == count {
                break;
            }
            if !owners.contains(&(position as usize)) {
                owners.push(position as usize);
            }
        }
        owners
    }

    fn first_owner(&self, route: &[u8]) -> Option<usize> {
        self.owner_at(self.hash.of(route))
    }
}
