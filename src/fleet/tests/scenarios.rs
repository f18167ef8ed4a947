//! Faults, in virtual time.

use std::time::Duration;

use super::seeds;
use super::world::{World, address, pass};
use crate::fleet::ring::{CHUNK_ENTRIES, SLOTS};

/// The most that a log is sure to hold.
const FULL: usize = (SLOTS - 1) * CHUNK_ENTRIES;
/// Longer than chitchat remembers a node.
const FORGOTTEN_SECS: u64 = 130;

#[tokio::test(start_paused = true)]
async fn a_full_log_crosses_a_network_that_loses_a_third_of_its_packets() {
    let mut world = World::new(1, 3, 1).await;
    world.cut_off(1);
    world.stop(2).await;
    world.flush(0, "", FULL).await;
    world.heal();
    world.links().loss = 0.33;
    world.start(2).await;
    world.deliver().await;
    world.check_no_self_flush();
}

#[tokio::test(start_paused = true)]
async fn a_burst_is_slowed_to_what_gossip_carries_and_holds_up_no_other_tenant() {
    let mut world = World::new(2, 3, 1).await;
    world.links().loss = 0.1;
    let last = world.submit(0, "busy", 2 * FULL);
    world.flush(0, "quiet", 1).await;
    assert!(last.get().is_none());
    let took = world.deliver().await;
    assert!(took > Duration::from_secs(30), "{took:?} is faster than the stated rate");
    world.check_no_self_flush();
}

#[tokio::test(start_paused = true)]
async fn who_missed_more_than_the_log_holds_empties_that_tenant_before_it_serves() {
    let mut world = World::new(3, 3, 1).await;
    world.stop(2).await;
    world.flush(0, "quiet", 1).await;
    world.flush(0, "busy", SLOTS * CHUNK_ENTRIES + 1).await;
    world.start(2).await;
    assert!(world.cache(2).owed.is_empty());
    assert_eq!(world.cache(2).self_flushes, ["busy"]);
    // A cold node has nothing to lose, now or later.
    world.kill(2).await;
    world.start(2).await;
    pass(10).await;
    world.check_no_self_flush();
}

#[tokio::test(start_paused = true)]
async fn a_long_partition_heals_without_a_seed_and_costs_no_items() {
    let mut world = World::new(4, 3, 1).await;
    world.flush(0, "", 1).await;
    world.deliver().await;
    world.kill(0).await;
    world.cut_off(2);
    world.flush(1, "", 40).await;
    world.flush(2, "", 40).await;
    pass(FORGOTTEN_SECS).await;
    assert_eq!(world.cache(1).view.unreachable, 0, "the other is not forgotten yet");
    world.heal();
    world.agree().await;
    world.deliver().await;
    pass(10).await;
    world.check_no_self_flush();
}

#[tokio::test(start_paused = true)]
async fn a_flush_outlives_every_node_that_applied_it() {
    let mut world = World::new(5, 3, 2).await;
    world.cut_off(2);
    world.flush(0, "web", 1).await;
    world.deliver_to(&[1]).await;
    for host in [0, 1, 0] {
        world.kill(host).await;
        pass(FORGOTTEN_SECS / 2).await;
        world.start(host).await;
    }
    world.check_no_self_flush();
    world.heal();
    world.deliver().await;
    pass(10).await;
    let flushed: Vec<_> = (0..3).map(|host| world.cache(host).self_flushes.clone()).collect();
    assert_eq!(flushed, [vec![], vec![], vec!["web"]]);
}

#[tokio::test(start_paused = true)]
async fn the_long_log_of_a_dead_node_does_not_crowd_out_a_newcomers_flush() {
    let mut world = World::new(6, 3, 1).await;
    world.flush(1, "", FULL).await;
    world.deliver().await;
    world.kill(1).await;
    world.kill(2).await;
    pass(55).await;
    // It learns of the dead node just before the seed stops naming it.
    world.start(2).await;
    pass(15).await;
    world.flush(2, "", 1).await;
    let took = world.deliver().await;
    assert!(took < Duration::from_secs(1), "{took:?}");
}

#[tokio::test(start_paused = true)]
async fn newcomers_do_not_hand_a_dead_node_on_to_each_other() {
    let mut world = World::new(8, 4, 1).await;
    world.kill(3).await;
    let mut unreachable = Vec::new();
    for host in [1, 2, 1] {
        pass(40).await;
        world.kill(host).await;
        world.start(host).await;
        world.agree().await;
        unreachable.push(world.cache(host).view.unreachable);
    }
    assert_eq!(unreachable, [1, 0, 0]);
}

#[tokio::test(start_paused = true)]
async fn a_node_that_stops_hands_its_log_to_one_that_it_took_for_dead() {
    let mut world = World::new(10, 2, 1).await;
    world.cut_off(1);
    world.wait("it is alone", |world| world.cache(0).view.members.len() == 1).await;
    world.heal();
    world.submit(0, "", 1);
    world.stop(0).await;
    assert!(world.cache(1).owed.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_warm_node_waits_for_as_long_as_logs_are_arriving() {
    let mut world = World::new(11, 2, 1).await;
    world.stop(1).await;
    let answers: Vec<_> = (0..30).map(|it| world.submit(0, &format!("t{it}"), FULL)).collect();
    world.wait("they are logged", |_| answers.iter().all(|it| it.get().is_some())).await;
    // Its next run says that it serves only after all these logs.
    world.stop(0).await;
    world.start(0).await;
    world.links().loss = 0.3;
    let started_at = tokio::time::Instant::now();
    world.start(1).await;
    assert!(world.cache(1).owed.is_empty());
    assert!(started_at.elapsed() > Duration::from_secs(2), "the logs are too short to tell");
}

#[tokio::test(start_paused = true)]
async fn a_node_that_returns_after_many_runs_costs_a_newcomer_nothing() {
    let mut world = World::new(12, 3, 1).await;
    for _ in 0..4 {
        world.stop(1).await;
        world.start(1).await;
        pass(10).await;
        world.flush(1, "", 1).await;
    }
    world.stop(1).await;
    pass(FORGOTTEN_SECS).await;
    world.kill(2).await;
    world.start(2).await;
    world.start(1).await;
    pass(10).await;
    world.check_no_self_flush();
}

#[tokio::test(start_paused = true)]
async fn a_recording_is_no_news_to_a_later_run() {
    let mut world = World::new(13, 2, 1).await;
    world.kill(1).await;
    world.links().recording = Some(Vec::new());
    world.start(1).await;
    world.submit(1, "", 1);
    let owed = world.cache(0).owed.clone();
    pass(3).await;
    world.kill(0).await;
    world.kill(1).await;
    let recording = world.links().recording.take().unwrap();
    world.start(0).await;
    world.cache(0).owed.clone_from(&owed);
    for (_, datagram) in recording.into_iter().filter(|it| it.0 == address(0)) {
        world.links().inject(address(0), datagram);
        tokio::time::sleep(Duration::from_millis(50)).await;
        assert_eq!(world.cache(0).view.members.len(), 1);
    }
    assert_eq!((owed.len(), &world.cache(0).owed), (1, &owed));
}

#[tokio::test(start_paused = true)]
async fn a_node_ends_when_its_gossip_does() {
    assert!(World::new(9, 2, 1).await.break_gossip(1).await);
}

#[tokio::test(start_paused = true)]
async fn a_healthy_fleet_keeps_its_list_through_bursts_and_its_items_through_restarts() {
    let mut world = World::new(7, 4, 2).await;
    let version = world.cache(0).view.version;
    for host in 0..4 {
        world.flush(host, "", 1500).await;
        pass(2).await;
    }
    assert!((0..4).all(|host| world.cache(host).view.version == version));
    for host in 0..4 {
        world.stop(host).await;
        assert!(world.agree().await < Duration::from_secs(1), "a farewell is quicker than silence");
        world.flush((host + 1) % 4, "", 3).await;
        pass(6).await;
        world.start(host).await;
        assert!(world.cache(host).owed.is_empty());
    }
    // One by one, with time for covers that the others do not see.
    for host in 0..4 {
        world.stop(host).await;
        pass(6).await;
    }
    for host in [0, 3, 1, 2] {
        world.start(host).await;
        pass(6).await;
    }
    world.agree().await;
    world.check_no_self_flush();
}

#[tokio::test(start_paused = true)]
async fn every_flush_reaches_every_node_whatever_the_faults() {
    for seed in seeds(3) {
        suffer(seed).await;
    }
}

async fn suffer(seed: u64) {
    const HOSTS: usize = 4;
    let mut world = World::new(seed, HOSTS, HOSTS).await;
    for _ in 0..30 {
        let (host, running) = (world.random.usize(..HOSTS), world.running());
        let tenant = ["", "web"][world.random.usize(..2)];
        match world.random.u32(..20) {
            _ if !running.contains(&host) && world.random.bool() => world.start(host).await,
            _ if !running.contains(&host) => {}
            0..6 => world.flush(host, tenant, 3).await,
            6 => _ = world.submit(host, tenant, 9000),
            7..10 => world.cut_off(host),
            10 => world.heal(),
            11..13 => world.links().loss = [0.0, 0.1, 0.4][host % 3],
            13..16 => world.stop(host).await,
            16..19 => lose(&mut world, host).await,
            _ => pass(65).await,
        }
        tokio::time::sleep(Duration::from_millis(world.random.u64(..1500))).await;
    }
    world.heal();
    world.links().loss = 0.05;
    for host in 0..HOSTS {
        if !world.running().contains(&host) {
            world.start(host).await;
        }
    }
    world.deliver().await;
    world.agree().await;
    for host in 0..HOSTS {
        world.kill(host).await;
    }
}

/// Kills a node, but only once another has all that it knows. No more is promised.
async fn lose(world: &mut World, host: usize) {
    let Some(&heir) = world.running().iter().find(|&&other| other != host) else { return };
    world.links().loss = 0.0;
    world.links().sides.retain(|&it, _| ![host, heir].map(super::world::address).contains(&it));
    for tenant in ["", "web"] {
        world.flush(host, tenant, 1).await;
    }
    pass(8).await;
    world.kill(host).await;
}
