//! Miss ratios on patterns that tell policies apart. Everything is seeded, so nothing varies.

use std::sync::Arc;

use crate::config::Policy;
use crate::protocol::op::{Op, Put};
use crate::protocol::time::Clock;
use crate::store::{Key, Pool, Settings, Store};

/// About 8,000 fit.
const VALUE_BYTES: usize = 480;
const ITEMS: u64 = 8000;

fn store(policy: Policy) -> Store {
    let pool = Pool::new(Settings { policy, ..Settings::new(4 << 20, 1) }).unwrap();
    Store::new(0, Arc::new(pool), Clock::default())
}

/// Reads a key and stores it on a miss. Returns whether it missed.
fn request(store: &mut Store, number: u64, value_bytes: usize) -> bool {
    let bytes = &number.to_le_bytes();
    let key = Key { bytes, hash: store.hash(bytes) };
    let missed = store.get(key).is_none();
    if missed {
        store.execute(key, &Op::Put(Put::default()), &vec![0; value_bytes], false).unwrap();
    }
    missed
}

/// For the adaptive policy and for LRU.
fn miss_ratios(requests: u64, key_at: impl Fn(u64, &mut fastrand::Rng) -> u64) -> [f64; 2] {
    [Policy::Adaptive, Policy::Lru].map(|policy| {
        let (mut store, mut rng) = (store(policy), fastrand::Rng::with_seed(1));
        let misses =
            (0..requests).filter(|&at| request(&mut store, key_at(at, &mut rng), VALUE_BYTES));
        misses.count() as f64 / requests as f64
    })
}

#[test]
fn a_scan_leaves_the_hot_set_alone() {
    let mut store = store(Policy::Adaptive);
    let read_hot_set =
        |store: &mut Store| (0..ITEMS / 2).filter(|&key| request(store, key, VALUE_BYTES)).count();
    (0..3).for_each(|_| _ = read_hot_set(&mut store));
    (ITEMS..10 * ITEMS).for_each(|key| _ = request(&mut store, key, VALUE_BYTES));
    // The last hundredth was read only in the burst that brought it in.
    assert!(read_hot_set(&mut store) <= 40);
}

#[test]
fn a_loop_larger_than_the_cache_still_hits() {
    let [adaptive, lru] = miss_ratios(300_000, |at, _| at % (ITEMS * 5 / 4));
    assert!(adaptive < 0.7 && lru == 1.0, "{adaptive} {lru}");
}

#[test]
fn the_small_queue_grows_when_only_recency_counts() {
    let [adaptive, lru] = miss_ratios(600_000, |at, rng| at / 3 + rng.u64(..ITEMS * 3 / 4));
    assert!(adaptive < lru * 1.15, "{adaptive} {lru}");
}

#[test]
fn many_small_items_outweigh_a_few_large_ones_as_popular() {
    let mut store = store(Policy::Adaptive);
    let mut rng = fastrand::Rng::with_seed(2);
    let mut small_misses = 0;
    for at in 0..400_000 {
        let key = rng.u64(..10_200);
        let missed = request(&mut store, key, if key < 10_000 { 200 } else { 40_000 });
        small_misses += u32::from(missed && key < 10_000 && at >= 200_000);
    }
    // Blind to size, half of these 196,000 reads would miss.
    assert!(small_misses < 30_000, "{small_misses}");
}

#[test]
fn a_hit_changes_one_byte_of_the_item() {
    let mut store = store(Policy::Adaptive);
    (0..1000).for_each(|key| _ = request(&mut store, key, VALUE_BYTES));
    let bytes = &7u64.to_le_bytes();
    let slot = store.index.find(store.hash(bytes), |slot| store.key_of(slot) == bytes).unwrap();
    let before = store.arena.bytes(slot).to_vec();
    assert!(!request(&mut store, 7, VALUE_BYTES));
    assert_eq!(
        store.arena.bytes(slot).iter().zip(before).filter(|(now, was)| *now != was).count(),
        1
    );
}

#[test]
fn keys_that_are_read_long_after_their_write_displace_those_never_read() {
    let mut store = store(Policy::Adaptive);
    (0..3 * ITEMS).for_each(|key| _ = request(&mut store, key, VALUE_BYTES));
    let recent = (3 * ITEMS - ITEMS / 2..3 * ITEMS).map(u64::to_le_bytes);
    let misses =
        recent.filter(|bytes| store.get(Key { bytes, hash: store.hash(bytes) }).is_none()).count();
    // The order is rough: a FIFO would lose none of these, and the small queue alone most.
    assert!(misses < ITEMS as usize / 8, "{misses}");
}

#[test]
fn misses_that_are_never_filled_win_room_from_items_that_are_no_longer_read() {
    let mut store = store(Policy::Adaptive);
    (0..3 * ITEMS).for_each(|at| _ = request(&mut store, at % ITEMS, VALUE_BYTES));
    let mut late_misses = 0;
    for number in 10 * ITEMS..20 * ITEMS {
        request(&mut store, number, VALUE_BYTES);
        let bytes = &(number - ITEMS / 3).to_le_bytes();
        let missed = store.get(Key { bytes, hash: store.hash(bytes) }).is_none();
        late_misses += u64::from(missed && number > 19 * ITEMS);
    }
    assert!(late_misses < ITEMS / 10, "{late_misses}");
}
