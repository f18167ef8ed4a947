//! Expiry, `flush_all` and last-access times.
//!
//! The server's clock counts whole seconds. A test takes a miss as too early only if the time it
//! measures afterwards proves that, so a stalled machine cannot fail it.

use std::thread;
use std::time::{Duration, Instant};

use crate::support::client::Client;
use crate::support::data::key_on_each_shard;
use crate::support::driver::Driver;
use crate::support::server::{Server, THREAD_COUNTS};
use crate::support::time::unix_now;

const THIRTY_DAYS: u64 = 30 * 24 * 60 * 60;

/// Room for a server clock that is cached or out of phase with the wall clock.
const CLOCK_SLACK: Duration = Duration::from_millis(300);

crate::on_each_driver!(
    over_thirty_days_is_a_unix_time,
    a_past_expiry_removes_the_item_at_once,
    items_expire_when_their_time_comes,
    flush_all_empties_every_shard,
    flush_all_keeps_its_place_in_a_pipeline,
    a_delayed_flush_takes_all_that_was_stored_before_its_second,
    every_hit_updates_the_last_access_time,
);

fn over_thirty_days_is_a_unix_time(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.check(format!("set k 0 {THIRTY_DAYS} 1\r\na\r\n"), "STORED\r\n");
    client.check_ttl("k", THIRTY_DAYS);
    let now = unix_now();
    client.check(format!("set k 0 {} 1\r\na\r\n", now + 100), "STORED\r\n");
    client.check_ttl("k", 100);
    client.check(format!("touch k {}\r\n", now + 200), "TOUCHED\r\n");
    client.check_ttl("k", 200);
    client.check(format!("ms k 1 T{}\r\na\r\n", now + 300), "HD\r\n");
    client.check_ttl("k", 300);
}

fn a_past_expiry_removes_the_item_at_once(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    for past in [-1, -2_147_483_648, THIRTY_DAYS as i64 + 1, unix_now() as i64 - 10] {
        for (request, reply) in [
            (format!("set k 0 {past} 1\r\nb\r\n"), "STORED\r\n"),
            (format!("replace k 0 {past} 1\r\nb\r\n"), "STORED\r\n"),
            (format!("touch k {past}\r\n"), "TOUCHED\r\n"),
            (format!("gat {past} k\r\n"), "VALUE k 0 1\r\n1\r\nEND\r\n"),
            (format!("ms k 1 T{past}\r\nb\r\n"), "HD\r\n"),
            (format!("mg k T{past}\r\n"), "HD\r\n"),
            (format!("ma k T{past}\r\n"), "HD\r\n"),
        ] {
            client.set("k", "1");
            client.check(&request, reply);
            assert_eq!(client.get("k"), None, "after {request:?}");
        }
    }
}

/// Each command with its reply for an absent key, which `{}` stands for.
const MISSES: [(&str, &str); 15] = [
    ("get {}\r\n", "END\r\n"),
    ("gat 100 {}\r\n", "END\r\n"),
    ("touch {} 100\r\n", "NOT_FOUND\r\n"),
    ("add {} 0 0 1\r\na\r\n", "STORED\r\n"),
    ("replace {} 0 0 1\r\na\r\n", "NOT_STORED\r\n"),
    ("append {} 0 0 1\r\na\r\n", "NOT_STORED\r\n"),
    ("cas {} 0 0 1 1\r\na\r\n", "NOT_FOUND\r\n"),
    ("incr {} 1\r\n", "NOT_FOUND\r\n"),
    ("delete {}\r\n", "NOT_FOUND\r\n"),
    ("mg {} v T100\r\n", "EN\r\n"),
    ("mg {} s N100\r\n", "HD s0 W\r\n"),
    ("md {}\r\n", "NF\r\n"),
    ("md {} I T100\r\n", "NF\r\n"),
    ("ma {}\r\n", "NF\r\n"),
    ("me {}\r\n", "EN\r\n"),
];

/// One item for each of [`MISSES`], so that every command is the first to meet a dead item.
fn store_victims(client: &mut Client, expiry: u64) {
    for n in 0..MISSES.len() {
        client.check(format!("set victim{n} 0 {expiry} 1\r\n1\r\n"), "STORED\r\n");
    }
}

#[track_caller]
fn check_victims_are_gone(client: &mut Client) {
    for (n, (request, reply)) in MISSES.iter().enumerate() {
        client.check(request.replace("{}", &format!("victim{n}")), reply);
    }
}

/// Polls `key`, which was given `seconds` to live between `before` and now, until it must be gone.
#[track_caller]
fn watch_it_go(client: &mut Client, key: &str, before: Instant, seconds: u64) {
    let earliest = before + Duration::from_secs(seconds - 1) - CLOCK_SLACK;
    let latest = Instant::now() + Duration::from_secs(seconds) + CLOCK_SLACK;
    while Instant::now() < latest {
        let present = client.get(key).is_some();
        assert!(present || Instant::now() >= earliest, "{key} went early");
        thread::sleep(Duration::from_millis(50));
    }
    assert_eq!(client.get(key), None, "{key} outlived its time");
}

fn items_expire_when_their_time_comes(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    store_victims(&mut client, 2);
    let before = Instant::now();
    client.check(
        format!(
            "set relative 0 2 1 noreply\r\na\r\n\
             set absolute 0 {} 1 noreply\r\na\r\n\
             set shortened 0 100 1 noreply\r\na\r\ntouch shortened 2 noreply\r\n\
             set extended 0 2 1 noreply\r\na\r\ntouch extended 100 noreply\r\n\
             set overwritten 0 2 1 noreply\r\na\r\nset overwritten 0 0 1 noreply\r\na\r\n\
             mg lease N2\r\n",
            unix_now() + 1
        ),
        "HD W\r\n",
    );
    watch_it_go(&mut client, "relative", before, 2);
    client.check("get absolute shortened\r\n", "END\r\n");
    client.check("mg extended\r\nmg overwritten\r\n", "HD\r\nHD\r\n");
    client.check("mg lease N2\r\n", "HD W\r\n");
    check_victims_are_gone(&mut client);
}

fn flush_all_empties_every_shard(driver: Driver) {
    for threads in THREAD_COUNTS {
        let server = Server::with_threads(driver, threads);
        let (mut client, mut other) = (server.connect(), server.connect());
        let keys = key_on_each_shard("k", threads);
        for flush in ["flush_all\r\n", "flush_all 0\r\n", "flush_all -1\r\n"] {
            for key in &keys {
                client.set(key, "a");
                assert_eq!(other.get(key).unwrap(), b"a");
            }
            assert_eq!(client.ask(flush), "OK");
            other.check(format!("get {}\r\n", keys.join(" ")), "END\r\n");
        }
        store_victims(&mut client, 0);
        client.check("flush_all\r\n", "OK\r\n");
        check_victims_are_gone(&mut client);
    }
}

fn flush_all_keeps_its_place_in_a_pipeline(driver: Driver) {
    for threads in THREAD_COUNTS {
        let server = Server::with_threads(driver, threads);
        let (mut request, mut reply) = (String::new(), String::new());
        for key in key_on_each_shard("k", threads) {
            request += &format!(
                "ms {key} 1 q\r\na\r\nmg {key} v\r\nflush_all noreply\r\nmg {key}\r\n\
                 flush_all\r\nms {key} 1 q\r\nb\r\nmg {key} v\r\n"
            );
            reply += "VA 1\r\na\r\nEN\r\nOK\r\nVA 1\r\nb\r\n";
        }
        server.connect().check(request.repeat(10), reply.repeat(10));
    }
}

fn a_delayed_flush_takes_all_that_was_stored_before_its_second(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    store_victims(&mut client, 0);
    client.set("unread", "a");
    let before = Instant::now();
    client.check("flush_all 2\r\nset meanwhile 0 0 1\r\na\r\n", "OK\r\nSTORED\r\n");
    watch_it_go(&mut client, "meanwhile", before, 2);
    check_victims_are_gone(&mut client);

    // A later flush neither acts early nor brings back what the first one took.
    client.set("afterwards", "a");
    client.check(format!("flush_all {}\r\n", unix_now() + 1000), "OK\r\n");
    client.check("mg afterwards\r\nmg unread\r\n", "HD\r\nEN\r\n");
}

fn every_hit_updates_the_last_access_time(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.set("k", "a");
    thread::sleep(Duration::from_secs(2) + CLOCK_SLACK);
    let before = Instant::now();
    for request in ["mg k u l\r\n", "mg k l\r\n"] {
        assert!(client.ask_number(request, "HD l") >= 2, "{request:?}");
    }
    let idle_seconds = client.ask_number("mg k l\r\n", "HD l");
    assert!(idle_seconds <= before.elapsed().as_secs() + 1);
}
