//! Whether corecache prefetches where that pays, and only there.

use std::time::Instant;

use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;

use super::lab::{Lab, Tier};
use super::subject::{Items, KEY_BYTES, Subject};
use crate::bench::columns::{Column, rows};
use crate::bench::error::Error;
use crate::bench::numbered::keys;
use crate::bench::table::Table;

const VALUE_BYTES: u32 = 1000;

struct Outcome {
    per_s: f64,
    misses: f64,
    from_flash: f64,
    prefetches: f64,
    prefetch_hits: f64,
}

const COLUMNS: [Column<Outcome>; 5] = [
    Column::plain("requests/s", 0, |it| it.per_s),
    Column::plain("misses", 0, |it| it.misses),
    Column::plain("get_extstore", 0, |it| it.from_flash),
    Column::plain("flash_prefetches", 0, |it| it.prefetches),
    Column::plain("prefetch hits %", 1, |it| it.prefetch_hits / it.from_flash * 100.0),
];

/// There is no table without corecache.
pub fn measure(lab: &mut Lab) -> Result<Option<Table>, Error> {
    let (count, reads) = if lab.settings.quick { (40_000, 500) } else { (300_000, 30_000) };
    let (items, pace) = (Items { count, value_bytes: VALUE_BYTES }, lab.settings.fill_mb_per_s);
    // Eviction may keep the first items or the last in RAM, so these are neither.
    let in_order: Vec<_> = (count / 3..).take(reads).collect();
    // Out of all items, so that RAM holds too few of them for a prefetch to pay by chance.
    let mut shuffled: Vec<_> = (0..count).collect();
    shuffled.shuffle(&mut SmallRng::seed_from_u64(0));

    let mut results = Vec::new();
    // A server for each, so that neither order finds what the other brought up or taught it.
    for (order, numbers) in [("as written", in_order), ("random", shuffled)] {
        let outcome = lab.run_own(Tier::Flash, "prefetch", items, |subject| {
            subject.write(0..count, pace)?;
            read_singly(subject, &numbers[..reads])
        })?;
        let Some(outcome) = outcome else { return Ok(None) };
        results.push((order, outcome));
    }
    let notes = vec![format!(
        "corecache with {} holds {count} values of {VALUE_BYTES} bytes, and one connection reads \
         {reads} of them, one at a time.",
        lab.flags()
    )];
    Ok(Some(Table { title: "Prefetch", heading: "order", rows: rows(&COLUMNS, &results), notes }))
}

fn read_singly(subject: &mut Subject, numbers: &[u32]) -> Result<Outcome, Error> {
    let (key, start, mut misses) = (keys(KEY_BYTES), Instant::now(), 0u32);
    for &number in numbers {
        misses += u32::from(subject.client.get(&[key(number)])?[0].is_none());
    }
    Ok(Outcome {
        per_s: numbers.len() as f64 / start.elapsed().as_secs_f64(),
        misses: misses.into(),
        from_flash: subject.stat("get_extstore")?,
        prefetches: subject.stat("flash_prefetches")?,
        prefetch_hits: subject.stat("flash_prefetch_hits")?,
    })
}
