//! `get_or_compute`. Tests age an item by cutting its TTL.

use std::future::pending;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use corecache::client::{Client, Error, ErrorKind, Lifetime, Policy};
use tokio::task::JoinSet;

use crate::relay::Mode;
use crate::rig::{HOUR, Host, builder, client, eventually, server, ttl_of};
use crate::support::time::PATIENCE;

type Failure = Box<dyn std::error::Error + Send + Sync>;

const MINUTE: Duration = Duration::from_secs(60);

fn policy() -> Policy {
    Policy::new(HOUR).lease(HOUR)
}

async fn compute(cache: &Client, policy: &Policy, value: u64) -> u64 {
    cache.get_or_compute("k", policy, async { Ok::<_, Error>(value) }).await.unwrap()
}

async fn fail(cache: &Client, policy: &Policy) -> Option<u64> {
    cache.get_or_compute("k", policy, async { Err::<_, Failure>("down".into()) }).await.ok()
}

/// Runs `during` as the load of the value 2. It waits for the lease, since a failed load frees it in
/// the background.
async fn while_loading(cache: &Client, policy: &Policy, mut during: impl AsyncFnMut()) {
    eventually("a caller loads", async || {
        let load = async {
            during().await;
            Ok::<_, Error>(2)
        };
        cache.get_or_compute("k", policy, load).await.unwrap() == 2
    })
    .await;
}

pub async fn check_one_load(nodes: &[SocketAddr], replicas: usize) {
    let mut clients = Vec::new();
    for _ in 0..5 {
        clients.push(builder(nodes.to_vec()).replicas(replicas).build().await.unwrap());
    }
    let (key, lenient) = (format!("crowd{replicas}"), policy().serve_stale(MINUTE));
    let loads = Arc::new(AtomicU64::new(0));
    // First the key is missing, and then it is invalidated.
    for round in 1..=2 {
        let (started, mut callers) = (Arc::new(tokio::sync::Semaphore::new(0)), JoinSet::new());
        for cache in clients.iter().cycle().take(500) {
            let (cache, key, loads, started) =
                (cache.clone(), key.clone(), loads.clone(), started.clone());
            callers.spawn(async move {
                started.add_permits(1);
                let load = async {
                    let number = loads.fetch_add(1, SeqCst);
                    drop(started.acquire_many(500).await);
                    tokio::time::sleep(Duration::from_millis(100)).await;
                    Ok::<_, Error>(number + 1)
                };
                cache.get_or_compute(key, &policy(), load).await.unwrap()
            });
        }
        assert_eq!((callers.join_all().await, loads.load(SeqCst)), (vec![round; 500], round));
        clients[0].invalidate(&key, &lenient).await.unwrap();
    }
}

pub async fn check_early_refresh(cache: &Client) {
    let policy = policy().refresh_early(MINUTE * 10);
    cache.set("k", &1, MINUTE * 11).await.unwrap();
    assert_eq!(compute(cache, &policy, 9).await, 1);
    cache.touch("k", MINUTE * 9).await.unwrap();
    assert_eq!(fail(cache, &policy).await, Some(1));
    while_loading(cache, &policy, async || {
        assert_eq!((compute(cache, &policy, 9).await, cache.get("k").await.unwrap()), (1, Some(1)));
    })
    .await;
    assert_eq!(compute(cache, &policy, 9).await, 2);
}

pub async fn check_serving_stale(cache: &Client) {
    let policy = policy().serve_stale(MINUTE * 10);
    for is_invalidated in [false, true] {
        cache.set("k", &1, if is_invalidated { HOUR } else { MINUTE * 9 }).await.unwrap();
        if is_invalidated {
            assert!(cache.invalidate("k", &policy).await.unwrap());
            assert_eq!(cache.get::<u64>("k").await.unwrap(), None);
        }
        assert_eq!([fail(cache, &policy).await, fail(cache, &policy).await], [Some(1); 2]);
        assert_eq!(cache.get("k").await.unwrap(), (!is_invalidated).then_some(1));
        while_loading(cache, &policy, async || assert_eq!(compute(cache, &policy, 9).await, 1))
            .await;
        assert_eq!(cache.get("k").await.unwrap(), Some(2));
    }
    cache.invalidate("k", &policy).await.unwrap();
    assert_eq!(compute(cache, &policy, 3).await, 3, "the very first caller loads");
}

pub async fn check_a_change_during_the_load(cache: &Client) {
    let policy = policy().serve_stale(MINUTE);
    for change in ["delete", "invalidate", "set"] {
        cache.delete("k").await.unwrap();
        while_loading(cache, &policy, async || {
            assert_eq!(cache.get::<u64>("k").await.unwrap(), None, "a lease is no value");
            match change {
                "delete" => assert!(cache.delete("k").await.unwrap()),
                "invalidate" => assert!(cache.invalidate("k", &policy).await.unwrap()),
                _ => cache.set("k", &3, HOUR).await.unwrap(),
            }
        })
        .await;
        assert_eq!(compute(cache, &policy, 3).await, 3, "{change}");
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn five_hundred_callers_on_five_clients_cause_one_load() {
    let servers = [(); 3].map(|()| server("-t 2"));
    for replicas in [1, 2] {
        check_one_load(&servers.each_ref().map(|server| server.address), replicas).await;
    }
}

#[tokio::test]
async fn refreshes_early_serves_stale_and_heeds_changes() {
    let servers = [server(""), server("")];
    for replicas in [1, 2] {
        let builder = builder(servers.iter().map(|server| server.address)).replicas(replicas);
        let cache = builder.build().await.unwrap();
        check_early_refresh(&cache).await;
        check_serving_stale(&cache).await;
        check_a_change_during_the_load(&cache).await;
    }
}

#[tokio::test]
async fn nothing_stretches_the_bound_on_staleness() {
    let server = server("");
    let (cache, lenient) = (client(server.address).await, policy().serve_stale(MINUTE * 10));
    compute(&cache, &lenient, 1).await;
    assert!((4100..=4200).contains(&ttl_of(&server, "k")));
    cache.invalidate("k", &policy().serve_stale(MINUTE * 5)).await.unwrap();
    cache.invalidate("k", &lenient).await.unwrap();
    assert!((200..=300).contains(&ttl_of(&server, "k")));
    assert_eq!(fail(&cache, &policy()).await, None);
    assert_eq!(fail(&cache, &policy().serve_stale(MINUTE)).await, None);
    assert_eq!(fail(&cache, &lenient).await, Some(1));
    assert!(!cache.touch("k", HOUR).await.unwrap());
    assert_eq!(fail(&cache, &lenient).await, None);

    // Nor does a load that fails only after the bound.
    cache.set("k", &1, Duration::from_secs(2)).await.unwrap();
    let slow = async {
        eventually("it expires", async || cache.get::<u64>("k").await.unwrap().is_none()).await;
        Err::<u64, Failure>("down".into())
    };
    assert!(cache.get_or_compute("k", &lenient, slow).await.is_err());
}

#[tokio::test]
async fn a_failed_or_dropped_load_frees_the_lease() {
    let server = server("");
    let (cache, policy) = (client(server.address).await, policy());
    assert_eq!(fail(&cache, &policy).await, None);
    let (has_started, started) = tokio::sync::oneshot::channel();
    let endless = async {
        has_started.send(()).unwrap();
        pending::<Result<u64, Error>>().await
    };
    tokio::select! {
        result = cache.get_or_compute("k", &policy, endless) => panic!("{result:?}"),
        _ = started => {}
    }
    assert_eq!((compute(&cache, &policy, 1).await, cache.get("k").await.unwrap()), (1, Some(1)));
}

#[tokio::test]
async fn the_lease_of_a_stuck_holder_is_taken_over() {
    let server = server("");
    let cache = client(server.address).await;
    let policy = policy().lease(Duration::from_secs(1)).serve_stale(MINUTE);
    // First the key is missing, and then it is stale.
    for value in [3, 4] {
        while_loading(&cache, &policy, async || {
            eventually("another load is stored", async || {
                compute(&cache, &policy, value).await;
                cache.get("k").await.unwrap() == Some(value)
            })
            .await;
        })
        .await;
        assert_eq!(cache.get("k").await.unwrap(), Some(value));
        cache.invalidate("k", &policy).await.unwrap();
    }
}

#[tokio::test]
async fn a_claim_that_is_dropped_on_its_way_leaves_no_lease() {
    let host = Host::start().await;
    let (cache, policy) = (builder([host.node()]).build().await.unwrap(), policy());
    host.relay.set(Mode::Hold("mg k"));
    tokio::select! {
        value = compute(&cache, &policy, 1) => panic!("{value}"),
        () = host.relay.until_holding() => host.relay.set(Mode::Pass),
    }
    assert_eq!(tokio::time::timeout(PATIENCE, compute(&cache, &policy, 2)).await, Ok(2));
}

#[tokio::test]
async fn a_flush_of_its_tag_cancels_a_load() {
    let servers = [server(""), server("")];
    let cache = builder(servers.iter().map(|it| it.address)).replicas(2).build().await.unwrap();
    let policy = Policy::new(Lifetime::from(HOUR).with_tag("t")).serve_stale(MINUTE);
    for value in [3, 4] {
        while_loading(&cache, &policy, async || cache.flush_tag("t").await.unwrap()).await;
        assert_eq!(compute(&cache, &policy, value).await, value);
        cache.invalidate("k", &policy).await.unwrap();
    }
    cache.set("k", &1, MINUTE / 2).await.unwrap();
    while_loading(&cache, &policy, async || cache.flush_tag("t").await.unwrap()).await;
    assert_eq!(cache.get("k").await.unwrap(), Some(1), "the old item had no tag");
}

#[tokio::test]
async fn a_flush_just_before_the_store_of_a_refresh_removes_it() {
    let host = Host::start().await;
    let cache = builder([host.node()]).build().await.unwrap();
    let policy = Policy::new(Lifetime::from(HOUR).with_tag("t")).serve_stale(MINUTE);
    cache.set("k", &1, MINUTE / 2).await.unwrap();
    host.relay.set(Mode::Hold("ms k"));
    let (computed, ()) = tokio::join!(compute(&cache, &policy, 2), async {
        host.relay.until_holding().await;
        host.direct.flush_tag("t").await.unwrap();
        host.relay.set(Mode::Pass);
    });
    assert_eq!((computed, host.holds("k").await), (2, None));
}

#[tokio::test]
async fn a_token_does_not_outlive_its_server() {
    let (host, successor) = (Host::start().await, server(""));
    let cache = builder([host.node()]).breaker(u32::MAX, HOUR).build().await.unwrap();
    while_loading(&cache, &policy(), async || {
        // Each memcached starts with the same tokens.
        let token = host.server.connect().gets("k").1;
        successor.connect().check(format!("ms k 1 E{token}\r\n3\r\n"), "HD\r\n");
        assert_eq!(successor.connect().gets("k").1, token);
        host.relay.set(Mode::Cut);
        assert!(cache.get::<u64>("k").await.is_err());
        host.relay.lead_to(successor.address);
        host.relay.set(Mode::Pass);
    })
    .await;
    assert_ne!(successor.connect().get("k"), Some(b"2".into()));
}

#[tokio::test]
async fn a_server_without_tokens_is_named() {
    let server = server("-C");
    let load = pending::<Result<u8, Error>>();
    let error =
        client(server.address).await.get_or_compute("k", &policy(), load).await.unwrap_err();
    assert!(error.to_string().contains("no CAS tokens"), "{error}");
}

#[tokio::test]
async fn it_loads_without_a_cache_and_over_a_value_of_another_type() {
    let host = Host::start().await;
    let cache = builder([host.node()]).build().await.unwrap();
    cache.set("k", "text", HOUR).await.unwrap();
    assert_eq!((compute(&cache, &policy(), 1).await, host.holds("k").await), (1, Some(1)));
    host.relay.set(Mode::Cut);
    assert_eq!(compute(&cache, &policy(), 2).await, 2);

    for bad in [
        policy().refresh_early(HOUR),
        policy().lease(Duration::ZERO),
        policy().serve_stale(Duration::MAX),
    ] {
        let result = cache.get_or_compute("k", &bad, pending::<Result<u8, Error>>()).await;
        assert_eq!(result.unwrap_err().kind(), ErrorKind::InvalidInput);
    }
}
