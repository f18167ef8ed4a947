//! Where on the ring the load lies, and the weights that would spread it evenly.
//!
//! A node's hottest keys are known one by one. The rest of its load is taken to lie evenly on its
//! part of the ring.

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::client::{Ketama, KeyHash, Node, Placement, Tagged};

/// Evenly spaced places on the ring, for each node.
const SAMPLES_PER_NODE: usize = 2048;
/// Each begins with other weights, since a hot key that changes hands makes the loads jump.
const ATTEMPTS_TIMES_NODES: usize = 1000;
const STEPS: i32 = 12;
/// Of the proposed weights.
const MEAN_WEIGHT: f64 = 100.0;
/// Past this, a change is not worth the keys that it moves.
pub const EVEN_ENOUGH: f64 = 1.05;

pub struct Load {
    pub per_sec: f64,
    pub hot_keys: Vec<(Vec<u8>, f64)>,
}

pub struct Model {
    nodes: Vec<Node>,
    hash: KeyHash,
    tag: Option<[u8; 2]>,
    /// Each with its present owner and its load.
    samples: Vec<(u32, usize, f64)>,
    hot_keys: Vec<(Vec<u8>, f64)>,
}

pub struct Proposal {
    pub weights: Vec<u32>,
    /// Expected, as multiples of the mean.
    pub loads: Vec<f64>,
    pub moved_share: f64,
}

impl Proposal {
    pub fn busiest(&self) -> f64 {
        self.loads.iter().copied().fold(0.0, f64::max)
    }

    /// Moving a tenth of the keys must take a fiftieth of the mean load off the busiest node.
    fn cost(&self) -> f64 {
        self.busiest() + self.moved_share / 5.0
    }
}

impl Model {
    /// There is some load.
    pub fn new(nodes: Vec<Node>, (hash, tag): (KeyHash, Option<[u8; 2]>), loads: &[Load]) -> Self {
        let (ring, count) = (Ketama::new(&nodes, hash), SAMPLES_PER_NODE * nodes.len());
        let mean = loads.iter().map(|it| it.per_sec).sum::<f64>() / loads.len() as f64;
        let places = (0..count as u64).map(|number| ((number << 32) / count as u64) as u32);
        let mut samples: Vec<_> =
            places.map(|it| (it, ring.owner_at(it).unwrap_or(0), 0.0)).collect();
        let mut hot_keys = Vec::new();
        for (node, load) in loads.iter().enumerate() {
            // The counts of hot keys are estimates, and may add up to more than all.
            let hot: f64 = load.hot_keys.iter().map(|(_, rate)| rate).sum();
            let scale = if hot > load.per_sec { load.per_sec / hot } else { 1.0 };
            hot_keys
                .extend(load.hot_keys.iter().map(|(key, rate)| (key.clone(), rate * scale / mean)));
            let own = samples.iter().filter(|it| it.1 == node).count();
            let each = (load.per_sec - hot * scale) / mean / own as f64;
            samples.iter_mut().filter(|it| it.1 == node).for_each(|it| it.2 = each);
        }
        Self { nodes, hash, tag, samples, hot_keys }
    }

    /// The first weights found that are even enough, or else the best.
    pub fn propose(&self) -> Proposal {
        let present: Vec<_> = self.nodes.iter().map(Node::weight).collect();
        let (mut best, mut random) = (self.expect(present.clone()), SmallRng::seed_from_u64(0));
        let attempts = (ATTEMPTS_TIMES_NODES / present.len()).max(4);
        for attempt in 0..attempts {
            let spread = 1.0 + 8.0 * attempt as f64 / attempts as f64;
            let shaken = |&it: &u32| f64::from(it) * spread.powf(random.random_range(-1.0..1.0));
            let mut weights: Vec<_> = present.iter().map(shaken).collect();
            for step in 0..STEPS {
                if best.busiest() <= EVEN_ENOUGH {
                    return best;
                }
                let scale = MEAN_WEIGHT * weights.len() as f64 / weights.iter().sum::<f64>();
                let tried = self.expect(
                    weights.iter().map(|it| (it * scale).round().max(3.0) as u32).collect(),
                );
                for (weight, load) in weights.iter_mut().zip(&tried.loads) {
                    *weight /= load.clamp(0.5, 2.0).powf(0.85f64.powi(step));
                }
                if tried.cost() < best.cost() {
                    best = tried;
                }
            }
        }
        best
    }

    fn expect(&self, weights: Vec<u32>) -> Proposal {
        let nodes: Vec<_> = self
            .nodes
            .iter()
            .zip(&weights)
            .map(|(it, &weight)| it.clone().with_weight(weight))
            .collect();
        let (ring, mut loads, mut moved) =
            (Ketama::new(&nodes, self.hash), vec![0.0; nodes.len()], 0);
        for &(place, owner, load) in &self.samples {
            let new_owner = ring.owner_at(place).unwrap_or(0);
            loads[new_owner] += load;
            moved += u32::from(new_owner != owner);
        }
        let placement: Box<dyn Placement> = match self.tag {
            Some(tag) => Box::new(Tagged { placement: Box::new(ring), tag }),
            None => Box::new(ring),
        };
        for (key, load) in &self.hot_keys {
            loads[placement.first_owner(key).unwrap_or(0)] += load;
        }
        Proposal { weights, loads, moved_share: f64::from(moved) / self.samples.len() as f64 }
    }
}
