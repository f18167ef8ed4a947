//! The blocking wrapper.

use std::thread;

use corecache::client::{Error, Lifetime, Policy};

use crate::rig::{HOUR, builder, numbered, server};

#[test]
fn threads_share_a_client() {
    let servers = [server(""), server("")];
    let cache = builder([servers[0].address]).build_blocking().unwrap();
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| (0..100).for_each(|_| _ = cache.increment("n", 2, HOUR).unwrap()));
        }
    });
    assert_eq!(cache.decrement("n", 1, HOUR).unwrap(), 799);
    assert_eq!(cache.update("n", HOUR, |n: Option<u64>| Some(n? + 2)).unwrap(), Some(801));
    assert!(!cache.add("n", &0, HOUR).unwrap() && cache.touch("n", HOUR).unwrap());
    assert!(cache.invalidate("n", &Policy::new(HOUR)).unwrap() && !cache.delete("n").unwrap());

    cache.set_nodes([servers[1].address]).unwrap();
    assert_eq!(cache.warm(numbered(3), HOUR).unwrap(), 3);
    cache.set("key1", &1, Lifetime::FOREVER.with_tag("odd")).unwrap();
    cache.flush_tag("odd").and_then(|()| cache.flush_prefix("key0")).unwrap();
    let found = cache.get_many(["key0", "key1", "key2"]).into_iter().map(Result::unwrap);
    assert_eq!(found.collect::<Vec<_>>(), [None, None, Some(2)]);
    assert_eq!(cache.stats()[0].address, servers[1].address.to_string());
}

#[tokio::test]
async fn it_can_be_nested_and_used_on_another_runtime() {
    let server = server("");
    let cache = builder([server.address]).build_blocking().unwrap();
    let inner = || cache.get_or_compute("inner", &Policy::new(HOUR), || Ok::<_, Error>(20));
    let outer = cache.get_or_compute("outer", &Policy::new(HOUR), || inner().map(|it| it + 1));
    assert_eq!((outer.unwrap(), cache.get("inner").unwrap()), (21, Some(20)));
    // Far more calls than tokio lets a task make before it must yield.
    assert!(cache.get_many::<u8>(vec!["inner"; 2000]).iter().all(Result::is_ok));
}
