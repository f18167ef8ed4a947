//! Warming a node that has just joined.

use std::time::{Duration, Instant};

use corecache::client::{Client, Error, Lifetime, Policy};
use tokio::task::JoinSet;

use crate::relay::Mode;
use crate::rig::{
    Failures, HOUR, Host, builder, eventually, hits, in_order, numbered, server, ttl_of,
};

/// Every key has just moved from the first host to the second.
async fn after_a_move([old, new]: &[Host; 2]) -> Client {
    let builder = builder([old.node()]).placement(in_order).warm_new_nodes_for(HOUR);
    let cache = builder.build().await.unwrap();
    cache.set_nodes([new.node(), old.node()]).unwrap();
    cache
}

#[tokio::test]
async fn a_fifth_node_costs_no_hits() {
    let servers = [(); 5].map(|()| server(""));
    let nodes = servers.each_ref().map(|server| server.address);
    for replicas in [1, 2] {
        let start = async |period| {
            let builder = builder(nodes[..4].to_vec()).replicas(replicas);
            builder.warm_new_nodes_for(period).build().await.unwrap()
        };
        let (cold, warm) = (start(Duration::ZERO).await, start(HOUR).await);
        warm.warm(numbered(1000), HOUR).await.unwrap();
        cold.set_nodes(nodes).and_then(|()| warm.set_nodes(nodes)).unwrap();
        assert!((600..990).contains(&hits(&cold, 1000).await));
        assert_eq!(hits(&warm, 1000).await, 1000);
        if replicas == 1 {
            assert_eq!(hits(&cold, 1000).await, 1000, "they were copied, not only read");
        }
        assert!(servers[4].connect().stat("curr_items") > 20);
        warm.flush_prefix("key").await.unwrap();
    }
}

#[tokio::test]
async fn every_call_sees_the_previous_owner() {
    let hosts = [Host::start().await, Host::start().await];
    let ([old, new], cache) = (&hosts, after_a_move(&hosts).await);
    let keys = ["get", "add", "count", "update", "compute", "touch", "set", "delete"];
    old.direct.warm(keys.map(|key| (key, 5)), HOUR).await.unwrap();
    assert_eq!(cache.get("get").await.unwrap(), Some(5));
    assert!((3500..=3600).contains(&ttl_of(&new.server, "get")));
    assert!(!cache.add("add", &0, HOUR).await.unwrap());
    assert_eq!(cache.increment("count", 1, HOUR).await.unwrap(), 6);
    assert_eq!(
        cache.update("update", HOUR, |it: Option<u8>| Some(it? + 1)).await.unwrap(),
        Some(6)
    );
    let (policy, load) = (Policy::new(HOUR), async { Ok::<_, Error>(0) });
    assert_eq!(cache.get_or_compute("compute", &policy, load).await.unwrap(), 5);
    assert!(cache.touch("touch", HOUR).await.unwrap());
    assert_eq!(cache.get("touch").await.unwrap(), Some(5));
    cache.set("set", &6, HOUR).await.unwrap();
    assert!(cache.delete("delete").await.unwrap());
    assert_eq!(cache.get::<u8>("delete").await.unwrap(), None);
    let mut admin = old.server.connect();
    eventually("nothing stays behind", async || admin.stat("curr_items") == 0).await;
}

#[tokio::test]
async fn a_delete_at_any_step_of_a_copy_is_not_undone() {
    let hosts = [Host::start().await, Host::start().await];
    let (reader, writer) = (after_a_move(&hosts).await, after_a_move(&hosts).await);
    for (host, step) in [(0, "me k"), (1, " N3"), (0, " u\r\n"), (1, "ms k")] {
        hosts[0].direct.set("k", &1, HOUR).await.unwrap();
        hosts[host].relay.set(Mode::Hold(step));
        let (read, ()) = tokio::join!(reader.get::<u8>("k"), async {
            hosts[host].relay.until_holding().await;
            writer.delete("k").await.unwrap();
            hosts[host].relay.set(Mode::Pass);
        });
        read.unwrap();
        assert_eq!(reader.get::<u8>("k").await.unwrap(), None, "at {step:?}");
        assert!(writer.add("k", &2, HOUR).await.unwrap(), "a placeholder stayed at {step:?}");
        writer.delete("k").await.unwrap();
    }
}

#[tokio::test]
async fn a_copy_during_a_slow_delete_or_flush_does_not_outlive_it() {
    let hosts = [Host::start().await, Host::start().await];
    let (reader, writer) = (after_a_move(&hosts).await, after_a_move(&hosts).await);
    for command in ["md k", "flush_prefix"] {
        hosts[0].direct.set("k", &1, HOUR).await.unwrap();
        hosts[0].relay.set(Mode::Hold(command));
        let remove = async {
            match command {
                "md k" => writer.delete("k").await.map(drop),
                _ => writer.flush_prefix("k").await,
            }
        };
        let (removed, ()) = tokio::join!(remove, async {
            hosts[0].relay.until_holding().await;
            assert_eq!(reader.get("k").await.unwrap(), Some(1));
            hosts[0].relay.set(Mode::Pass);
        });
        assert_eq!((removed.unwrap(), hosts[1].holds("k").await), ((), None), "{command}");
        // The reader's own delete of the original may still be under way, on this connection.
        reader.delete("k").await.unwrap();
    }
}

#[tokio::test]
async fn a_client_whose_period_is_over_still_deletes_for_the_others() {
    let ([old, new], period) = ([Host::start().await, Host::start().await], Duration::from_secs(1));
    old.direct.set("k", &1, Lifetime::FOREVER.with_tag("unmovable")).await.unwrap();
    let builder = builder([old.node()]).placement(in_order).warm_new_nodes_for(period);
    let (cache, started) = (builder.build().await.unwrap(), Instant::now());
    cache.set_nodes([new.node(), old.node()]).unwrap();
    eventually("the period ends", async || cache.get::<u8>("k").await.unwrap().is_none()).await;
    cache.delete("k").await.unwrap();
    // On a machine that stalled, the second period is over too.
    assert!(old.holds("k").await.is_none() || started.elapsed() >= period * 2);
}

#[tokio::test]
async fn a_second_change_does_not_end_the_first_handover() {
    let (hosts, third) = ([Host::start().await, Host::start().await], server(""));
    let cache = after_a_move(&hosts).await;
    cache.set_nodes([hosts[1].node(), hosts[0].node(), third.address.into()]).unwrap();
    hosts[0].direct.warm(numbered(2), HOUR).await.unwrap();
    cache.delete("key0").await.unwrap();
    assert_eq!((hosts[0].holds("key0").await, cache.get("key1").await.unwrap()), (None, Some(1)));
}

#[tokio::test]
async fn a_delete_that_the_previous_owner_missed_is_reported_and_repaired() {
    let ([old, new], failures) = ([Host::start().await, Host::start().await], Failures::default());
    let builder = builder([old.node()]).placement(in_order).warm_new_nodes_for(HOUR);
    let builder = builder.breaker(u32::MAX, HOUR).on_failed_write(failures.callback());
    let cache = builder.build().await.unwrap();
    cache.set_nodes([new.node(), old.node()]).unwrap();
    old.direct.set("k", &1, HOUR).await.unwrap();
    old.relay.set(Mode::Hold("md k"));
    tokio::select! {
        result = cache.delete("k") => panic!("{result:?}"),
        () = old.relay.until_holding() => old.relay.set(Mode::Cut),
    }
    let reports = failures.take();
    assert!(reports.iter().map(|it| &it.node).eq([old.node().address(), new.node().address()]));

    eventually("it has failed", async || cache.stats()[1].errors > 0).await;
    old.relay.set(Mode::Pass);
    assert_eq!((cache.get("k").await.unwrap(), new.holds("k").await), (Some(1), Some(1)));
    cache.repair(&reports[0]).await.unwrap();
    assert_eq!(cache.get::<u8>("k").await.unwrap(), None);
}

#[tokio::test]
async fn a_tagged_item_is_served_but_not_copied() {
    let hosts = [Host::start().await, Host::start().await];
    let cache = after_a_move(&hosts).await;
    hosts[0].direct.set("a key", &1, Lifetime::FOREVER.with_tag("t")).await.unwrap();
    assert_eq!((cache.get("a key").await.unwrap(), hosts[1].holds("a key").await), (Some(1), None));
    cache.flush_tag("t").await.unwrap();
    assert_eq!(cache.get::<u8>("a key").await.unwrap(), None);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn counters_lose_no_step_when_many_take_them_over_at_once() {
    let hosts = [Host::start().await, Host::start().await];
    hosts[0].direct.warm(numbered(100).map(|(key, _)| (key, 1000)), HOUR).await.unwrap();
    let mut counters = JoinSet::new();
    for _ in 0..6 {
        let cache = after_a_move(&hosts).await;
        counters.spawn(async move {
            for (key, _) in numbered(100) {
                cache.increment(key, 1, HOUR).await.unwrap();
            }
        });
    }
    counters.join_all().await;
    for (key, _) in numbered(100) {
        assert_eq!(hosts[1].holds(&key).await, Some(1006), "{key}");
    }
}
