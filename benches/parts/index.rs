use corecache::internal::store::{Index, Region, Slot};
use criterion::Criterion;
use xxhash_rust::xxh3::xxh3_64;

const PAGE_BYTES: usize = 64 << 10;
const ENTRIES: u32 = 1_000_000;

fn hash_of(slot: Slot) -> u64 {
    xxh3_64(&slot.0.to_le_bytes())
}

/// An index at the load of a full cache.
fn filled(region: &Region) -> Index {
    let mut index = Index::new(PAGE_BYTES);
    let supply = |index: &mut Index| {
        while index.wants_page() {
            index.add_page(region.carve(PAGE_BYTES).unwrap());
        }
    };
    for slot in (0..ENTRIES).map(Slot) {
        if index.is_crowded() {
            index.start_growing(ENTRIES as usize);
        }
        while index.is_resizing() {
            supply(&mut index);
            index.step(hash_of, drop);
        }
        supply(&mut index);
        index.insert(hash_of(slot), slot);
    }
    index
}

pub fn bench(criterion: &mut Criterion) {
    let region = Region::reserve(64 << 20).unwrap();
    let mut index = filled(&region);
    let mut rng = fastrand::Rng::with_seed(1);
    let mut group = criterion.benchmark_group("index");
    for (name, slots) in [("hit", 0..ENTRIES), ("miss", ENTRIES..u32::MAX)] {
        group.bench_function(name, |bencher| {
            bencher.iter(|| {
                let slot = Slot(rng.u32(slots.clone()));
                index.find(hash_of(slot), |found| found == slot)
            });
        });
    }
    group.bench_function("remove and insert", |bencher| {
        bencher.iter(|| {
            let slot = Slot(rng.u32(..ENTRIES));
            index.remove(hash_of(slot), slot);
            index.insert(hash_of(slot), slot);
        });
    });
}
