//! The figures of `docs/performance.md` for the simulated network. `scripts/fleet.sh` runs this.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::world::{World, address, pass};

const NODES: usize = 200;
const RUNS: usize = 9;

#[tokio::test(start_paused = true)]
#[ignore = "a measurement, which takes minutes"]
async fn measure() {
    let mut world = World::new(0, NODES, 1).await;
    pass(5).await;
    let before = world.links().sent_bytes;
    pass(2).await;
    let rate = (world.links().sent_bytes - before) / 2 / NODES;
    println!("{NODES} simulated nodes, each sending {} kB/s at rest", rate / 1000);
    let mut times = [const { Vec::new() }; 5];
    for victim in 1..=RUNS {
        sleep(Duration::from_millis(world.random.u64(1000..1250))).await;
        world.submit(victim, "", 1);
        times[0].push(world.deliver().await);
        sleep(Duration::from_millis(world.random.u64(250..500))).await;
        world.kill(victim).await;
        let (killed_at, running) = (Instant::now(), world.running());
        let lists = |world: &World, host: usize| {
            world.cache(host).view.members.iter().any(|it| it.address == address(victim))
        };
        times[1].push(world.wait("one knows", |it| running.iter().any(|&n| !lists(it, n))).await);
        world.wait("all know", |it| running.iter().all(|&n| !lists(it, n))).await;
        times[2].push(killed_at.elapsed());
        world.agree().await;
        times[3].push(killed_at.elapsed());
        drop(world.launch(victim));
        times[4].push(world.agree().await);
    }
    world.check_no_self_flush();
    let names = [
        "a flush reaches all",
        "the first drops a dead node",
        "all have dropped it",
        "all have one version",
        "all list a new node, under one version",
    ];
    for (name, mut times) in names.into_iter().zip(times) {
        times.sort();
        let [least, median, most] = [0, RUNS / 2, RUNS - 1].map(|at| times[at].as_millis());
        println!("  {name}: {median} ms ({least} to {most})");
    }
}
