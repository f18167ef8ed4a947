//! One node under several names, as twemproxy allows.

use super::rule::Placement;
use crate::client::node::Node;

pub struct Aliased {
    placement: Box<dyn Placement>,
    /// For each name, the position of its node.
    positions: Vec<usize>,
}

impl Aliased {
    /// The first of `named` at each address.
    pub fn distinct(named: &[Node]) -> Vec<Node> {
        let is_first = |&(at, node): &(usize, &Node)| {
            named[..at].iter().all(|earlier| earlier.address() != node.address())
        };
        named.iter().enumerate().filter(is_first).map(|(_, node)| node.clone()).collect()
    }

    /// `placement` is over `named`, and the result over the [distinct](Self::distinct) ones.
    pub fn new(named: &[Node], placement: Box<dyn Placement>) -> Self {
        let nodes = Self::distinct(named);
        let position = |it: &Node| nodes.iter().position(|node| node.address() == it.address());
        Self { placement, positions: named.iter().filter_map(position).collect() }
    }
}

impl Placement for Aliased {
    fn owners(&self, route: &[u8], count: usize) -> Vec<usize> {
        let mut owners = Vec::new();
        for name in self.placement.owners(route, self.positions.len()) {
            if owners.len() < count && !owners.contains(&self.positions[name]) {
                owners.push(self.positions[name]);
            }
        }
        owners
    }

    fn first_owner(&self, route: &[u8]) -> Option<usize> {
        Some(self.positions[self.placement.first_owner(route)?])
    }
}
