//! The same calls against the real memcached.

use corecache::client::{ErrorKind, Lifetime};

use crate::rig::{HOUR, builder, client, hits, numbered, server};
use crate::support::memcached::{memcached, users_file};
use crate::{calls, compute};

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs MEMCACHED, the path of a memcached binary"]
async fn every_call_works_or_says_why_not() {
    let memcached = memcached("");
    let cache = client(memcached.address).await;
    calls::check_items(&cache).await;
    calls::check_keys(&cache).await;
    calls::check_counters_and_updates(&cache).await;
    compute::check_one_load(&[memcached.address], 1).await;
    compute::check_early_refresh(&cache).await;
    compute::check_serving_stale(&cache).await;
    compute::check_a_change_during_the_load(&cache).await;

    let tagged = cache.set("k", &1, Lifetime::FOREVER.with_tag("t")).await.unwrap_err();
    let flush = cache.flush_tag("t").await.unwrap_err();
    assert_eq!([tagged.kind(), flush.kind()], [ErrorKind::Refused; 2]);
    assert_eq!(cache.get("count").await.unwrap(), Some(160));
}

#[tokio::test]
#[ignore = "needs MEMCACHED, the path of a memcached binary"]
async fn corecache_joins_a_pool_of_memcached_and_is_warmed_from_it() {
    let users = users_file("web:secret\n");
    let flags = format!("-Y {}", users.path().display());
    let (old, new) = (memcached(&flags), server(&flags));
    let builder = builder([old.address]).login("web", "secret").warm_new_nodes_for(HOUR);
    let cache = builder.build().await.unwrap();
    let spaced = numbered(100).map(|(key, number)| (format!("a {key}"), number));
    cache.warm(numbered(100).chain(spaced.clone()), HOUR).await.unwrap();
    cache.set_nodes([old.address, new.address]).unwrap();
    for _ in 0..2 {
        assert_eq!(hits(&cache, 100).await, 100);
        for (key, number) in spaced.clone() {
            assert_eq!(cache.get(key).await.unwrap(), Some(number));
        }
    }
    let stats = &cache.stats()[1];
    assert!(stats.hits > 40 && stats.hits * 2 == stats.misses, "{stats:?}");
}
