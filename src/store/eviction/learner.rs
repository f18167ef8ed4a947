//! Follows the sampled keys: gathers the evidence, and keeps the score against LRU.

use super::epochs::{AGE_MAX, Epochs};
use super::evidence::{self, Evidence, KINDS, SPANS};
use super::ranking::Ranking;
use super::sample::{Sample, Sighting};
use crate::protocol::time::Clock;

/// What has found a key absent.
#[derive(Clone, Copy, PartialEq)]
pub enum Miss {
    /// The client may write the key because of it.
    Read,
    /// A read that creates the item. It runs again if it has to wait for room.
    Creation,
    /// A write that depends on the old item. It too may run again, and often follows a read.
    Write,
}

pub struct Learner {
    sample: Sample,
    evidence: [Evidence; KINDS],
    /// The hits gained over LRU since the start, by the sample's estimate.
    gained_hits: f64,
}

impl Learner {
    pub fn new(shard_bytes: usize) -> Self {
        Self {
            sample: Sample::new(shard_bytes),
            evidence: [Evidence::default(); _],
            gained_hits: 0.0,
        }
    }

    #[inline(always)]
    pub fn follows(&self, hash: u64) -> bool {
        self.sample.includes(hash)
    }

    pub fn gained_hits(&self) -> f64 {
        self.gained_hits
    }

    pub fn reset_score(&mut self) {
        self.gained_hits = 0.0;
    }

    /// A read has found an item of this age.
    pub fn hit(&mut self, hash: u64, age: u8, ranking: &Ranking) {
        self.gained_hits += f64::from((1.0 - ranking.lru_hit_chance(age)) * self.sample.weight());
        if let Some(last) = self.sample.take(hash) {
            self.count_read(last, age, ranking);
        }
    }

    pub fn missed(
        &mut self,
        (hash, miss): (u64, Miss),
        epochs: &Epochs,
        ranking: &Ranking,
        clock: Clock,
    ) {
        let last = self.sample.take(hash).filter(|last| !clock.has_passed(last.deadline));
        let Some(last) = last else { return };
        let age = epochs.age(last.stamp);
        if miss == Miss::Read || !last.is_missed {
            self.gained_hits -= f64::from(ranking.lru_hit_chance(age) * self.sample.weight());
        }
        self.count_read(last, age, ranking);
        self.sample.put(hash, Sighting { is_missed: true, ..last }, epochs.now());
    }

    fn count_read(&mut self, last: Sighting, age: u8, ranking: &Ranking) {
        if !last.is_missed && age > 0 {
            let kind = ranking.kind(last.class, last.is_large, last.stamp);
            self.evidence[usize::from(kind)].count_read(age);
        }
    }

    /// A key that was absent is written. If it had been evicted, LRU's count has it twice.
    pub fn returned(&mut self, hash: u64, bytes: u64, epochs: &mut Epochs) {
        if let Some(last) = self.sample.take(hash) {
            epochs.subtract_evicted(last.stamp, (bytes as f32 * self.sample.weight()) as u64);
        }
    }

    /// An item starts to wait for its next read.
    pub fn waits(&mut self, hash: u64, sighting: Sighting) {
        self.sample.take(hash);
        self.sample.put(hash, sighting, sighting.stamp);
    }

    /// No policy would have the key any more.
    pub fn forget(&mut self, hash: u64) {
        self.sample.take(hash);
    }

    pub fn forget_all(&mut self) {
        self.sample.clear();
    }

    pub fn follow(&mut self, capacity_items: u64) {
        self.sample.follow(capacity_items);
    }

    /// At the start of an epoch.
    pub fn teach(&mut self, ranking: &mut Ranking, epochs: &Epochs, clock: Clock) {
        let mut waiting = [[0; SPANS]; KINDS];
        self.sample.retain(|last| {
            let age = epochs.age(last.stamp);
            let kind = ranking.kind(last.class, last.is_large, last.stamp);
            waiting[usize::from(kind)][evidence::span(age)] += u16::from(!last.is_missed);
            age < AGE_MAX - 1 && !clock.has_passed(last.deadline)
        });
        self.evidence.iter_mut().zip(&waiting).for_each(|(it, waiting)| it.end_epoch(waiting));
        let prospects = self.evidence.each_ref().map(Evidence::prospects);
        for (kind, mut own) in (0..).zip(prospects) {
            // A steady flow starts as a surge, which is all that is known of it for a while.
            let forerunners = evidence::in_surge(kind).map(|it| &prospects[usize::from(it)]);
            for (own, earlier) in own.iter_mut().zip(forerunners.into_iter().flatten()) {
                let has_seen_less = own.unknown_from <= earlier.unknown_from.min(AGE_MAX);
                if own.worth == 0.0 && has_seen_less {
                    own.worth = earlier.worth;
                }
            }
            ranking.learn(kind, own);
        }
    }
}
