//! The circuit breaker, the gutter, and the reports of failed writes.

use std::time::Duration;

use corecache::client::{Error, ErrorKind, Key, Lifetime, Policy};

use crate::relay::Mode;
use crate::rig::{
    Failures, HOUR, Host, builder, eventually, hits, in_order, numbered, server, ttl_of,
};

#[tokio::test]
async fn a_killed_node_costs_only_its_own_keys() {
    let mut servers = [(); 3].map(|()| server(""));
    let cache = builder(servers.iter().map(|it| it.address)).build().await.unwrap();
    cache.warm(numbered(300), HOUR).await.unwrap();
    let lost = servers[1].connect().stat("curr_items");
    servers[1].process.signal(libc::SIGKILL);
    servers[1].process.wait();
    assert_eq!(hits(&cache, 300).await, 300 - lost);
    assert_eq!(
        cache.stats().iter().map(|it| it.is_available).collect::<Vec<_>>(),
        [true, false, true]
    );
}

#[tokio::test]
async fn an_open_breaker_sends_nothing() {
    let host = Host::start().await;
    host.relay.set(Mode::Hold(""));
    let builder = builder([host.node()]).timeout(Duration::from_millis(20));
    let cache = builder.breaker(2, HOUR).build().await.unwrap();
    for kind in [ErrorKind::TimedOut, ErrorKind::TimedOut, ErrorKind::Unavailable] {
        assert_eq!(cache.get::<u8>("k").await.unwrap_err().kind(), kind);
    }
    host.relay.set(Mode::Pass);
    assert_eq!(hits(&cache, 100).await, 0);
    let stats = &cache.stats()[0];
    assert_eq!((stats.requests, stats.timeouts, stats.rejections), (2, 2, 101));
}

#[tokio::test]
async fn one_request_probes_a_node_that_was_down() {
    let host = Host::start().await;
    host.direct.warm(numbered(100), HOUR).await.unwrap();
    let cache = builder([host.node()]).breaker(1, Duration::ZERO).build().await.unwrap();
    host.cut(&cache).await;
    host.relay.set(Mode::Pass);
    let before = cache.stats().remove(0);
    assert_eq!(hits(&cache, 100).await, 1);
    let after = cache.stats().remove(0);
    assert_eq!((after.requests - before.requests, after.rejections - before.rejections), (1, 99));
    assert_eq!(hits(&cache, 100).await, 100);
}

#[tokio::test]
async fn the_gutter_stands_in_with_short_lifetimes() {
    let (host, gutter, failures) = (Host::start().await, server(""), Failures::default());
    let builder = builder([host.node()]).gutter([gutter.address], Duration::from_secs(100));
    let builder = builder.breaker(1, Duration::ZERO).on_failed_write(failures.callback());
    let cache = builder.build().await.unwrap();
    let key = Key::new("set").routed_by("somewhere");
    cache.set(&key, &1, HOUR).await.unwrap();
    assert_eq!(cache.stats()[1].requests, 0);

    host.cut(&cache).await;
    assert_eq!(cache.get::<u64>(&key).await.unwrap(), None);
    cache.set(&key, &2, Lifetime::FOREVER).await.unwrap();
    assert!(cache.touch(&key, HOUR).await.unwrap() && cache.add("add", &2, HOUR).await.unwrap());
    cache.increment("count", 2, HOUR).await.unwrap();
    cache.update("update", HOUR, |_| Some(2)).await.unwrap();
    let policy = Policy::new(HOUR).refresh_early(HOUR / 2).serve_stale(HOUR);
    for value in [2, 3] {
        let computed = cache.get_or_compute("compute", &policy, async { Ok::<_, Error>(value) });
        assert_eq!(computed.await.unwrap(), 2);
    }
    let keys = ["set", "add", "count", "update", "compute"];
    for key in keys {
        assert_eq!(cache.get(key).await.unwrap(), Some(2));
        assert!((50..=100).contains(&ttl_of(&gutter, key)), "{key}");
    }
    assert!(cache.delete(&key).await.unwrap());

    let reports = failures.take();
    let reported: Vec<_> =
        reports.iter().map(|it| str::from_utf8(it.key.as_bytes()).unwrap()).collect();
    assert_eq!(reported, ["set", "set", "add", "count", "update", "compute", "set"]);
    assert!(reports[0].key == key && reports.iter().all(|it| it.node == host.node().address()));

    cache.set(&key, &3, Duration::from_secs(60)).await.unwrap();
    assert!(cache.touch(&key, HOUR).await.unwrap() && ttl_of(&gutter, "set") <= 60);
    assert!(cache.repair(&reports[0]).await.is_err());
    failures.take();

    // What the callback is for: the node is back, with a value that was replaced meanwhile.
    host.relay.set(Mode::Pass);
    assert_eq!(cache.get(&key).await.unwrap(), Some(1));
    cache.repair(&reports[0]).await.unwrap();
    assert!(host.holds("set").await.is_none() && failures.take().is_empty());
    assert!(gutter.connect().get("set").is_some());
}

#[tokio::test]
async fn calls_that_are_dropped_early_still_open_the_breaker() {
    let host = Host::start().await;
    host.relay.set(Mode::Hold(""));
    let builder = builder([host.node()]).timeout(Duration::from_millis(50));
    let cache = builder.breaker(1, HOUR).build().await.unwrap();
    tokio::select! {
        biased;
        found = cache.get::<u8>("k") => panic!("{found:?}"),
        () = async {} => {}
    }
    eventually("it opens", async || !cache.stats()[0].is_available).await;
}

#[tokio::test]
async fn a_dropped_write_is_reported() {
    let (host, failures) = (Host::start().await, Failures::default());
    let cache = builder([host.node()]).on_failed_write(failures.callback()).build().await.unwrap();
    host.relay.set(Mode::Hold("md k"));
    tokio::select! {
        result = cache.delete("k") => panic!("{result:?}"),
        () = host.relay.until_holding() => {}
    }
    let kinds: Vec<_> = failures.take().iter().map(|it| it.error.kind()).collect();
    assert_eq!(kinds, [ErrorKind::Cancelled]);
}

#[tokio::test]
async fn an_increment_that_may_have_counted_is_not_repeated_elsewhere() {
    let hosts = [Host::start().await, Host::start().await, Host::start().await];
    let builder = builder([hosts[0].node(), hosts[1].node()]).placement(in_order).replicas(2);
    let cache = builder.gutter([hosts[2].node()], HOUR).build().await.unwrap();
    hosts[0].relay.set(Mode::Hold("ma k"));
    let (result, ()) = tokio::join!(cache.increment("k", 1, HOUR), async {
        hosts[0].relay.until_holding().await;
        hosts[0].relay.set(Mode::Cut);
    });
    assert_eq!(result.unwrap_err().kind(), ErrorKind::Unavailable);
    assert_eq!((hosts[1].holds("k").await, hosts[2].holds("k").await), (None, None));
}
