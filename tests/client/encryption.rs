//! Values that the server cannot read.

use corecache::client::{Client, Error, ErrorKind, NearCache, Policy, Raw};

use crate::rig::{HOUR, Host, builder};

async fn with_keys(host: &Host, masters: &[u8]) -> Client {
    let keys = masters.iter().map(|&byte| [byte; 32]);
    builder([host.node()]).encrypt("s:", keys).build().await.unwrap()
}

#[tokio::test]
async fn every_way_to_store_hides_the_value_and_keeps_its_flags() {
    let host = Host::start().await;
    let (cache, secret) = (with_keys(&host, &[1]).await, "secret".to_owned());
    cache.set("s:0", &secret, HOUR).await.unwrap();
    cache.add("s:1", &secret, HOUR).await.unwrap();
    cache.warm([("s:2", &secret)], HOUR).await.unwrap();
    cache.update("s:3", HOUR, |_| Some(secret.clone())).await.unwrap();
    let load = async { Ok::<_, Error>(secret.clone()) };
    cache.get_or_compute("s:4", &Policy::new(HOUR), load).await.unwrap();
    let keys = ["s:0", "s:1", "s:2", "s:3", "s:4"];
    for (own, stored) in
        cache.get_many(keys).await.into_iter().zip(host.direct.get_many(keys).await)
    {
        let Raw { bytes, .. } = stored.unwrap().unwrap();
        assert_eq!((own.unwrap(), bytes.len()), (Some(secret.clone()), 8 + 97));
        assert!(!String::from_utf8_lossy(&bytes).contains("secret"));
    }
    let longer = cache.update("s:3", HOUR, |old: Option<String>| Some(old? + "!")).await;
    assert_eq!(longer.unwrap().unwrap(), "secret!");

    let raw = Raw { bytes: Vec::new(), flags: u32::MAX };
    cache.set("s:raw", &raw, HOUR).await.unwrap();
    assert_eq!(cache.get("s:raw").await.unwrap(), Some(raw));
    cache.set("open", &7, HOUR).await.unwrap();
    assert_eq!((host.holds("open").await, cache.rejected_values()), (Some(7), 0));
    let error = cache.increment("s:n", 1, HOUR).await.unwrap_err();
    assert!(error.kind() == ErrorKind::InvalidInput && error.to_string().contains("encrypted"));
}

#[tokio::test]
async fn a_swapped_or_planted_value_is_a_counted_miss_that_a_load_replaces() {
    let host = Host::start().await;
    let settings = builder([host.node()]).encrypt("s:", [[1; 32]]);
    let cache = settings.near_cache(NearCache::new(["s:swapped"])).build().await.unwrap();
    cache.set("s:a", &1, HOUR).await.unwrap();
    let sealed: Raw = host.direct.get("s:a").await.unwrap().unwrap();
    host.direct.set("s:swapped", &sealed, HOUR).await.unwrap();
    host.direct.set("s:a", &Raw { flags: 8, ..sealed }, HOUR).await.unwrap();
    host.direct.set("s:plain", &1, HOUR).await.unwrap();
    for key in ["s:a", "s:swapped", "s:plain"] {
        assert_eq!(cache.get::<u64>(key).await.unwrap(), None);
    }
    assert_eq!(cache.rejected_values(), 3);
    let load = async { Ok::<u64, Error>(2) };
    assert_eq!(cache.get_or_compute("s:a", &Policy::new(HOUR), load).await.unwrap(), 2);
    cache.update("s:swapped", HOUR, |old: Option<u64>| Some(old.unwrap_or(2))).await.unwrap();
    for key in ["s:a", "s:swapped"] {
        assert_eq!(cache.get(key).await.unwrap(), Some(2));
    }
}

#[tokio::test]
async fn masters_rotate_without_a_flush() {
    let host = Host::start().await;
    let steps = [&[1][..], &[1, 2], &[2, 1], &[2]].map(|masters| with_keys(&host, masters));
    let steps = futures_util::future::join_all(steps).await;
    for (writer, readable) in [(1, [true, true, true, false]), (2, [false, true, true, true])] {
        steps[writer].set("s:a", &1, HOUR).await.unwrap();
        for (reader, is_readable) in steps.iter().zip(readable) {
            assert_eq!(reader.get::<u64>("s:a").await.unwrap().is_some(), is_readable);
        }
    }
    let error = builder([host.node()]).encrypt("s:", []).build().await.unwrap_err();
    assert!(error.to_string().contains("1 to 16 master keys"), "{error}");
}

/// Python's `cryptography` wrote it, from the description of the format.
#[tokio::test]
async fn a_value_of_version_1_opens() {
    let host = Host::start().await;
    let bytes = include_bytes!("../fixtures/version-1-encrypted.value").into();
    host.direct.set("s:fixture", &Raw { bytes, flags: 258 }, HOUR).await.unwrap();
    let opened = with_keys(&host, &[9, 7]).await.get("s:fixture").await.unwrap();
    assert_eq!(opened, Some(Raw { bytes: b"kept secret".into(), flags: 258 }));
}

#[tokio::test]
async fn the_longest_prefix_chooses_the_master() {
    let host = Host::start().await;
    let both = builder([host.node()]).encrypt("s:", [[1; 32]]).encrypt("s:x:", [[2; 32]]);
    both.build().await.unwrap().warm([("s:a", 1), ("s:x:a", 2)], HOUR).await.unwrap();
    for (master, values) in [(1, [Some(1), None]), (2, [None, Some(2)])] {
        let found = with_keys(&host, &[master]).await.get_many::<u64>(["s:a", "s:x:a"]).await;
        assert_eq!(Vec::from_iter(found.into_iter().flatten()), values);
    }
}
