//! Finding the fleet, and what clients are told of it.

use std::time::Duration;

use tokio::time::Instant;

use super::world::{World, address, pass};

/// Host 0 runs, and host 1 is about to start cold with only these seeds.
async fn with_seeds(names: &[&str]) -> World {
    let mut world = World::new(1, 2, 1).await;
    world.kill(1).await;
    pass(200).await;
    world.kill(0).await;
    world.start(0).await;
    (world.seed_hosts, world.seed_names) = (0, names.iter().map(|&it| it.into()).collect());
    world
}

#[tokio::test(start_paused = true)]
async fn a_version_grows_across_cold_starts_and_fits_31_bits() {
    for hosts in [1, 3, 5] {
        let mut world = World::new(hosts as u64, hosts, 1).await;
        for _ in 0..10 {
            let before = world.cache(0).view.version;
            for host in 0..hosts {
                world.kill(host).await;
            }
            for host in 0..hosts {
                world.start(host).await;
                let version = world.cache(host).view.version;
                assert!((before + 1..1 << 31).contains(&version), "{before}, then {version}");
            }
            world.agree().await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_name_that_resolves_just_after_the_start_is_found_at_once() {
    let mut world = with_seeds(&["late:7946"]).await;
    world.start(1).await;
    pass(2).await;
    world.links().names.insert("late:7946".into(), (address(0), Duration::ZERO));
    assert!(world.agree().await < Duration::from_secs(3));
}

#[tokio::test(start_paused = true)]
async fn slow_names_do_not_hold_up_the_start() {
    let names = ["a:7946", "b:7946", "c:7946"];
    let mut world = with_seeds(&names).await;
    world.links().names = names.map(|it| (it.into(), (address(0), Duration::from_secs(8)))).into();
    let started_at = Instant::now();
    world.start(1).await;
    assert!(started_at.elapsed() < Duration::from_millis(2500));
    assert!(world.agree().await < Duration::from_secs(8));
}

#[tokio::test(start_paused = true)]
async fn a_seed_behind_a_forwarding_address_is_joined() {
    let mut world = with_seeds(&[&address(99).to_string()]).await;
    // A balancer may first lead a node to itself.
    world.links().forwards.insert(address(99), address(1));
    world.start(1).await;
    world.links().forwards.insert(address(99), address(0));
    assert!(world.agree().await < Duration::from_secs(3));
    pass(20).await;
    assert_eq!(world.cache(1).view.silent_seeds, 0);
}

#[tokio::test(start_paused = true)]
async fn a_seed_that_gives_no_answer_is_counted_until_it_does() {
    let mut world = with_seeds(&["none:7946", &address(99).to_string()]).await;
    world.start(1).await;
    world.wait("both are silent", |world| world.cache(1).view.silent_seeds == 2).await;
    world.links().names.insert("none:7946".into(), (address(0), Duration::ZERO));
    world.wait("one answers", |world| world.cache(1).view.silent_seeds == 1).await;
}

#[tokio::test(start_paused = true)]
async fn a_node_with_a_stuck_core_is_off_the_list_until_the_core_answers() {
    let world = World::new(2, 3, 1).await;
    world.cache(2).is_stuck = true;
    let has_lost_it = |world: &World, host| {
        let view = &world.cache(host).view;
        view.members.len() == 2 && view.lost == [address(2)]
    };
    world.wait("it is off the list", |world| (0..3).all(|host| has_lost_it(world, host))).await;
    world.cache(2).is_stuck = false;
    world.agree().await;
    assert_eq!(world.cache(0).view.lost, []);
}

#[tokio::test(start_paused = true)]
async fn a_dead_node_is_lost_until_it_is_replaced_but_one_that_leaves_is_not() {
    let mut world = World::new(3, 4, 1).await;
    world.stop(3).await;
    world.agree().await;
    world.kill(2).await;
    pass(600).await;
    assert_eq!(world.cache(0).view.lost, [address(2)]);
    world.start(3).await;
    world.agree().await;
    assert_eq!(world.cache(0).view.lost, []);
}

#[tokio::test(start_paused = true)]
async fn groups_that_a_balancer_has_made_come_together() {
    let mut world = World::new(4, 4, 1).await;
    for host in 0..4 {
        world.kill(host).await;
    }
    (world.seed_hosts, world.seed_names) = (0, vec![address(99).to_string()]);
    for first in [0, 2] {
        for (host, other) in [(first, first + 1), (first + 1, first)] {
            world.links().forwards.insert(address(99), address(other));
            world.start(host).await;
        }
        pass(5).await;
    }
    assert!(world.agree().await < Duration::from_secs(30));
}

#[tokio::test(start_paused = true)]
async fn a_node_stays_lost_when_an_earlier_loss_returns() {
    let mut world = World::new(5, 3, 1).await;
    for host in [2, 1] {
        world.kill(host).await;
        world.agree().await;
    }
    world.start(2).await;
    world.agree().await;
    assert_eq!(world.cache(0).view.lost, [address(1)]);
}
