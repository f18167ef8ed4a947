use std::sync::Arc;

use corecache::internal::protocol::op::{Op, Put};
use corecache::internal::protocol::time::Clock;
use corecache::internal::store::{Key, Pool, Settings, Store};
use criterion::{Criterion, Throughput};

const BATCH: usize = 4;
const VALUE: [u8; 100] = [b'v'; 100];

fn key_of(number: u64) -> [u8; 20] {
    let mut key = [b'k'; 20];
    key[..8].copy_from_slice(&number.to_le_bytes());
    key
}

fn set(store: &mut Store, key: Key) {
    store.execute(key, &Op::Put(Put::default()), &VALUE, false).unwrap();
}

fn filled(limit_bytes: usize, items: u64) -> Store {
    let pool = Arc::new(Pool::new(Settings::new(limit_bytes, 1)).unwrap());
    let mut store = Store::new(0, pool, Clock::default());
    for bytes in (0..items).map(key_of) {
        let hash = store.items.hash(&bytes);
        set(&mut store, Key { bytes: &bytes, hash });
    }
    store
}

/// One batch of random keys, with staged prefetch.
fn batch(
    store: &mut Store,
    rng: &mut fastrand::Rng,
    keys: u64,
    mut run: impl FnMut(&mut Store, Key),
) {
    let keys: [_; BATCH] = std::array::from_fn(|_| key_of(rng.u64(..keys)));
    let keys = keys.each_ref().map(|bytes| Key { bytes, hash: store.items.hash(bytes) });
    keys.iter().for_each(|key| store.items.prefetch_bucket(key.hash));
    store.items.prefetch_items::<BATCH>(&keys.map(|key| key.hash), true);
    keys.into_iter().for_each(|key| run(store, key));
}

pub fn bench(criterion: &mut Criterion) {
    const ITEMS: u64 = 1_000_000;
    let mut rng = fastrand::Rng::with_seed(1);
    let mut group = criterion.benchmark_group("store");
    group.throughput(Throughput::Elements(BATCH as u64));

    let mut store = filled(256 << 20, ITEMS);
    let mut out = Vec::new();
    group.bench_function("get", |bencher| {
        bencher.iter(|| {
            out.clear();
            batch(&mut store, &mut rng, ITEMS, |store, key| {
                let item = store.items.get(key).unwrap();
                store.items.copy_value(&item, &mut out);
            });
        });
    });
    group.bench_function("overwrite", |bencher| {
        bencher.iter(|| batch(&mut store, &mut rng, ITEMS, set))
    });

    let mut store = filled(64 << 20, ITEMS);
    group.bench_function("set while evicting", |bencher| {
        bencher.iter(|| batch(&mut store, &mut rng, u64::MAX, set));
    });
}
