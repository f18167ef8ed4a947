//! Three regions on virtual time: real shards and nodes, with buses that lose, repeat and forget.

mod bus;
mod formats;
mod machine;
mod world;

use world::World;

fn number(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |it| it.parse().expect("a number"))
}

/// `SIM_SEED` and `SIM_RUNS` choose other seeds.
#[test]
fn regions_converge_and_no_session_goes_back_in_time() {
    let (first, runs) = (number("SIM_SEED", 0), number("SIM_RUNS", 16));
    let (mut hits, mut flushes) = (0, 0);
    for seed in first..first + runs {
        let outcome = std::panic::catch_unwind(|| {
            let mut runtime = tokio::runtime::Builder::new_current_thread();
            let runtime = runtime.enable_time().start_paused(true).build().unwrap();
            tokio::task::LocalSet::new()
                .block_on(&runtime, async { World::new(seed).await.run().await })
        });
        let counts = outcome.unwrap_or_else(|_| panic!("seed {seed} failed"));
        (hits, flushes) = (hits + counts.0, flushes + counts.1);
    }
    assert!(
        runs < 4 || hits > 50 * runs && flushes > runs,
        "{hits} hits abroad, {flushes} flushes"
    );
}
