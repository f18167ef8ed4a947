//! The work that could hold a core for long.

use std::time::{Duration, Instant};
use std::{fmt, thread};

use clap::ValueEnum;

use super::subject::Subject;
use crate::bench::error::Error;
use crate::bench::load::{Load, Plan};
use crate::bench::workload::{Key, KeyFormat, ValueSizes, Workload};

/// How long a chore runs that has no end of its own.
const STRETCH: Duration = Duration::from_secs(1);
const BIG_BATCH: u32 = 10_000;
const TOUCHES_PER_WRITE: u32 = 200;
const FLUSHES_PER_WRITE: u32 = 10;
const FLUSH_INTERVAL: Duration = Duration::from_micros(200);
const FLUSH_ROUNDS: usize = 5;
const RECLAIM_LIMIT: Duration = Duration::from_secs(20);
const RECLAIM_POLL: Duration = Duration::from_millis(250);
/// A little more than an item and its share of the index take.
const ITEM_BYTES: u64 = 170;
const SHIFTED_VALUE_BYTES: u32 = 2000;
const LARGE_VALUE_BYTES: u32 = 1_000_000;

#[derive(Clone, Copy, PartialEq, ValueEnum, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Chore {
    /// Only the light client, for comparison
    None,
    /// Fill an empty cache
    IndexGrowth,
    /// Have every item expire in the same second
    ExpiryStorm,
    /// Flush every item
    FlushAll,
    /// Flush 5,000 prefixes a second, beside pipelined gets
    Invalidations,
    /// Write larger values to a full cache
    PageMoves,
    /// Write 1 MB values to a cache that is full of small ones
    LargeWrites,
    /// List every key
    Metadump,
    /// Get 10,000 keys at a time
    Multiget,
    /// Send 10,000 gets per write
    GreedyPipeline,
}

impl Chore {
    pub fn memory_mib(self, items: u32) -> u32 {
        let full = ((u64::from(items) * ITEM_BYTES) >> 20).max(16) as u32;
        if matches!(self, Self::PageMoves | Self::LargeWrites) { full } else { full * 2 }
    }

    /// What comes before the measurement.
    pub fn prepare(self, subject: &mut Subject) -> Result<(), Error> {
        let workload = subject.plan.workload.clone();
        match self {
            Self::IndexGrowth => Ok(()),
            Self::PageMoves | Self::LargeWrites => subject.fill(Workload {
                keys: keys_to_overfill(subject, &workload.value_size),
                ..workload
            }),
            Self::ExpiryStorm => {
                let start = Instant::now();
                subject.fill(workload)?;
                // Touching the items takes about as long as storing them did.
                let expiry = subject.stat("time")? + start.elapsed().as_secs() * 2 + 3;
                touch_all(subject, expiry)
            }
            _ => subject.fill(workload),
        }
    }

    /// Does the chore, and says what came of it.
    pub fn perform(self, subject: &mut Subject) -> Result<String, Error> {
        let workload = subject.plan.workload.clone();
        match self {
            Self::None => {
                thread::sleep(STRETCH);
                Ok(format!("{} items held", subject.stat("curr_items")?))
            }
            Self::IndexGrowth => {
                subject.fill(workload)?;
                Ok(format!("{} items stored", subject.stat("curr_items")?))
            }
            Self::ExpiryStorm => {
                let before = subject.stat("curr_items")?;
                await_reclaim(subject, before)
            }
            Self::FlushAll => {
                let before = subject.stat("curr_items")?;
                subject.ask(b"flush_all\r\n", "OK")?;
                await_reclaim(subject, before)
            }
            Self::Invalidations => invalidate_beside_reads(subject),
            Self::PageMoves | Self::LargeWrites => {
                let bytes =
                    if self == Self::PageMoves { SHIFTED_VALUE_BYTES } else { LARGE_VALUE_BYTES };
                let value_size = ValueSizes::fixed(bytes);
                let keys = keys_to_overfill(subject, &value_size);
                // Longer keys, so that these replace none of the small items.
                subject.fill(Workload {
                    keys,
                    key_size: workload.key_size + 1,
                    value_size,
                    ..workload
                })?;
                Ok(format!("{} pages moved", subject.stat("slabs_moved")?))
            }
            Self::Metadump => {
                let mut keys = 0;
                let listed =
                    subject.control.list("lru_crawler metadump all", "key=", |_| keys += 1);
                listed.map_err(Error::system("list the keys"))?;
                Ok(format!("{keys} keys listed"))
            }
            Self::Multiget => press(&Plan {
                workload: Workload { multiget: BIG_BATCH, ..workload },
                ..subject.plan.clone()
            }),
            Self::GreedyPipeline => press(&Plan { pipeline: BIG_BATCH, ..subject.plan.clone() }),
        }
    }
}

impl fmt::Display for Chore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.to_possible_value().expect("no chore is skipped").get_name())
    }
}

/// So many that the values alone would fill the cache.
fn keys_to_overfill(subject: &Subject, sizes: &ValueSizes) -> u32 {
    ((u64::from(subject.memory_mib) << 20) / u64::from(sizes.max())) as u32
}

fn touch_all(subject: &mut Subject, expiry: u64) -> Result<(), Error> {
    let Workload { keys, key_size, .. } = subject.plan.workload;
    let (format, ending) = (KeyFormat::new(key_size), format!(" {expiry} noreply\r\n"));
    for first in (0..keys).step_by(TOUCHES_PER_WRITE as usize) {
        let mut commands = Vec::new();
        for rank in first..keys.min(first + TOUCHES_PER_WRITE) {
            commands.extend_from_slice(b"touch ");
            format.write(Key::new(rank), &mut commands);
            commands.extend_from_slice(ending.as_bytes());
        }
        commands.extend_from_slice(b"mn\r\n");
        subject.ask(&commands, "MN")?;
    }
    Ok(())
}

/// Waits until the cache is empty or the limit passes, and at least one stretch.
fn await_reclaim(subject: &mut Subject, before: u64) -> Result<String, Error> {
    let start = Instant::now();
    thread::sleep(STRETCH);
    loop {
        let left = subject.stat("curr_items")?;
        if left == 0 || start.elapsed() > RECLAIM_LIMIT {
            return Ok(format!("{} of {before} items reclaimed", before.saturating_sub(left)));
        }
        thread::sleep(RECLAIM_POLL);
    }
}

fn press(plan: &Plan) -> Result<String, Error> {
    let tally = Load::connect(plan)?.measure(STRETCH);
    let hits = tally.hits;
    tally.verdict(&plan.server)?;
    Ok(format!("{hits} values read"))
}

/// The prefixes match no key and have five lengths, so every read is checked against them.
fn invalidate_beside_reads(subject: &mut Subject) -> Result<String, Error> {
    let workload = Workload { set_share: 0.0, ..subject.plan.workload.clone() };
    let plan = Plan { pipeline: 16, workload, ..subject.plan.clone() };
    let read = || {
        let tally = Load::connect(&plan)?.measure(STRETCH);
        let hits = tally.hits as f64;
        tally.verdict(&plan.server).map(|()| hits)
    };
    let (mut ratios, mut flushes, mut records_max) = (Vec::new(), 0, 0);
    for _ in 0..FLUSH_ROUNDS {
        let (calm_hits, start, first) = (read()?, Instant::now(), flushes);
        let hits = thread::scope(|scope| {
            let reader = scope.spawn(read);
            while !reader.is_finished() {
                let flush = |number: u32| {
                    format!(
                        "flush_prefix ~{number:0width$} noreply\r\n",
                        width = 6 + number as usize % 5
                    )
                };
                let commands: String = (flushes..flushes + FLUSHES_PER_WRITE).map(flush).collect();
                subject.ask((commands + "mn\r\n").as_bytes(), "MN")?;
                flushes += FLUSHES_PER_WRITE;
                thread::sleep((FLUSH_INTERVAL * (flushes - first)).saturating_sub(start.elapsed()));
            }
            reader.join().expect("the load does not panic")
        })?;
        ratios.push(hits / calm_hits);
        records_max = records_max.max(subject.stat("invalidation_records")?);
        let deadline = Instant::now() + RECLAIM_LIMIT;
        while subject.stat("invalidation_records")? > 0 && Instant::now() < deadline {
            thread::sleep(RECLAIM_POLL);
        }
    }
    ratios.sort_by(f64::total_cmp);
    let [least, median, most] = [0, FLUSH_ROUNDS / 2, FLUSH_ROUNDS - 1].map(|at| ratios[at]);
    Ok(format!(
        "{flushes} flushes, {records_max} records, reads at {median:.2}× ({least:.2} to {most:.2})"
    ))
}
