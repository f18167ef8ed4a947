//! Which keys are this node's, by the placement that the client and the proxy have by default.
//!
//! It decides only who keeps a copy. Every other node removes the key, so a wrong answer costs a miss.

use std::sync::Arc;

use crate::client::{Ketama, KeyHash, Node, Placement};
use crate::config::Share;
use crate::stats::fleet::FleetView;
use crate::worker::Shared;

pub struct Ownership {
    /// With this node's place in it. `None` if all keys are its own.
    ring: Option<(Ketama, Option<usize>)>,
    /// What the ring was made from, if it follows the fleet.
    fleet: Option<Arc<FleetView>>,
}

impl Ownership {
    pub fn new(share: &Share) -> Self {
        let ring = |nodes, own| Some((Ketama::new(nodes, KeyHash::Md5), own));
        match share {
            Share::All | Share::IfAlone => Self { ring: None, fleet: None },
            Share::Among { nodes, own } => Self { ring: ring(nodes, Some(*own)), fleet: None },
            Share::InFleet => Self { ring: ring(&[], None), fleet: Some(Arc::default()) },
        }
    }

    /// For [`Share::IfAlone`]. Returns whether that is a change.
    pub fn set_alone(&mut self, is_alone: bool) -> bool {
        let nothing = (!is_alone).then(|| (Ketama::new(&[], KeyHash::Md5), None));
        std::mem::replace(&mut self.ring, nothing).is_none() != is_alone
    }

    /// Returns whether keys may have moved.
    pub fn follow(&mut self, shared: &Shared) -> bool {
        let config = &shared.facts.config;
        let (Some(known), Some(post), Some(fleet)) =
            (&mut self.fleet, &shared.fleet, &config.fleet)
        else {
            return false;
        };
        let before = std::mem::replace(known, post.view());
        if Arc::ptr_eq(&before, known) || before.members == known.members {
            return false;
        }
        let nodes: Vec<_> = known.members.iter().map(|it| Node::from(it.address)).collect();
        let own = known.members.iter().position(|it| it.gossip_address == fleet.address);
        self.ring = Some((Ketama::new(&nodes, KeyHash::Md5), own));
        true
    }

    #[inline]
    pub fn has(&self, key: &[u8]) -> bool {
        self.ring.as_ref().is_none_or(|(ring, own)| own.is_some() && ring.first_owner(key) == *own)
    }
}
