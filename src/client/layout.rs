//! The nodes of a pool in their places, now and before its latest changes.
//!
//! All threads share one layout of standings. Each makes from it a layout of its own members.

use std::sync::Arc;

use super::error::Error;
use super::node::Node;
use super::placement::Placement;
use super::standing::Ramp;

pub struct Layout<T> {
    /// In the order of the ring's members.
    pub nodes: Vec<Node>,
    pub ring: Ring<T>,
    /// The latest is first, and that of a migration last.
    pub earlier: Vec<(Ring<T>, Arc<Ramp>)>,
}

pub struct Ring<T> {
    /// By position in the placement's list. `None` for a node that has since left.
    pub members: Vec<Option<Arc<T>>>,
    pub placement: Arc<dyn Placement>,
    pub replicas: usize,
}

impl<T> Layout<T> {
    /// Those of the ring come first. One of an earlier ring may come several times.
    pub fn members(&self) -> impl Iterator<Item = &Arc<T>> {
        let earlier = self.earlier.iter().map(|(ring, _)| ring);
        [&self.ring].into_iter().chain(earlier).flat_map(Ring::present)
    }
}

impl<T> Ring<T> {
    pub fn new(members: Vec<Arc<T>>, placement: Box<dyn Placement>, replicas: usize) -> Self {
        let members = members.into_iter().map(Some).collect();
        Self { members, placement: placement.into(), replicas }
    }

    pub fn present(&self) -> impl Iterator<Item = &Arc<T>> {
        self.members.iter().flatten()
    }

    pub fn map<U>(&self, mut convert: impl FnMut(&Arc<T>) -> Option<Arc<U>>) -> Ring<U> {
        let members = self.members.iter().map(|it| it.as_ref().and_then(&mut convert)).collect();
        Ring { members, placement: self.placement.clone(), replicas: self.replicas }
    }

    #[inline]
    pub fn first_owner(&self, route: &[u8]) -> Option<&Arc<T>> {
        self.members.get(self.placement.first_owner(route)?)?.as_ref()
    }

    pub fn owners(&self, route: &[u8]) -> Result<Vec<Arc<T>>, Error> {
        let (count, positions) = (self.replicas, self.placement.owners(route, self.replicas));
        let is_bad = |(index, position): (usize, &usize)| {
            *position >= self.members.len() || positions[..index].contains(position)
        };
        if !(1..=count).contains(&positions.len()) || positions.iter().enumerate().any(is_bad) {
            let nodes = self.members.len();
            let fault = format!("the placement gave {positions:?} for {count} of {nodes} nodes");
            return Err(Error::invalid(fault));
        }
        Ok(positions.iter().filter_map(|&position| self.members[position].clone()).collect())
    }
}

pub fn holds<T>(members: &[Arc<T>], member: &Arc<T>) -> bool {
    members.iter().any(|it| Arc::ptr_eq(it, member))
}
