//! Miss ratios on patterns that tell policies apart. Everything is seeded, so nothing varies.

use std::ops::Range;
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
    let key = Key { bytes, hash: store.items.hash(bytes) };
    let missed = store.items.get(key).is_none();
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

fn misses_of(store: &mut Store, keys: Range<u64>) -> u64 {
    keys.filter(|&key| request(store, key, VALUE_BYTES)).count() as u64
}

/// A cache with a hot set that has just been read three times.
fn with_hot_set(hot: Range<u64>) -> Store {
    let mut store = store(Policy::Adaptive);
    (0..3).for_each(|_| _ = misses_of(&mut store, hot.clone()));
    store
}

/// Until it is read, a load is the same as a scan. So the two get the shares that memcached gives.
#[test]
fn a_first_scan_and_a_hot_set_share_the_memory_three_to_two() {
    let mut store = with_hot_set(0..ITEMS / 2);
    misses_of(&mut store, ITEMS..10 * ITEMS);
    let hot = (0..ITEMS / 2).map(u64::to_le_bytes);
    let kept = hot
        .filter(|bytes| store.items.get(Key { bytes, hash: store.items.hash(bytes) }).is_some())
        .count();
    assert!(kept as u64 >= ITEMS * 38 / 100, "{kept}");

    let mut store = with_hot_set(0..ITEMS / 2);
    let load = ITEMS..ITEMS + ITEMS * 56 / 100;
    misses_of(&mut store, load.clone());
    assert!(misses_of(&mut store, load) <= ITEMS / 200);
}

#[test]
fn a_scan_leaves_a_hot_set_alone_that_is_read_meanwhile() {
    let (hot, mut rng) = (ITEMS * 3 / 4, fastrand::Rng::with_seed(3));
    let mut store = with_hot_set(0..hot);
    for key in ITEMS..10 * ITEMS {
        request(&mut store, key, VALUE_BYTES);
        request(&mut store, rng.u64(..hot), VALUE_BYTES);
    }
    let misses = misses_of(&mut store, 0..hot);
    assert!(misses <= 40, "{misses}");
}

#[test]
fn a_loop_larger_than_the_cache_still_hits() {
    let [adaptive, lru] = miss_ratios(300_000, |at, _| at % (ITEMS * 5 / 4));
    assert!(adaptive < 0.7 && lru == 1.0, "{adaptive} {lru}");
}

#[test]
fn it_is_level_with_lru_when_only_recency_counts() {
    let [adaptive, lru] = miss_ratios(600_000, |at, rng| at / 3 + rng.u64(..ITEMS * 3 / 4));
    assert!(adaptive < lru + 0.01, "{adaptive} {lru}");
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
    assert!(small_misses < 10_000, "{small_misses}");
}

#[test]
fn a_hit_changes_two_bytes_of_the_item_and_later_ones_none() {
    let mut store = store(Policy::Adaptive);
    misses_of(&mut store, 0..1000);
    let bytes = &7u64.to_le_bytes();
    let slot = store
        .items
        .index
        .find(store.items.hash(bytes), |slot| store.items.key_of(slot) == bytes)
        .unwrap();
    let changes = [(); 3].map(|()| {
        let before = store.items.arena.bytes(slot).to_vec();
        assert!(!request(&mut store, 7, VALUE_BYTES));
        store.items.arena.bytes(slot).iter().zip(before).filter(|(now, was)| *now != was).count()
    });
    assert_eq!(changes, [2, 1, 0]);
}

#[test]
fn a_long_idle_item_goes_first_however_often_the_clock_has_wrapped() {
    // A pass takes two epochs, so an age that was not restated would wrap within these.
    for passes in (100..300).step_by(25).chain((118..138).step_by(2)) {
        let mut store = store(Policy::Adaptive);
        let (idle, busy) = (0..ITEMS / 4, ITEMS..ITEMS * 3 / 2);
        misses_of(&mut store, idle.clone());
        (0..passes).for_each(|_| _ = misses_of(&mut store, busy.clone()));
        let load = 2 * ITEMS..2 * ITEMS + ITEMS * 2 / 5;
        misses_of(&mut store, load.clone());
        let misses = misses_of(&mut store, busy) + misses_of(&mut store, load);
        assert!(misses <= ITEMS / 200, "{misses} after {passes} passes");
    }
}

#[test]
fn one_large_hot_item_does_not_age_the_others() {
    let mut store = store(Policy::Adaptive);
    let mut misses = 0;
    for key in 0..3 * ITEMS {
        request(&mut store, u64::MAX, 1_000_000);
        request(&mut store, key, VALUE_BYTES);
        misses += u64::from(key >= ITEMS / 4 && request(&mut store, key - ITEMS / 4, VALUE_BYTES));
    }
    assert!(misses <= 3 * ITEMS / 100, "{misses}");
}

#[test]
fn items_past_the_greatest_age_go_in_the_order_of_their_idle_times() {
    let (mut store, busy) = (store(Policy::Adaptive), ITEMS..ITEMS * 14 / 10);
    let (older, newer) = (0..ITEMS * 3 / 10, 2 * ITEMS..ITEMS * 23 / 10);
    for (secs, keys, passes) in [(0, older, 3), (500, newer.clone(), 1), (600, busy, 200)] {
        store.items.set_clock(Clock { secs, ..Clock::default() });
        (0..passes).for_each(|_| _ = misses_of(&mut store, keys.clone()));
    }
    misses_of(&mut store, 3 * ITEMS..ITEMS * 32 / 10);
    let misses = misses_of(&mut store, newer);
    assert!(misses <= ITEMS / 100, "{misses}");
}

#[test]
fn a_steady_load_keeps_its_hit_ratio_and_the_gain_over_lru_is_told() {
    const ROUND: u32 = 100_000;
    let [(early, late, gauges), (lru, ..)] = [Policy::Adaptive, Policy::Lru].map(|policy| {
        let (mut store, mut rng) = (store(policy), fastrand::Rng::with_seed(4));
        let mut round = |store: &mut Store| {
            let hits = (0..ROUND)
                .filter(|_| !request(store, (rng.f64() * 20.0).exp2() as u64, VALUE_BYTES));
            hits.count() as f64 / f64::from(ROUND)
        };
        let early = [(); 3].map(|()| round(&mut store))[2];
        (0..16).for_each(|_| _ = round(&mut store));
        store.reset_stats();
        (early, round(&mut store), store.gauges())
    });
    assert!(late > early - 0.005 && late > lru + 0.03, "{early} {late} {lru}");
    let told = gauges.hits_over_lru as f64 / f64::from(ROUND);
    assert!((told - (late - lru)).abs() < 0.01, "{told} for {late} - {lru}");
    assert_eq!(gauges.learning_shards, 1);
}

#[test]
fn a_value_just_stored_outlasts_the_next_write_of_any_size() {
    let (mut store, mut rng) = (store(Policy::Adaptive), fastrand::Rng::with_seed(5));
    for key in ITEMS..5 * ITEMS {
        let value_bytes = if rng.u8(..) == 0 { 300_000 } else { rng.usize(..2000) };
        request(&mut store, key, value_bytes);
        let bytes = &(key - 1).to_le_bytes();
        assert!(
            key == ITEMS
                || store.items.peek(Key { bytes, hash: store.items.hash(bytes) }).is_some()
        );
        request(&mut store, rng.u64(..ITEMS), 100);
    }
}

#[test]
fn keys_that_are_read_long_after_their_write_displace_those_never_read() {
    let mut store = store(Policy::Adaptive);
    (0..3 * ITEMS).for_each(|key| _ = request(&mut store, key, VALUE_BYTES));
    let recent = (3 * ITEMS - ITEMS / 2..3 * ITEMS).map(u64::to_le_bytes);
    let misses = recent
        .filter(|bytes| store.items.get(Key { bytes, hash: store.items.hash(bytes) }).is_none())
        .count();
    assert_eq!(misses, 0);
}

#[test]
fn misses_that_are_never_filled_win_room_from_items_that_are_no_longer_read() {
    let mut store = store(Policy::Adaptive);
    (0..3 * ITEMS).for_each(|at| _ = request(&mut store, at % ITEMS, VALUE_BYTES));
    let mut late_misses = 0;
    for number in 10 * ITEMS..20 * ITEMS {
        request(&mut store, number, VALUE_BYTES);
        let bytes = &(number - ITEMS / 3).to_le_bytes();
        let missed = store.items.get(Key { bytes, hash: store.items.hash(bytes) }).is_none();
        late_misses += u64::from(missed && number > 19 * ITEMS);
    }
    assert!(late_misses < ITEMS / 100, "{late_misses}");
}

#[test]
fn the_age_is_that_of_what_goes_next_and_not_the_uptime() {
    for policy in [Policy::Adaptive, Policy::Lru] {
        let mut store = store(policy);
        let mut age_after = |secs: u32| {
            store.items.set_clock(Clock { secs, ..Clock::default() });
            misses_of(&mut store, u64::from(secs) * ITEMS / 10..u64::from(secs + 1) * ITEMS / 10);
            store.measure_ages();
            store.items.tally.bands.iter().map(|band| band.age_secs).max().unwrap()
        };
        let ages: Vec<_> = (0..100).map(&mut age_after).collect();
        assert_eq!(ages[..8], [0, 1, 2, 3, 4, 5, 6, 7], "{policy:?}");
        assert!(ages[20..].iter().all(|age| (9..=13).contains(age)), "{policy:?}: {ages:?}");
    }
}

#[test]
fn unread_small_items_outstay_the_large_ones_written_with_them() {
    let mut store = store(Policy::Adaptive);
    let value_bytes = |key: u64| if key.is_multiple_of(2) { 20 } else { 2 * VALUE_BYTES };
    (0..ITEMS * 3 / 2).for_each(|key| _ = request(&mut store, key, value_bytes(key)));
    let mut held = |keys: Range<u64>, step| {
        let keys = keys.step_by(step).map(u64::to_le_bytes);
        keys.filter(|bytes| {
            store.items.peek(Key { bytes, hash: store.items.hash(bytes) }).is_some()
        })
        .count()
    };
    let (small, newest) = (held(0..ITEMS * 3 / 2, 2), held(ITEMS * 7 / 10..ITEMS * 3 / 2, 1));
    assert!(small as u64 >= ITEMS * 65 / 100, "{small}");
    assert!(newest as u64 >= ITEMS * 79 / 100, "{newest}");
}
