//! Pipelining, cancellation, garbled servers and shard ports.

use std::net::SocketAddr;
use std::time::Duration;

use corecache::client::{ErrorKind, Raw};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use crate::relay::Mode;
use crate::rig::{HOUR, Host, builder, client, eventually, hits, numbered, server};

/// Greets like a server, and otherwise sends what `answer` makes of each line.
async fn scripted(answer: impl Fn(&str) -> String + Clone + Send + 'static) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            let (answer, (reader, mut writer)) = (answer.clone(), socket.into_split());
            tokio::spawn(async move {
                let mut lines = BufReader::new(reader).lines();
                while let Ok(Some(line)) = lines.next_line().await {
                    let reply = match (answer(&line), &*line) {
                        (_, "version") => "VERSION 1\r\n".into(),
                        (reply, _) => reply,
                    };
                    let _ = writer.write_all(reply.as_bytes()).await;
                }
            });
        }
    });
    address
}

fn handshake(line: &str) -> Option<String> {
    [("mn", "MN\r\n"), ("stats shards", "ERROR\r\n")]
        .iter()
        .find_map(|(request, reply)| (*request == line).then(|| reply.to_string()))
}

#[tokio::test]
async fn calls_share_few_connections_without_waiting_for_each_other() {
    let host = Host::start().await;
    host.direct.warm(numbered(400), HOUR).await.unwrap();
    // Says nothing until it has all 400 requests.
    let silent_at_first = scripted(|line| {
        let last = if line.starts_with("mg key399 ") { "EN\r\n".repeat(400) } else { "".into() };
        handshake(line).unwrap_or(last)
    });
    let cache = builder([silent_at_first.await]).connections(1).build().await.unwrap();
    assert_eq!((hits(&cache, 400).await, cache.stats()[0].misses), (0, 400));

    let cache = builder([host.node()]).connections(3).build().await.unwrap();
    assert_eq!((hits(&cache, 400).await, cache.stats()[0].connections_opened), (400, 3));
    let mut admin = host.server.connect();
    let before = admin.stat("curr_connections");
    drop(cache);
    eventually("they close", async || admin.stat("curr_connections") == before - 3).await;
}

#[tokio::test]
async fn a_multiget_asks_all_nodes_at_once() {
    let hosts = [Host::start().await, Host::start().await, Host::start().await];
    let cache = builder(hosts.iter().map(Host::node)).build().await.unwrap();
    cache.warm(numbered(100), HOUR).await.unwrap();
    hosts.iter().for_each(|host| host.relay.set(Mode::Hold("mg")));
    let reading = tokio::spawn(async move { hits(&cache, 100).await });
    for host in &hosts {
        host.relay.until_holding().await;
    }
    hosts.iter().for_each(|host| host.relay.set(Mode::Pass));
    assert_eq!(reading.await.unwrap(), 100);
}

#[tokio::test]
async fn the_reply_to_a_dropped_call_is_discarded() {
    let host = Host::start().await;
    let cache = builder([host.node()]).connections(1).build().await.unwrap();
    cache.warm(numbered(2), HOUR).await.unwrap();
    host.relay.set(Mode::Hold("key0"));
    tokio::select! {
        found = cache.get_many::<u64>(["key0"; 3]) => panic!("{found:?}"),
        () = host.relay.until_holding() => {}
    }
    let (found, ()) = tokio::join!(cache.get("key1"), async { host.relay.set(Mode::Pass) });
    assert_eq!((found.unwrap(), cache.stats()[0].connections_opened), (Some(1), 1));
}

#[tokio::test]
async fn a_silent_connection_is_replaced_and_its_late_reply_is_lost() {
    let host = Host::start().await;
    host.direct.warm(numbered(2), HOUR).await.unwrap();
    let builder = builder([host.node()]).connections(1).timeout(Duration::from_millis(100));
    let cache = builder.breaker(u32::MAX, HOUR).build().await.unwrap();
    let reads = async |key| cache.get::<u64>(key).await.ok().flatten();
    eventually("it is connected", async || reads("key1").await.is_some()).await;
    host.relay.set(Mode::Hold("key0"));
    assert_eq!(cache.get::<u64>("key0").await.unwrap_err().kind(), ErrorKind::TimedOut);
    eventually("another connection serves", async || reads("key1").await.is_some()).await;
    host.relay.set(Mode::Pass);
    for _ in 0..20 {
        assert_ne!(reads("key1").await, Some(0));
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn no_reply_goes_astray_under_cancellations_timeouts_and_cuts() {
    let host = Host::start().await;
    let value =
        |number: u64| Raw { bytes: vec![number as u8; 1 << (number % 18)], flags: number as u32 };
    host.direct.warm(numbered(36).map(|(key, number)| (key, value(number))), HOUR).await.unwrap();
    let builder = builder([host.node()]).connections(1).timeout(Duration::from_millis(40));
    let cache = builder.breaker(u32::MAX, HOUR).build().await.unwrap();
    let (mut callers, (stop, stopped)) = (JoinSet::new(), tokio::sync::watch::channel(false));
    for seed in 0..16 {
        let (cache, stopped, mut random) =
            (cache.clone(), stopped.clone(), fastrand::Rng::with_seed(seed));
        callers.spawn(async move {
            let mut dropped = 0;
            while !*stopped.borrow() {
                let number = random.u64(..36);
                let (key, is_write) = (format!("key{number}"), random.u8(..4) == 0);
                let call = async {
                    if is_write {
                        drop(cache.set(key, &value(number), HOUR).await);
                    } else if let Ok(found) = cache.get::<Raw>(key).await {
                        assert!(found == Some(value(number)), "a wrong reply for key{number}");
                    }
                };
                let patience = Duration::from_millis([0, 1, 100][random.usize(..3)]);
                dropped += u32::from(tokio::time::timeout(patience, call).await.is_err());
            }
            dropped
        });
    }
    let stats = || cache.stats().remove(0);
    for mode in [Mode::Hold("key"), Mode::Cut, Mode::Hold("ms key"), Mode::Cut, Mode::Hold("mg")] {
        let before = stats();
        host.relay.set(mode);
        eventually("calls fail", async || stats().errors > before.errors).await;
        host.relay.set(Mode::Pass);
        eventually("calls succeed", async || stats().hits > before.hits + 200).await;
    }
    stop.send_replace(true);
    assert!(callers.join_all().await.iter().sum::<u32>() > 0 && stats().timeouts > 0);
}

#[tokio::test]
async fn a_garbled_server_gives_errors_and_never_a_value() {
    let long_line = "x".repeat(9000);
    for (reply, cause) in [
        ("HD\r\n", "answered \"HD\""),
        ("VA 1 f0\r\n12\r\n", "longer than the server said"),
        ("VA 99999999999\r\n", "answered"),
        ("VA 1 fx\r\n1\r\n", "answered"),
        ("\x1b[2J\r\n", "\\x1b[2J"),
        (&long_line, "over 8 KiB"),
    ] {
        let reply = reply.to_owned();
        let address = scripted(move |line| handshake(line).unwrap_or(reply.clone())).await;
        let error = client(address).await.get::<Raw>("k").await.unwrap_err();
        assert!(
            error.kind() == ErrorKind::Unavailable && error.to_string().contains(cause),
            "{error}"
        );
    }

    // The second reply must not wait for the next call.
    let twice = scripted(|line| handshake(line).unwrap_or("EN\r\nVA 1\r\n7\r\n".into())).await;
    let cache = client(twice).await;
    for _ in 0..3 {
        assert_eq!(cache.get::<u8>("k").await.unwrap(), None);
    }
    let old = client(scripted(|_| "ERROR\r\n".into()).await).await;
    assert!(old.set("k", &1, HOUR).await.unwrap_err().to_string().contains("lacks the meta"));
}

#[tokio::test]
async fn keys_go_straight_to_their_shards() {
    let server = server("-t 4 --shard-ports 0");
    let forwarded = || -> u64 {
        let page = server.connect().stats("stats shards");
        (0..4).map(|shard| page[&format!("{shard}:forwarded")].parse::<u64>().unwrap()).sum()
    };
    let cache = client(server.address).await;
    // The first connection learns of the ports.
    cache.get::<u8>("k").await.unwrap();
    let before = forwarded();
    cache.warm(numbered(400), HOUR).await.unwrap();
    assert_eq!((hits(&cache, 400).await, forwarded()), (400, before));

    let plain = builder([server.address]).shard_ports(false).build().await.unwrap();
    assert_eq!(hits(&plain, 400).await, 400);
    assert!(forwarded() > before + 100);
}

#[tokio::test]
async fn shard_ports_that_lead_to_another_server_are_not_used() {
    let stranger = server("-t 2 --shard-ports 0");
    stranger.connect().set("k", "1");
    let mut page = stranger.connect().stats("stats shards");
    page.insert("instance".into(), "behind NAT".into());
    let page: String =
        page.iter().map(|(name, value)| format!("STAT {name} {value}\r\n")).collect();
    let address = scripted(move |line| match line {
        "stats shards" => format!("{page}END\r\n"),
        _ => handshake(line).unwrap_or("VA 1\r\n2\r\n".into()),
    });
    let cache = client(address.await).await;
    for _ in 0..2 {
        assert_eq!(cache.get("k").await.unwrap(), Some(2));
    }
}

#[tokio::test]
async fn a_late_reply_fails_only_its_own_call_while_the_node_keeps_sending() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let builder = builder([listener.local_addr().unwrap()]).connections(1);
    let cache = builder.timeout(Duration::from_secs(2)).build().await.unwrap();
    tokio::spawn(async move {
        let (reader, mut writer) = listener.accept().await.unwrap().0.into_split();
        let mut lines = BufReader::new(reader).lines();
        while let Ok(Some(line)) = lines.next_line().await {
            if line.starts_with("mg slow") {
                writer.write_all(b"VA 25\r\n").await.unwrap();
                for _ in 0..25 {
                    tokio::time::sleep(Duration::from_millis(100)).await;
                    writer.write_all(b"1").await.unwrap();
                }
            }
            let other = if line.starts_with("mg slow") {
                "\r\n"
            } else if line == "version" {
                "VERSION 1\r\n"
            } else {
                "EN\r\n"
            };
            writer.write_all(handshake(&line).unwrap_or(other.into()).as_bytes()).await.unwrap();
        }
    });
    assert_eq!(cache.get::<Raw>("slow").await.unwrap_err().kind(), ErrorKind::TimedOut);
    assert_eq!(
        (cache.get::<Raw>("next").await.unwrap(), cache.stats()[0].connections_opened),
        (None, 1)
    );
}
