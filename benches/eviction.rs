//! Hit ratios of the real eviction code with no server, beside LRU and Belady's optimum:
//! `cargo bench --bench eviction -- --help`.

#[path = "../tests/support/offline.rs"]
mod offline;

use std::collections::{BTreeSet, HashMap};
use std::path::PathBuf;

use anyhow::Context;
use clap::Parser;
use corecache::internal::config::Policy;
use corecache::internal::shapes::{Action, Case, Sizes, Step};

const TRACE_VALUE_BYTES: usize = 2000;

#[derive(Parser)]
struct Args {
    /// Files of one key a line, played with room for 1%, 10% and 30% of the keys [default: the shapes]
    traces: Vec<PathBuf>,
    #[arg(long, value_name = "MIB", default_value_t = 16)]
    memory: usize,
    #[arg(long, value_enum, value_delimiter = ',', default_value = "medium")]
    sizes: Vec<Sizes>,
    /// Only the shapes whose names contain this
    #[arg(long, value_name = "TEXT", default_value = "")]
    only: String,
    /// Play each shape after each of the others, whose reads do not count
    #[arg(long)]
    pairs: bool,
    /// How many times to play each shape
    #[arg(long, default_value_t = 1)]
    seeds: u64,
    /// Cargo passes it
    #[arg(long, hide = true)]
    bench: bool,
}

/// With room for so many items, and knowing the future. Of mixed sizes it takes no advantage.
fn optimal_hit_ratio(steps: &[Step], items: usize) -> f64 {
    let (mut upcoming, mut next_reads) = (HashMap::new(), vec![0; steps.len()]);
    for (at, step) in steps.iter().enumerate().rev() {
        let this = if step.action == Action::Write { usize::MAX } else { at };
        next_reads[at] = upcoming.insert(step.key, this).unwrap_or(usize::MAX);
    }
    let (mut awaited, mut reads, mut hits) = (BTreeSet::new(), 0u32, 0u32);
    for (at, step) in steps.iter().enumerate() {
        let is_hit = awaited.remove(&at);
        reads += u32::from(step.counts);
        hits += u32::from(step.counts && is_hit);
        if is_hit || step.action != Action::Read {
            awaited.insert(next_reads[at]);
        }
        if awaited.len() > items {
            awaited.pop_last();
        }
    }
    f64::from(hits) / f64::from(reads)
}

fn print_row(label: &str, steps: &[Step], memory_bytes: usize, value_bytes: impl Fn(u32) -> u32) {
    let [ours, lru] = [Policy::Adaptive, Policy::Lru]
        .map(|policy| offline::play(steps, policy, memory_bytes, &value_bytes));
    let optimum = optimal_hit_ratio(steps, lru.items as usize);
    let (ours, lru) = (ours.hit_ratio, lru.hit_ratio);
    println!("| {label} | {ours:.4} | {lru:.4} | {optimum:.4} | {:+.1} |", 100.0 * (ours - lru));
}

fn play_trace(path: &PathBuf) -> anyhow::Result<()> {
    let text = std::fs::read_to_string(path).with_context(|| format!("cannot read {path:?}"))?;
    let mut numbers = HashMap::new();
    let read = |line| {
        let next = numbers.len() as u32;
        Step {
            key: *numbers.entry(line).or_insert(next),
            action: Action::ReadThrough,
            counts: true,
        }
    };
    let steps: Vec<Step> = text.lines().map(read).collect();
    for percent in [1, 10, 30] {
        // A cache of under 8 MiB gets larger values instead.
        let items = (numbers.len() * percent / 100).max(16);
        let value_bytes = TRACE_VALUE_BYTES.max((8 << 20) / items);
        let label = format!("{:?}, {percent}%", path.file_name().unwrap_or_default());
        print_row(&label, &steps, items * value_bytes * 23 / 20, |_| value_bytes as u32);
    }
    Ok(())
}

fn main() -> anyhow::Result<()> {
    let args = Args::parse();
    println!(
        "| hit ratio | adaptive | LRU | optimum | points over LRU |\n|---|---:|---:|---:|---:|"
    );
    if !args.traces.is_empty() {
        return args.traces.iter().try_for_each(play_trace);
    }
    for sizes in args.sizes {
        let n = sizes.items_in((args.memory as u64) << 20);
        let earlier: Vec<_> = if args.pairs { Case::all().map(Some).collect() } else { vec![None] };
        for case in Case::all().filter(|case| case.to_string().contains(&args.only)) {
            for (&earlier, seed) in
                earlier.iter().flat_map(|it| (0..args.seeds).map(move |seed| (it, seed)))
            {
                let past = earlier.map(|earlier| format!("{earlier}; then ")).unwrap_or_default();
                let (label, steps) =
                    (format!("{sizes:?}: {past}{case}"), case.steps_after(earlier, n, seed));
                print_row(&label, &steps, args.memory << 20, |key| sizes.value_bytes(key));
            }
        }
    }
    Ok(())
}
