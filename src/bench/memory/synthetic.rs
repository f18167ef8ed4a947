//! Seeded traces of the patterns that trouble eviction policies.

use rand::SeedableRng;
use rand::rngs::SmallRng;

use crate::bench::workload::{Popularity, Sampler};

const SEED: u64 = 1;
const PHASES: u32 = 10;
const ZIPF: Popularity = Popularity::Zipf { exponent: 0.99 };

/// Each trace's name and key numbers, ten requests for each of about `objects` keys.
pub fn traces(objects: u32) -> [(&'static str, Vec<u32>); 3] {
    [
        ("loop", (0..PHASES).flat_map(|_| 0..objects).collect()),
        ("Zipf with scans", zipf_with_scans(objects)),
        ("shifting hot set", shifting_hot_set(objects)),
    ]
}

/// Half of the keys are popular by Zipf. Each of the others is read once, in one of the scans.
fn zipf_with_scans(objects: u32) -> Vec<u32> {
    let (popular, scan) = (objects / 2, objects / 2 / PHASES);
    let (sampler, mut random) = (Sampler::new(ZIPF, popular), SmallRng::seed_from_u64(SEED));
    let mut trace = Vec::new();
    for phase in 0..PHASES {
        trace.extend((scan..objects).map(|_| sampler.rank(&mut random)));
        trace.extend((0..scan).map(|step| popular + phase * scan + step));
    }
    trace
}

/// Half of the keys are popular by Zipf. In each phase the hottest retire and new ones join.
fn shifting_hot_set(objects: u32) -> Vec<u32> {
    let (hot, step) = (objects / 2, objects / 2 / (PHASES - 1));
    let (sampler, mut random) = (Sampler::new(ZIPF, hot), SmallRng::seed_from_u64(SEED));
    (0..objects * PHASES)
        .map(|request| request / objects * step + sampler.rank(&mut random))
        .collect()
}
