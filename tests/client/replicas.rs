//! Writing to several nodes and reading from one.

use std::time::Duration;

use corecache::client::{Builder, Client, Error, Policy};

use crate::relay::Mode;
use crate::rig::{Failures, HOUR, Host, builder, eventually, hits, in_order, numbered};

async fn pair() -> ([Host; 2], Builder) {
    let hosts = [Host::start().await, Host::start().await];
    let nodes = [hosts[0].node().with_zone("a"), hosts[1].node().with_zone("b")];
    (hosts, builder(nodes).placement(in_order).replicas(2))
}

/// Writes go to both, and so outweigh the time that connecting took.
async fn measure(cache: &Client) {
    for _ in 0..20 {
        cache.set("k", &1, HOUR).await.unwrap();
    }
}

/// Of 40 reads in a row, how many the second node served.
async fn second_share(cache: &Client) -> u64 {
    let before = cache.stats()[1].hits;
    for _ in 0..40 {
        assert_eq!(cache.get("k").await.unwrap(), Some(1));
    }
    cache.stats()[1].hits - before
}

#[tokio::test]
async fn any_one_of_three_nodes_may_die() {
    let hosts = [Host::start().await, Host::start().await, Host::start().await];
    let failures = Failures::default();
    let builder = builder(hosts.iter().map(Host::node)).replicas(2).breaker(1, Duration::ZERO);
    let cache = builder.on_failed_write(failures.callback()).build().await.unwrap();
    cache.warm(numbered(300), HOUR).await.unwrap();
    let items = hosts.each_ref().map(|host| host.server.connect().stat("curr_items"));
    assert_eq!(items.iter().sum::<u64>(), 600);
    for (host, items) in hosts.iter().zip(items) {
        host.relay.set(Mode::Cut);
        assert_eq!(hits(&cache, 300).await, 300);
        for (key, number) in numbered(300) {
            cache.set(key, &number, HOUR).await.unwrap();
        }
        assert_eq!(failures.take().len() as u64, items);
        host.relay.set(Mode::Pass);
        eventually("all are up", async || cache.flush_prefix("none").await.is_ok()).await;
    }
}

#[tokio::test]
async fn reads_follow_the_faster_replica() {
    let (hosts, builder) = pair().await;
    let cache = builder.build().await.unwrap();
    hosts[0].relay.set(Mode::Delay(Duration::from_millis(30)));
    measure(&cache).await;
    eventually("the second serves", async || second_share(&cache).await >= 39).await;
    hosts[0].relay.set(Mode::Pass);
    hosts[1].relay.set(Mode::Delay(Duration::from_millis(100)));
    eventually("the first serves", async || second_share(&cache).await <= 1).await;
}

#[tokio::test]
async fn reads_stay_in_their_zone_until_it_is_loaded() {
    let (hosts, builder) = pair().await;
    let cache = builder.zone("b").build().await.unwrap();
    // The other zone is faster, but not by enough.
    hosts[0].relay.set(Mode::Delay(Duration::from_millis(4)));
    hosts[1].relay.set(Mode::Delay(Duration::from_millis(6)));
    eventually("the own zone serves", async || {
        measure(&cache).await;
        second_share(&cache).await >= 39
    })
    .await;
    let before = cache.stats()[0].hits;
    cache.get_many::<u64>(["k"; 400]).await;
    assert!((140..=260).contains(&(cache.stats()[0].hits - before)));
}

#[tokio::test]
async fn every_kind_of_write_leaves_no_old_value_on_a_replica() {
    let (hosts, builder) = pair().await;
    let cache = builder.build().await.unwrap();
    let both = async |key| [hosts[0].holds(key).await, hosts[1].holds(key).await];
    for key in ["add", "count", "update", "compute", "delete", "invalidate"] {
        hosts[1].direct.set(key, &9, HOUR).await.unwrap();
    }
    let policy = Policy::new(HOUR).refresh_early(HOUR - Duration::from_secs(1)).serve_stale(HOUR);
    cache.warm([("add", 1), ("new", 1)], HOUR).await.unwrap();
    assert_eq!(both("add").await, [Some(1), None]);
    cache.get_or_compute("compute", &policy, async { Ok::<_, Error>(1) }).await.unwrap();
    assert_eq!([both("new").await, both("compute").await], [[Some(1); 2]; 2]);
    assert!(cache.delete("delete").await.unwrap());
    assert!(cache.invalidate("invalidate", &policy).await.unwrap());
    assert_eq!([both("delete").await, both("invalidate").await], [[None; 2]; 2]);

    cache.increment("count", 1, HOUR).await.unwrap();
    cache.update("update", HOUR, |_| Some(1)).await.unwrap();
    for key in ["count", "update"] {
        assert_eq!(both(key).await, [Some(1), None]);
        // Enough at once that the load spills over to the replica that lacks it.
        let found = cache.get_many([key; 100]).await;
        assert!(found.into_iter().all(|it| it.unwrap() == Some(1)));
    }
    assert!(cache.stats()[1].misses > 0);
}

#[tokio::test]
async fn a_delete_between_the_stores_of_a_load_keeps_it_off_the_replica() {
    let (hosts, builder) = pair().await;
    let (cache, policy) = (builder.build().await.unwrap(), Policy::new(HOUR));
    hosts[1].relay.set(Mode::Hold("ms k"));
    let compute = cache.get_or_compute("k", &policy, async { Ok::<_, Error>(1) });
    let (computed, ()) = tokio::join!(compute, async {
        hosts[1].relay.until_holding().await;
        for host in &hosts {
            assert!(host.direct.delete("k").await.unwrap());
        }
        hosts[1].relay.set(Mode::Pass);
    });
    assert_eq!((computed.unwrap(), hosts[1].holds("k").await), (1, None));
}

#[tokio::test]
async fn a_dropped_or_lost_increment_reports_both_replicas() {
    let ((hosts, builder), failures) = (pair().await, Failures::default());
    let cache = builder.on_failed_write(failures.callback()).build().await.unwrap();
    hosts[0].relay.set(Mode::Hold("ma k"));
    let (result, ()) = tokio::join!(cache.increment("k", 1, HOUR), async {
        hosts[0].relay.until_holding().await;
        hosts[0].relay.set(Mode::Cut);
    });
    assert!(result.is_err() && failures.take().len() == 2);
    hosts[0].relay.set(Mode::Hold("ma k"));
    tokio::select! {
        result = cache.increment("k", 1, HOUR) => panic!("{result:?}"),
        () = hosts[0].relay.until_holding() => {}
    }
    assert_eq!(failures.take().len(), 2);
}

#[tokio::test]
async fn the_second_replica_decides_when_the_first_is_down() {
    let (hosts, builder) = pair().await;
    let cache = builder.breaker(1, HOUR).build().await.unwrap();
    hosts[0].cut(&cache).await;
    crate::calls::check_counters_and_updates(&cache).await;
    assert_eq!(hosts[1].holds("count").await, Some(160));
}
