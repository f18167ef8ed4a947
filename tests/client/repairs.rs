//! The log of missed writes.

use std::time::Duration;

use corecache::client::{Builder, Client};
use tokio::runtime::Handle;

use crate::relay::Mode;
use crate::rig::{HOUR, Host, builder, eventually, hits, in_order, numbered};

fn replicated(hosts: &[Host; 2]) -> Builder {
    let builder = builder(hosts.iter().map(Host::node)).placement(in_order).replicas(2);
    builder.breaker(1, Duration::ZERO).repair_missed_writes(1 << 20)
}

async fn repaired(cache: &Client) {
    eventually("it is repaired", async || cache.stats().iter().all(|it| it.missed_writes == 0))
        .await;
}

#[tokio::test]
async fn a_node_is_not_read_from_until_it_is_repaired_also_by_a_fork() {
    let hosts = [Host::start().await, Host::start().await];
    let cache = replicated(&hosts).build().await.unwrap();
    let fork = cache.fork(&Handle::current());
    cache.warm(numbered(3), HOUR).await.unwrap();
    hosts[0].cut(&cache).await;
    cache.set("key0", &7, HOUR).await.unwrap();
    cache.delete("key1").await.unwrap();
    assert_eq!(fork.stats()[0].missed_writes.min(1), 1);
    hosts[0].relay.set(Mode::Hold("md key"));
    hosts[0].relay.until_holding().await;
    for _ in 0..300 {
        assert_eq!(
            [fork.get("key0").await.unwrap(), fork.get("key1").await.unwrap()],
            [Some(7), None]
        );
    }
    hosts[0].relay.set(Mode::Pass);
    repaired(&cache).await;
    assert_eq!(
        [hosts[0].holds("key0").await, hosts[0].holds("key1").await, hosts[0].holds("key2").await],
        [None, None, Some(2)]
    );
}

#[tokio::test]
async fn a_write_that_lands_late_does_not_undo_the_repair() {
    let hosts = [Host::start().await, Host::start().await];
    let cache = replicated(&hosts).timeout(Duration::from_secs(2)).build().await.unwrap();
    eventually("both have it", async || {
        cache.set("k", &0, HOUR).await.is_ok() && hosts[0].holds("k").await.is_some()
    })
    .await;
    repaired(&cache).await;
    hosts[0].relay.set(Mode::Hold("ms k"));
    cache.set("k", &1, HOUR).await.unwrap();
    // The node answers new connections at once, while the write still lies in the old one.
    tokio::time::sleep(Duration::from_millis(200)).await;
    hosts[0].relay.set(Mode::Pass);
    repaired(&cache).await;
    tokio::time::sleep(Duration::from_millis(100)).await;
    assert_eq!(hosts[0].holds("k").await, None);
}

#[tokio::test]
async fn a_full_log_flushes_the_node() {
    let hosts = [Host::start().await, Host::start().await];
    let cache = replicated(&hosts).repair_missed_writes(500).build().await.unwrap();
    cache.warm(numbered(100), HOUR).await.unwrap();
    hosts[0].cut(&cache).await;
    for (key, _) in numbered(20) {
        cache.delete(key).await.unwrap();
    }
    hosts[0].relay.set(Mode::Pass);
    repaired(&cache).await;
    assert_eq!(hits(&hosts[0].direct, 100).await, 0);
}
