//! Consistent hashing on a ring.

use super::hash::{KeyHash, md5_words};
use super::rule::Placement;
use crate::client::node::Node;

const POINTS_PER_NODE: u16 = 160;
const TOP_BITS: u32 = 10;

/// The default placement: that of twemproxy's `distribution: ketama` and libmemcached's
/// `KETAMA_WEIGHTED`. A node that joins or leaves moves only its own share of the keys.
///
/// Further replicas are the next nodes on the ring.
#[derive(Debug, Clone)]
pub struct Ketama {
    /// Sorted, each with its node's position.
    points: Vec<(u32, u32)>,
    /// For each value of a hash's top bits, the first point that has those or more.
    starts: Vec<u32>,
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
        let start = |top| points.partition_point(|it| it.0 >> (32 - TOP_BITS) < top) as u32;
        let starts = (0..=1 << TOP_BITS).map(start).collect();
        Self { points, starts, node_count: nodes.len(), hash }
    }

    #[inline]
    fn next_point(&self, hash: u32) -> usize {
        let top = (hash >> (32 - TOP_BITS)) as usize;
        let [start, end] = [self.starts[top], self.starts[top + 1]].map(|it| it as usize);
        start + self.points[start..end].partition_point(|it| it.0 < hash)
    }

    /// The position of the node that owns this point of the ring.
    #[inline]
    pub(crate) fn owner_at(&self, hash: u32) -> Option<usize> {
        let next = self.points.get(self.next_point(hash));
        Some(next.or(self.points.first())?.1 as usize)
    }
}

impl Placement for Ketama {
    fn owners(&self, route: &[u8], count: usize) -> Vec<usize> {
        let (hash, count) = (self.hash.of(route), count.min(self.node_count));
        let (before, after) = self.points.split_at(self.next_point(hash));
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
