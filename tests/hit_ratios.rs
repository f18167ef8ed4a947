//! The default eviction policy is within a point of exact LRU on every shape, or ahead.

#[path = "support/offline.rs"]
mod offline;

use corecache::internal::config::Policy;
use corecache::internal::shapes::{Case, Sizes, Step};

fn assert_level(label: &str, steps: &[Step], sizes: Sizes, memory_mib: usize) {
    let [ours, lru] = [Policy::Adaptive, Policy::Lru]
        .map(|policy| offline::play(steps, policy, memory_mib << 20, |key| sizes.value_bytes(key)));
    assert!(ours.items > 0 && lru.items > 0);
    let (ours, lru) = (ours.hit_ratio, lru.hit_ratio);
    assert!(ours >= lru - 0.01, "{label}: {ours:.3}, and LRU {lru:.3}");
}

fn cases(name: &str) -> Vec<Case> {
    let cases: Vec<_> = Case::all().filter(|case| case.to_string().starts_with(name)).collect();
    assert!(!cases.is_empty(), "no shape is called {name}");
    cases
}

fn assert_every_shape(sizes: Sizes, memory_mib: usize) {
    let n = sizes.items_in((memory_mib as u64) << 20);
    for case in Case::all() {
        assert_level(&case.to_string(), &case.steps(n, 1), sizes, memory_mib);
    }
}

#[test]
fn with_small_values() {
    assert_every_shape(Sizes::Small, 2);
}

#[test]
fn with_medium_values() {
    assert_every_shape(Sizes::Medium, 8);
}

#[test]
fn with_large_values() {
    assert_every_shape(Sizes::Large, 64);
}

#[test]
fn with_mixed_values() {
    assert_every_shape(Sizes::Mixed, 16);
}

#[test]
fn in_mixes_that_switch() {
    let n = Sizes::Medium.items_in(4 << 20);
    for mix in cases("a mix") {
        for seed in 0..12 {
            assert_level(&format!("{mix}, seed {seed}"), &mix.steps(n, seed), Sizes::Medium, 4);
        }
    }
}

#[test]
fn on_a_new_set_whatever_was_learnt_before() {
    let n = Sizes::Medium.items_in(4 << 20);
    for new_set in cases("a new set") {
        for earlier in Case::all() {
            let steps = new_set.steps_after(Some(earlier), n, 1);
            assert_level(&format!("{earlier}; then {new_set}"), &steps, Sizes::Medium, 4);
        }
    }
}

/// LRU hits 0.37 here, and memcached, which does not move an item for its first read, every time.
#[test]
fn an_item_that_has_had_its_one_read_makes_way_for_those_that_await_theirs() {
    for (sizes, memory_mib) in [(Sizes::Medium, 8), (Sizes::Mixed, 32)] {
        for case in cases("one read, long after") {
            let steps = case.steps(sizes.items_in(memory_mib << 20), 1);
            let memory_bytes = (memory_mib as usize) << 20;
            let ours =
                offline::play(&steps, Policy::Adaptive, memory_bytes, |it| sizes.value_bytes(it));
            assert!(ours.hit_ratio >= 0.99, "{case}: {:.3}", ours.hit_ratio);
        }
    }
}
