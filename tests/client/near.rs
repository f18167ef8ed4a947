//! The near cache.

use std::time::Duration;

use corecache::client::{Builder, Client, ErrorKind, Lifetime, NearCache, Policy};
use futures_util::future::join_all;

use crate::relay::Mode;
use crate::rig::{HOUR, Host, builder, client, eventually, in_order, server};
use crate::support::memcached::memcached;

fn near(builder: Builder, staleness: Duration) -> Builder {
    builder.near_cache(NearCache::new(["k"]).staleness(staleness))
}

async fn get(cache: &Client, key: &str) -> Option<u64> {
    cache.get(key).await.unwrap()
}

/// Returns once a copy has answered.
async fn copy(cache: &Client, key: &str, value: u64) {
    eventually("there is a copy", async || {
        let hits = cache.near_stats().unwrap().hits;
        get(cache, key).await == Some(value) && cache.near_stats().unwrap().hits > hits
    })
    .await;
}

fn reads(host: &Host) -> u64 {
    host.server.connect().stat("cmd_get")
}

#[tokio::test]
async fn a_flush_of_one_prefix_drops_its_copies_among_those_of_several() {
    let host = Host::start().await;
    host.direct.warm([("a1", 1), ("b1", 2), ("b2", 3)], HOUR).await.unwrap();
    let options = NearCache::new(["a", "b"]).staleness(HOUR);
    let cache = builder([host.node()]).near_cache(options).build().await.unwrap();
    for (key, value) in [("a1", 1), ("b1", 2), ("b2", 3)] {
        copy(&cache, key, value).await;
    }
    host.server.connect().check("flush_prefix b\r\n", "OK\r\n");
    eventually("it is gone", async || get(&cache, "b1").await.is_none()).await;
    assert_eq!([get(&cache, "b2").await, get(&cache, "a1").await], [None, Some(1)]);
    host.direct.set("a1", &4, HOUR).await.unwrap();
    copy(&cache, "a1", 4).await;
}

#[tokio::test]
async fn concurrent_misses_share_a_fetch_and_later_reads_need_none() {
    let host = Host::start().await;
    host.direct.warm([("k", 1), ("other", 2)], HOUR).await.unwrap();
    let cache = near(builder([host.node()]), HOUR).build().await.unwrap();
    assert_eq!(join_all((0..100).map(|_| get(&cache, "k"))).await, [Some(1); 100]);
    assert_eq!(join_all((0..100).map(|_| get(&cache, "k:none"))).await, [None; 100]);
    assert_eq!(reads(&host), 2);
    let found = cache.get_many::<u64>(["k", "other", "k:none", "k"]).await;
    assert_eq!(Vec::from_iter(found.into_iter().flatten()), [Some(1), Some(2), None, Some(1)]);
    assert_eq!(cache.near_stats().unwrap().hits, 2);
}

#[tokio::test]
async fn the_changes_of_others_arrive_long_before_the_bound() {
    let host = Host::start().await;
    let cache = near(builder([host.node()]), HOUR).build().await.unwrap();
    let (other, key) = (&host.direct, "k %\n");
    let stale = Policy::new(HOUR).serve_stale(HOUR);
    for step in 0..8 {
        other.set(key, &1, Lifetime::from(HOUR).with_tag("t")).await.unwrap();
        copy(&cache, key, 1).await;
        match step {
            0 => other.set(key, &2, HOUR).await,
            1 => other.increment(key, 1, HOUR).await.map(drop),
            2 => other.delete(key).await.map(drop),
            3 => other.touch(key, Duration::from_secs(1)).await.map(drop),
            4 => other.invalidate(key, &stale).await.map(drop),
            5 => other.flush_prefix("k").await,
            6 => other.flush_tag("t").await,
            _ => other.flush_all().await,
        }
        .unwrap();
        eventually("the copy is gone", async || get(&cache, key).await != Some(1)).await;
    }
}

#[tokio::test]
async fn a_client_reads_its_own_writes_while_the_feed_is_held_up() {
    let host = Host::start().await;
    host.relay.set(Mode::Hold("changes"));
    let cache = near(builder([host.node()]), HOUR).build().await.unwrap();
    let fork = cache.fork(&tokio::runtime::Handle::current());
    for step in 0..5 {
        cache.set("k", &1, HOUR).await.unwrap();
        copy(&cache, "k", 1).await;
        let expected = match step {
            0 => fork.set("k", &2, HOUR).await.map(|()| Some(2)),
            1 => fork.increment("k", 2, HOUR).await.map(Some),
            2 => fork.update("k", HOUR, |_| Some(4)).await,
            3 => fork.delete("k").await.map(|_| None),
            _ => fork.flush_all().await.map(|()| None),
        };
        assert_eq!(get(&cache, "k").await, expected.unwrap(), "step {step}");
    }
}

#[tokio::test]
async fn no_copy_outlasts_a_silent_feed_or_its_item() {
    let (host, staleness) = (Host::start().await, Duration::from_millis(500));
    let cache = near(builder([host.node()]), staleness).build().await.unwrap();
    host.direct.set("k", &1, HOUR).await.unwrap();
    copy(&cache, "k", 1).await;
    host.relay.set(Mode::Hold("changes"));
    host.relay.until_holding().await;
    host.direct.set("k", &2, HOUR).await.unwrap();
    tokio::time::sleep(staleness).await;
    assert_eq!((get(&cache, "k").await, cache.near_stats().unwrap().nodes_heard), (Some(2), 0));
    host.relay.set(Mode::Pass);
    copy(&cache, "k", 2).await;

    host.direct.set("k:brief", &3, Duration::from_secs(3)).await.unwrap();
    get(&cache, "k:brief").await;
    eventually("it expires", async || host.holds("k:brief").await.is_none()).await;
    assert_eq!(get(&cache, "k:brief").await, None);
}

#[tokio::test]
async fn a_restart_and_a_change_of_the_pool_drop_the_copies() {
    let (host, second, third) = (Host::start().await, server(""), server(""));
    for (node, value) in [(&host.server, 1), (&second, 2), (&third, 3)] {
        client(node.address).await.set("k", &value, HOUR).await.unwrap();
    }
    let cache = near(builder([host.node()]).placement(in_order), HOUR).build().await.unwrap();
    copy(&cache, "k", 1).await;
    host.relay.lead_to(second.address);
    host.cut(&cache).await;
    host.relay.set(Mode::Pass);
    eventually("it is read from again", async || cache.get::<u64>("other").await.is_ok()).await;
    copy(&cache, "k", 2).await;
    cache.set_nodes([third.address.into(), host.node()]).unwrap();
    assert_eq!(get(&cache, "k").await, Some(3));
    copy(&cache, "k", 3).await;
}

#[tokio::test]
async fn a_hot_key_is_fetched_again_after_a_change_and_as_it_ages() {
    let host = Host::start().await;
    host.direct.warm([("k", 1), ("k:cold", 1)], HOUR).await.unwrap();
    let cache = near(builder([host.node()]), HOUR).build().await.unwrap();
    for key in ["k:cold", "k", "k", "k"] {
        get(&cache, key).await;
    }
    for key in ["k:cold", "k"] {
        host.direct.set(key, &2, HOUR).await.unwrap();
    }
    let stats = || cache.near_stats().unwrap();
    eventually("it is refreshed", async || (stats().fetches, stats().items) == (3, 1)).await;
    let before = reads(&host);
    eventually("its node sees a read", async || {
        assert_eq!(get(&cache, "k").await, Some(2));
        reads(&host) > before
    })
    .await;
    assert_eq!(stats().misses, 2);
}

#[tokio::test]
async fn a_replica_serves_while_the_first_owner_is_down() {
    let hosts = [Host::start().await, Host::start().await];
    let pool = builder(hosts.iter().map(Host::node)).placement(in_order).replicas(2);
    let cache = near(pool.repair_missed_writes(1 << 20), HOUR).build().await.unwrap();
    cache.set("k", &1, HOUR).await.unwrap();
    copy(&cache, "k", 1).await;
    hosts[0].relay.set(Mode::Cut);
    cache.set("k", &2, HOUR).await.unwrap();
    assert_eq!(get(&cache, "k").await, Some(2));
    hosts[0].relay.set(Mode::Pass);
    eventually("it is repaired", async || {
        assert_ne!(get(&cache, "k").await, Some(1));
        hosts[0].holds("k").await.is_none()
    })
    .await;
}

async fn needs_a_plain_bound(address: std::net::SocketAddr, cause: &str) {
    let error = near(builder([address]), HOUR).build().await.unwrap_err();
    assert!(error.kind() == ErrorKind::Refused && error.to_string().contains(cause), "{error}");
    let staleness = Duration::from_millis(400);
    let timed = NearCache::new(["k"]).staleness(staleness).without_feed();
    let cache = builder([address]).near_cache(timed).build().await.unwrap();
    cache.set("k", &1, HOUR).await.unwrap();
    copy(&cache, "k", 1).await;
    client(address).await.set("k", &2, HOUR).await.unwrap();
    tokio::time::sleep(staleness).await;
    assert_eq!(get(&cache, "k").await, Some(2));
}

#[tokio::test]
async fn a_server_that_keeps_its_feed_to_itself_needs_a_plain_bound() {
    needs_a_plain_bound(server("-W").address, "not allowed").await;
}

#[tokio::test]
#[ignore = "needs MEMCACHED"]
async fn memcached_needs_a_plain_bound() {
    needs_a_plain_bound(memcached("").address, "no change feed").await;
}

#[tokio::test]
async fn bad_settings_are_named() {
    let cases = [
        (NearCache::new([""; 0]), "1 to 16 prefixes"),
        (NearCache::new(["k".repeat(154)]), "153 bytes"),
        (NearCache::new(["k"]).max_bytes(100), "64 KiB"),
        (NearCache::new(["k"]).staleness(Duration::ZERO), "100 ms"),
    ];
    for (settings, cause) in cases {
        let error = builder(["127.0.0.1:1"]).near_cache(settings).build().await.unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
}
