//! A storm of invalidations against a model, while pages move and records come and go.

use std::collections::HashMap;
use std::sync::Arc;

use super::*;
use crate::protocol::op::{Op, Put};
use crate::protocol::time::Clock;
use crate::protocol::{Invalidation, Tags};

#[test]
fn records_stay_bounded_and_no_item_comes_back() {
    const RECORDS_MAX: u64 = 2 * (1 << 20) / 8192;
    for (seed, value_bytes_max) in [(1, 60), (2, 900)] {
        let pool = Arc::new(Pool::new(Settings::new(1 << 20, 1)).unwrap());
        let (mut store, mut rng) =
            (Store::new(0, pool, Clock::default()), fastrand::Rng::with_seed(seed));
        let mut tags_by_key = HashMap::<[u8; 2], u16>::new();
        let (mut hits, mut most_records) = (0, 0);
        for step in 0..150_000 {
            let (bytes, tag) = ([rng.u8(..), rng.u8(..16)], rng.u16(..5000));
            let key = Key { bytes: &bytes, hash: store.items.hash(&bytes) };
            match rng.u32(..200) {
                0 => {
                    store.invalidate(Invalidation::of_prefix(&bytes[..1]).unwrap());
                    tags_by_key.retain(|key, _| key[0] != bytes[0]);
                }
                1..10 => {
                    store.invalidate(Invalidation::of_tag(tag.to_string().as_bytes()).unwrap());
                    tags_by_key.retain(|_, known| *known != tag);
                }
                10..100 => {
                    // The sizes drift, so pages are emptied for other classes.
                    let value = vec![0; (step / 50 + rng.usize(..20)) % value_bytes_max];
                    let tags = Tags::parse(tag.to_string().as_bytes()).unwrap();
                    let put = Op::Put(Put::default());
                    let content =
                        super::Content { value: &value, tags: tags.as_bytes(), reservation: None };
                    store.execute_with(key, &put, content, super::Patience::None).unwrap();
                    tags_by_key.insert(bytes, tag);
                }
                _ => {
                    let (is_found, is_live) =
                        (store.items.get(key).is_some(), tags_by_key.contains_key(&bytes));
                    assert!(is_found == is_live || is_live && value_bytes_max > 100, "step {step}");
                    hits += u32::from(is_found);
                }
            }
            most_records = most_records.max(store.gauges().invalidations);
        }
        store.check();
        assert!(
            hits > 10_000 && (RECORDS_MAX / 2..=RECORDS_MAX).contains(&most_records),
            "{hits} {most_records}"
        );
    }
}
