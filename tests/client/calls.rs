//! Each call on a healthy pool. The `check_` functions also run against memcached.

use std::collections::BTreeMap;
use std::time::Duration;

use corecache::client::{Client, ErrorKind, Key, Lifetime, Node, Placement, Raw, Tls};
use serde::{Deserialize, Serialize};

use crate::rig::{HOUR, builder, client, hits, numbered, server, ttl_of};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Profile {
    name: String,
    scores: BTreeMap<u32, f64>,
}

pub async fn check_items(cache: &Client) {
    let profile = Profile { name: "Zoë\r\nEN\r\n".into(), scores: [(1, 0.1 + 0.2)].into() };
    assert_eq!(cache.get::<Profile>("k").await.unwrap(), None);
    assert!(!cache.touch("k", HOUR).await.unwrap());
    assert!(cache.add("k", &profile, HOUR).await.unwrap());
    assert!(!cache.add("k", "other", HOUR).await.unwrap());
    assert_eq!(cache.get("k").await.unwrap(), Some(profile));
    assert_eq!(cache.get::<u32>("k").await.unwrap_err().kind(), ErrorKind::Decode);
    assert!(cache.touch("k", Lifetime::FOREVER).await.unwrap());
    assert!(cache.delete("k").await.unwrap());
    assert!(!cache.delete("k").await.unwrap());

    for raw in [Raw::default(), Raw { bytes: (0..=255).cycle().take(900_000).collect(), flags: !0 }]
    {
        cache.set("raw", &raw, HOUR).await.unwrap();
        assert!(cache.get("raw").await.unwrap() == Some(raw));
    }
    let foreign = cache.get::<String>("raw").await.unwrap_err();
    assert!(foreign.to_string().contains("its flags are 4294967295"), "{foreign}");
    let huge = Raw { bytes: vec![0; 2 << 20], flags: 0 };
    for key in ["present", "needs base64"] {
        cache.set(key, &1, HOUR).await.unwrap();
        assert!(!cache.add(key, &Raw { bytes: vec![0; 900_000], flags: 1 }, HOUR).await.unwrap());
        assert_eq!(cache.add(key, &huge, HOUR).await.unwrap_err().kind(), ErrorKind::Refused);
        assert_eq!(cache.get(key).await.unwrap(), Some(1), "an add that is too large deletes");
        cache.delete(key).await.unwrap();
    }
    let refusal = cache.set("raw", &huge, HOUR).await.unwrap_err();
    assert!(refusal.kind() == ErrorKind::Refused && refusal.to_string().contains("too large"));

    cache.set("gone", &1, Duration::ZERO).await.unwrap();
    assert_eq!(cache.get::<u32>("gone").await.unwrap(), None);
    for days in [30, 31, 1_000_000] {
        cache.set("far", &days, HOUR * 24 * days).await.unwrap();
        assert_eq!(cache.get("far").await.unwrap(), Some(days));
    }
}

pub async fn check_keys(cache: &Client) {
    let mut keys: Vec<Vec<u8>> =
        ["ключ", "a b", "a\r\nflush_all", "\0", "\t\x7f", "b", "YSBi"].map(|key| key.into()).into();
    for length in [184, 185, 186, 187, 249, 250, 251, 100_000] {
        for (filler, last) in [(b'k', b'1'), (b'k', b'2'), (b' ', b'1'), (0xff, b'1')] {
            keys.push([vec![filler; length - 1], vec![last]].concat());
        }
    }
    // A key that spells out another's stored form is still a key of its own.
    keys.push(Key::new([b'k'; 300]).as_bytes().into());
    keys.push([b'k'; 300].into());
    for (number, key) in keys.iter().enumerate() {
        assert!(cache.add(key, &number, HOUR).await.unwrap(), "key {number} is taken");
    }
    for (number, found) in cache.get_many(&keys).await.into_iter().enumerate() {
        assert_eq!(found.unwrap(), Some(number));
    }
    assert_eq!(cache.get::<u8>("").await.unwrap_err().kind(), ErrorKind::InvalidInput);
}

pub async fn check_counters_and_updates(cache: &Client) {
    assert_eq!(cache.decrement("down", 5, HOUR).await.unwrap(), 0);
    assert_eq!(cache.increment("down", 100, HOUR).await.unwrap(), 100);
    assert_eq!(cache.decrement("down", 91, HOUR).await.unwrap(), 9);
    assert_eq!(cache.get("down").await.unwrap(), Some(9));
    cache.set("text", "abc", HOUR).await.unwrap();
    assert_eq!(cache.increment("text", 1, HOUR).await.unwrap_err().kind(), ErrorKind::Refused);

    let mut writers = tokio::task::JoinSet::new();
    for writer in 0..8 {
        let cache = cache.clone();
        writers.spawn(async move {
            for step in 0..10 {
                let push = |list: Option<Vec<u32>>| {
                    Some([list.unwrap_or_default(), vec![writer * 10 + step]].concat())
                };
                cache.update("list", HOUR, push).await.unwrap();
                cache.increment("count", 2, Lifetime::FOREVER).await.unwrap();
            }
        });
    }
    writers.join_all().await;
    let mut list: Vec<u32> = cache.get("list").await.unwrap().unwrap();
    list.sort_unstable();
    assert_eq!(list, Vec::from_iter(0..80));
    assert_eq!(cache.get("count").await.unwrap(), Some(160));
}

#[tokio::test]
async fn items_keys_and_counters() {
    let server = server("-t 2");
    let cache = client(server.address).await;
    check_items(&cache).await;
    check_keys(&cache).await;
    check_counters_and_updates(&cache).await;
    assert!((3500..=3600).contains(&ttl_of(&server, "down")));
    assert_eq!(ttl_of(&server, "count"), -1);
    assert!(server.connect().get("ключ").is_some(), "other clients find a non-ASCII key");
}

#[tokio::test]
async fn an_update_that_always_loses_gives_up() {
    let server = server("");
    let (cache, mut rival, mut attempts) = (client(server.address).await, server.connect(), 0);
    let interfere = |_| {
        attempts += 1;
        rival.set("k", "1");
        Some(2)
    };
    assert_eq!(cache.update("k", HOUR, interfere).await.unwrap_err().kind(), ErrorKind::Contended);
    assert_eq!((attempts, cache.get("k").await.unwrap()), (64, Some(1)));
}

#[tokio::test]
async fn json_is_compressed_only_above_the_threshold() {
    let server = server("");
    let cache = builder([server.address]).compress_over(100).build().await.unwrap();
    for (length, flags) in [(98, 0), (99, 8), (5 << 20, 8)] {
        let text = "a".repeat(length);
        cache.set("k", &text, HOUR).await.unwrap();
        assert_eq!(cache.get::<Raw>("k").await.unwrap().unwrap().flags, flags);
        assert!(cache.get("k").await.unwrap() == Some(text));
    }
    // Python's `zlib.compress(b"[1,2]")`, whole and cut short.
    let bytes = b"\x78\x9c\x8b\x36\xd4\x31\x8a\x05\x00\x03\xd5\x01\x48";
    for (length, expected) in [(13, Some([1, 2])), (7, None)] {
        cache.set("k", &Raw { bytes: bytes[..length].into(), flags: 8 }, HOUR).await.unwrap();
        assert_eq!(cache.get("k").await.ok().flatten(), expected);
    }
}

#[tokio::test]
async fn warming_spreads_over_the_pool_and_replaces_nothing() {
    let servers = [(); 3].map(|()| server(""));
    let cache = builder(servers.iter().map(|it| it.address)).build().await.unwrap();
    cache.set("key7", &7, Lifetime::FOREVER).await.unwrap();
    let items = numbered(3000).map(|(key, number)| (key, if number == 7 { 0 } else { number }));
    let warming = cache.clone();
    let stored = tokio::spawn(async move { warming.warm(items, HOUR).await });
    assert_eq!(stored.await.unwrap().unwrap(), 2999);
    assert_eq!(hits(&cache, 3100).await, 3000);
    for (server, stats) in servers.iter().zip(cache.stats()) {
        assert_eq!(server.connect().stat("curr_items"), stats.hits);
        assert!(stats.hits > 500 && stats.misses > 0 && stats.errors == 0, "{stats:?}");
    }
}

#[tokio::test]
async fn routed_keys_share_a_node_and_flushes_reach_all() {
    let servers = [(); 3].map(|()| server(""));
    let cache = builder(servers.iter().map(|it| it.address)).build().await.unwrap();
    let routed = numbered(50).map(|(key, it)| (Key::new(format!("user7{key}")).routed_by("7"), it));
    cache.warm(routed, HOUR).await.unwrap();
    assert!(servers.iter().any(|server| server.connect().stat("curr_items") == 50));

    cache.warm(numbered(50), Lifetime::from(HOUR).with_tag("a").with_tag("b")).await.unwrap();
    cache.warm(numbered(100), HOUR).await.unwrap();
    cache.flush_tag("b").await.unwrap();
    assert_eq!(hits(&cache, 100).await, 50);
    let long = format!("key{}", "x".repeat(300));
    cache.set(&long, &1, HOUR).await.unwrap();
    cache.flush_prefix("key").await.unwrap();
    assert_eq!((hits(&cache, 100).await, cache.get::<u8>(long).await.unwrap()), (0, None));
}

#[tokio::test]
async fn bad_settings_and_arguments_are_named() {
    struct Fixed(Vec<usize>);
    impl Placement for Fixed {
        fn owners(&self, _: &[u8], _: usize) -> Vec<usize> {
            self.0.clone()
        }
    }
    let server = server("");
    let (here, name) = (server.address, server.address.to_string());
    let one = || builder([here]);
    let authority = rcgen::generate_simple_self_signed(["a".into()]).unwrap().cert.pem();
    for (builder, cause) in [
        (builder([""; 0]), "1 to 4096 nodes"),
        (builder(["a b"]), "bad address \"a b\""),
        (builder([here, here]), "listed twice"),
        (builder([Node::new("127.0.0.1:1").with_name(name), here.into()]), "has its name"),
        (builder([Node::from(here).with_weight(0)]), "weight is zero"),
        (one().replicas(0), "replicas"),
        (one().connections(0), "connections"),
        (one().timeout(Duration::ZERO), "timeout"),
        (one().login("a b", "c"), "user's name"),
        (one().gutter([here], Duration::ZERO), "gutter's TTL"),
        (one().gutter([""; 0], HOUR), "the gutter: a pool"),
        (one().tls(Tls::trusting(authority.as_bytes()).unwrap()), "tls://"),
    ] {
        let error = builder.build().await.unwrap_err();
        assert!(
            error.kind() == ErrorKind::InvalidInput && error.to_string().contains(cause),
            "{error}"
        );
    }

    let (cache, tagged) = (client(here).await, |tag: &str| Lifetime::FOREVER.with_tag(tag));
    let nine = (0..9).fold(Lifetime::FOREVER, |life, tag| life.with_tag(tag.to_string()));
    let mut errors = vec![
        cache.set("k", &1, tagged("a\r\nflush_all")).await.unwrap_err(),
        cache.set("k", &1, nine).await.unwrap_err(),
        cache.set("k", &BTreeMap::from([((1, 2), 3)]), HOUR).await.unwrap_err(),
        cache.touch("k", tagged("a")).await.unwrap_err(),
        cache.increment("k", 1, tagged("a")).await.unwrap_err(),
        cache.flush_tag("a,b").await.unwrap_err(),
        cache.flush_prefix("a cluster").await.unwrap_err(),
        cache.set_nodes(["tls://127.0.0.1:1"]).unwrap_err(),
    ];
    for positions in [vec![], vec![1], vec![0, 0]] {
        let cache = one().replicas(2).placement(move |_| Fixed(positions.clone())).build().await;
        errors.push(cache.unwrap().delete("k").await.unwrap_err());
    }
    errors.iter().for_each(|error| assert_eq!(error.kind(), ErrorKind::InvalidInput, "{error}"));
    assert_eq!(cache.stats()[0].requests, 0);
}
