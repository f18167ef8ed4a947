//! Plays a script of reads and writes against real stores, with no server around them.

use std::sync::Arc;

use corecache::internal::config::Policy;
use corecache::internal::protocol::op::{Op, Put};
use corecache::internal::protocol::time::Clock;
use corecache::internal::shapes::{Action, Step};
use corecache::internal::store::{Key, Pool, Settings, Store};

/// As with `-t 2`, but for the pages that shards would pass to each other.
const SHARDS: usize = 2;

pub struct Played {
    /// Of the reads that count.
    pub hit_ratio: f64,
    pub items: u64,
}

pub fn play(
    steps: &[Step],
    policy: Policy,
    memory_bytes: usize,
    value_bytes: impl Fn(u32) -> u32,
) -> Played {
    let mut stores: [Store; SHARDS] = std::array::from_fn(|_| {
        let settings = Settings { policy, ..Settings::new(memory_bytes / SHARDS, 1) };
        Store::new(0, Arc::new(Pool::new(settings).unwrap()), Clock::default())
    });
    let (zeros, mut reads, mut hits) = (vec![0; 1 << 20], 0u32, 0u32);
    for step in steps {
        let bytes = &u64::from(step.key).to_le_bytes();
        let store = &mut stores[xxhash_rust::xxh3::xxh3_64(bytes) as usize % SHARDS];
        let key = Key { bytes, hash: store.items.hash(bytes) };
        let is_hit = step.action != Action::Write && store.items.get(key).is_some();
        reads += u32::from(step.counts);
        hits += u32::from(step.counts && is_hit);
        if !is_hit && step.action != Action::Read {
            let value = &zeros[..value_bytes(step.key) as usize];
            let (outcome, _) = store.execute(key, &Op::Put(Put::default()), value, false).unwrap();
            assert!(outcome.succeeded());
        }
    }
    let items = stores.iter().map(|store| store.gauges().items).sum();
    Played { hit_ratio: f64::from(hits) / f64::from(reads), items }
}
