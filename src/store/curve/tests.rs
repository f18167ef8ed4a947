use std::sync::Arc;

use crate::config::Policy;
use crate::protocol::op::{Get, Op, Put};
use crate::protocol::time::Clock;
use crate::store::{Key, Pool, Settings, Store};

/// Cache-aside over keys of a skewed popularity.
fn replay(policy: Policy, limit_bytes: usize) -> Store {
    let pool = Pool::new(Settings { policy, ..Settings::new(limit_bytes, 1) }).unwrap();
    let (mut store, mut rng) =
        (Store::new(0, Arc::new(pool), Clock::default()), fastrand::Rng::with_seed(1));
    for _ in 0..120_000 {
        let bytes = &((rng.f64().powi(3) * 30_000.0) as u32).to_le_bytes();
        let key = Key { bytes, hash: store.items.hash(bytes) };
        for op in [Op::Get(Get::default()), Op::Put(Put::default())] {
            let (outcome, _) = store.execute(key, &op, &[0; 950], false).unwrap();
            if store.is_sampled(key.hash) {
                store.note_for_curve(key, &op, &outcome);
            }
            if outcome.succeeded() {
                break;
            }
        }
    }
    store
}

#[test]
fn the_curve_is_within_two_points_of_real_caches() {
    for policy in [Policy::Adaptive, Policy::Lru] {
        let mut reports =
            [1, 2, 4, 8, 16].map(|mebibytes| replay(policy, mebibytes << 20).curve_report());
        let real = reports.each_mut().map(|it| it.hits / (it.hits + it.misses));
        let estimate = reports[2].hit_ratios().unwrap();
        assert!(!reports[2].is_whole && real[4] - real[0] > 0.3);
        assert!(
            real.iter().zip(estimate).all(|(real, it)| (real - it).abs() < 0.02),
            "{policy:?} {real:?} {estimate:?}"
        );
    }
}
