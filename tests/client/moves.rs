//! Ramps, migrations and shadows.

use std::time::Duration;

use corecache::client::{Ketama, KeyHash};
use futures_util::future::join_all;

use crate::relay::Mode;
use crate::rig::{HOUR, Host, builder, eventually, hits, numbered, server, ttl_of};

#[tokio::test]
async fn a_migration_moves_items_with_their_ttl_and_deletes_in_both_pools() {
    let (old, new) = (Host::start().await, Host::start().await);
    old.direct.warm(numbered(100), HOUR).await.unwrap();
    let builder =
        builder([new.node()]).migrate_from([old.node()], |it| Ketama::new(it, KeyHash::Md5));
    let cache = builder.build().await.unwrap();
    assert!(cache.delete("key99").await.unwrap() && old.holds("key99").await.is_none());
    assert_eq!(cache.increment("key98", 0, HOUR).await.unwrap(), 98);
    assert_eq!((hits(&cache, 100).await, hits(&new.direct, 100).await), (99, 99));
    assert!((3500..=3600).contains(&ttl_of(&new.server, "key7")));
    assert_eq!(cache.stats().iter().map(|it| it.is_previous).collect::<Vec<_>>(), [false, true]);
}

#[tokio::test]
async fn a_slow_new_node_gets_no_further_than_its_first_steps() {
    let (old, new) = (Host::start().await, Host::start().await);
    let cache = builder([old.node()]).ramp_up(Duration::from_secs(10)).build().await.unwrap();
    cache.warm(numbered(3000), HOUR).await.unwrap();
    new.relay.set(Mode::Delay(Duration::from_millis(100)));
    cache.set_nodes([old.node(), new.node()]).unwrap();
    let mut highest = 0.0;
    eventually("its share has fallen, or stayed down", async || {
        assert_eq!(hits(&cache, 3000).await, 3000);
        let stats = &cache.stats()[1];
        highest = stats.read_share.max(highest);
        stats.read_share < highest || stats.read_share == 0.1 && stats.hits > 1000
    })
    .await;
}

#[tokio::test]
async fn a_write_from_before_a_change_is_not_undone_by_a_copy() {
    let (old, new) = (Host::start().await, Host::start().await);
    let cache = builder([old.node()]).warm_new_nodes_for(HOUR).build().await.unwrap();
    cache.warm((0..50).map(|it| (format!("k{it}"), 1)), HOUR).await.unwrap();
    // It has connections of its own, so its reads pass the writes that are held.
    let reader = cache.fork(&tokio::runtime::Handle::current());
    let read = async || reader.get_many::<u64>((0..50).map(|it| format!("k{it}"))).await;
    old.relay.set(Mode::Hold("ms "));
    let writes = join_all((0..50).map(|it| cache.set(format!("k{it}"), &2, HOUR)));
    let (writes, ()) = tokio::join!(writes, async {
        old.relay.until_holding().await;
        cache.set_nodes([old.node(), new.node()]).unwrap();
        assert!(read().await.iter().all(|it| matches!(it, Ok(Some(1)))));
        old.relay.set(Mode::Pass);
    });
    assert!(writes.iter().all(Result::is_ok));
    assert!(read().await.iter().all(|it| matches!(it, Ok(Some(2)))));
    assert!(new.server.connect().stat("curr_items") > 0);
}

#[tokio::test]
async fn a_shadow_sees_the_same_calls_under_other_keys() {
    let (real, shadow) = (server(""), server(""));
    let cache = builder([real.address]).shadow([shadow.address], 1.0).build().await.unwrap();
    cache.warm(numbered(50), HOUR).await.unwrap();
    cache.delete("key0").await.unwrap();
    eventually("it has them", async || {
        shadow.connect().stat("delete_hits") == 1 && shadow.connect().stat("curr_items") == 49
    })
    .await;
    assert_eq!(hits(&cache, 60).await, 49);
    eventually("it has answered", async || cache.shadow_stats().unwrap().reads == 60).await;
    let stats = cache.shadow_stats().unwrap();
    assert_eq!(
        (stats.hits, stats.shadow_hits, stats.failures, shadow.connect().get("key1")),
        (49, 49, 0, None)
    );
}
