//! Real workers, mailboxes and stores in one thread on virtual time. See docs/testing.md.
//!
//! `SIM_SEED` is the first seed, and `SIM_RUNS` how many follow from it.

mod check;
mod client;
mod disk;
mod driver;
mod faults;
mod history;
mod scenario;
mod tenants;
mod time;
mod value;
mod wire;
mod workload;
mod world;

use std::hash::BuildHasher;

use faults::Faults;
use world::World;

const QUICK_RUNS: u64 = 100;

/// Says how to replay a run that panics, in the server or in the checker.
struct ReplayHint(u64);

impl Drop for ReplayHint {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let seed = self.0;
            eprintln!("seed {seed} failed. To replay it:");
            eprintln!("  SIM_SEED={seed} SIM_RUNS=1 cargo test --test simulation promises");
        }
    }
}

fn setting(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

#[test]
fn promises_hold_under_every_fault() {
    let (first, runs) =
        (setting("SIM_SEED").unwrap_or(0), setting("SIM_RUNS").unwrap_or(QUICK_RUNS));
    let (mut faults, mut ops, mut undecided) = (Faults::default(), 0, 0);
    for seed in first..first + runs {
        let _hint = ReplayHint(seed);
        let mut world = World::new(seed);
        world.run();
        undecided += check::check(&world.scenario, &world.time, &world.history);
        ops += world.history.iter().filter(|op| op.matters()).count();
        faults.merge(&world.faults);
    }
    println!("{runs} runs, {ops} operations, {undecided} of them on undecided keys");
    faults.counts().for_each(|(fault, count)| println!("{count:>12} {fault:?}"));
    if runs >= QUICK_RUNS {
        faults.counts().for_each(|(fault, count)| assert!(count > 0, "no {fault:?} occurred"));
        assert!(undecided <= ops / 1000, "the checker gives up too often");
    }
}

#[test]
fn a_seed_replays_the_same_history() {
    let fingerprint = |seed| {
        let _hint = ReplayHint(seed);
        let mut world = World::new(seed);
        world.run();
        foldhash::quality::FixedState::default().hash_one(&world.history)
    };
    (0..8).for_each(|seed| assert_eq!(fingerprint(seed), fingerprint(seed), "seed {seed}"));
    assert_ne!(fingerprint(0), fingerprint(1));
}
