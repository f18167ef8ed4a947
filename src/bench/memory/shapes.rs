//! Hit ratios on scripted shapes of traffic, beside memcached and our own LRU.

use super::lab::{DAY_S, Lab, MIB, THREADS};
use crate::bench::error::Error;
use crate::bench::numbered::keys;
use crate::bench::replay::Client;
use crate::bench::table::{Row, Table};
use crate::bench::workload::shapes::{Action, Case, Sizes, Step};

const KEY_BYTES: u8 = 16;
const SEED: u64 = 1;
/// Requests go out together only while they are a tiny part of what the cache holds.
const ITEMS_PER_BATCHED_STEP: u32 = 200;
const BATCH_STEPS_MAX: u32 = 100;
const QUICK_CASES: usize = 2;

pub fn measure(lab: &mut Lab, all_sizes: &[Sizes], memory_mib: u32) -> Result<Table, Error> {
    let (memory_mib, cases) = if lab.quick { (8, QUICK_CASES) } else { (memory_mib, usize::MAX) };
    let mut rows = Vec::new();
    for &sizes in all_sizes {
        let n = sizes.items_in(u64::from(memory_mib) * MIB);
        let batch_steps = (n / ITEMS_PER_BATCHED_STEP).clamp(1, BATCH_STEPS_MAX) as usize;
        for case in Case::all().take(cases) {
            let (label, steps) = (format!("{sizes:?}: {case}"), case.steps(n, SEED));
            let play = |client: &mut Client, _: &_| play(client, &steps, sizes, batch_steps);
            let mut ratios = lab.run(&label, memory_mib, play)?;
            ratios
                .push(("LRU", lab.run_own(&["--eviction=lru".into()], &label, memory_mib, play)?));
            let best_other = ratios[1..].iter().map(|&(_, ratio)| ratio).fold(0.0, f64::max);
            let row = Row::new(label).each("hit ratio", 3, &ratios, |&ratio| ratio);
            rows.push(row.figure("lead, points", 1, 100.0 * (ratios[0].1 - best_other)));
        }
    }
    let mut notes = vec![format!(
        "At `-m {memory_mib} -t {THREADS}`. LRU is corecache with `--eviction lru`, and the lead is \
         over the better of the others."
    )];
    notes.append(&mut lab.notes);
    Ok(Table { title: "Shapes", heading: "values: shape", rows, notes })
}

/// The reads of a batch go first. A batch ends before a key that is already in it.
fn play(
    client: &mut Client,
    steps: &[Step],
    sizes: Sizes,
    batch_steps: usize,
) -> Result<f64, Error> {
    let (key, mut rest, mut reads, mut hits) = (keys(KEY_BYTES), steps, 0u32, 0u32);
    while !rest.is_empty() {
        let repeats = |&at: &usize| rest[..at].iter().any(|earlier| earlier.key == rest[at].key);
        let longest = batch_steps.min(rest.len());
        let batch;
        (batch, rest) = rest.split_at((1..longest).find(repeats).unwrap_or(longest));
        let read = batch.iter().filter(|step| step.action != Action::Write);
        let wanted: Vec<_> = read.map(|step| key(step.key)).collect();
        let mut found =
            if wanted.is_empty() { Vec::new() } else { client.get(&wanted)? }.into_iter();
        for step in batch {
            let is_hit = step.action != Action::Write && found.next().flatten().is_some();
            reads += u32::from(step.counts);
            hits += u32::from(step.counts && is_hit);
            if !is_hit && step.action != Action::Read {
                client.store("set", &key(step.key), sizes.value_bytes(step.key), DAY_S)?;
            }
        }
    }
    client.settle()?;
    Ok(f64::from(hits) / f64::from(reads))
}
