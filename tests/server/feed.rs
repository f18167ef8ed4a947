//! `subscribe` and `changes`

use std::collections::BTreeSet;
use std::thread;

use xxhash_rust::xxh3::xxh3_64;

use crate::on_each_driver;
use crate::support::client::Client;
use crate::support::data::{MIB, quiet_set, store_command};
use crate::support::driver::Driver;
use crate::support::packet::{Packet, op};
use crate::support::process::allow_many_files;
use crate::support::server::Server;
use crate::support::time::wait_until;

on_each_driver!(
    a_waiting_subscriber_is_woken_by_a_change_and_by_nothing_else,
    an_answer_has_every_change_that_was_acknowledged_before_it_was_asked_for,
);

pub fn subscriber(mut client: Client, prefixes: &str) -> Client {
    assert_eq!(client.ask(format!("subscribe {prefixes}\r\n")), "OK");
    client
}

fn answer(subscriber: &mut Client) -> Vec<String> {
    std::iter::repeat_with(|| subscriber.read_line()).take_while(|line| line != "END").collect()
}

pub fn changes(subscriber: &mut Client, wait_millis: u32) -> Vec<String> {
    subscriber.send(format!("changes {wait_millis}\r\n"));
    answer(subscriber)
}

#[test]
fn every_kind_of_write_is_told_and_no_read() {
    let server = Server::with_threads(Driver::Epoll, 4);
    let (mut client, mut feed) = (server.connect(), subscriber(server.connect(), "k a%20"));
    let cases = [
        ("set k 0 0 1\r\n1", "set k"),
        ("add k 0 0 1\r\n1", ""),
        ("cas k 0 0 1 1\r\n1", ""),
        ("mg k s", ""),
        ("me k", ""),
        ("replace k 0 0 1\r\n2", "set k"),
        ("append k 0 0 1\r\n3", "append k"),
        ("ms k 1 MP\r\n4", "append k"),
        ("incr k 1", "count k"),
        ("ma k MD", "count k"),
        ("touch k 100", "touch k"),
        ("mg k T200", "touch k"),
        ("md k I", "stale k"),
        ("md k x", "delete k"),
        ("delete k", "delete k"),
        ("delete k", "delete k"),
        ("replace k 0 0 1\r\n2", "gone k"),
        ("incr k 1", "gone k"),
        ("touch k 1", "gone k"),
        ("mg k N30", "set k"),
        ("ma k2 N0", "count k2"),
        ("ms k% 1 Gtag\r\n1", "set k%25"),
        ("ms YSBi 1 b\r\n1", "set a%20b"),
        ("set a 0 0 1\r\n1", ""),
    ];
    for (command, line) in cases {
        client.ask(format!("{command}\r\n"));
        assert_eq!(changes(&mut feed, 0).join(", "), line, "{command}");
    }
    client.set("k", vec![1; MIB / 2]);
    assert!(client.ask(store_command("set", "k", &vec![1; 2 * MIB])).contains("too large"));
    let mut binary = server.connect_binary();
    binary.set("k", "1");
    binary.ask(&Packet::keyed(op::DELETE, "k"));
    assert_eq!(changes(&mut feed, 0), ["set k", "gone k", "set k", "delete k"]);
}

#[test]
fn each_shard_tells_of_a_flush_when_it_takes_effect() {
    let server = Server::with_threads(Driver::Epoll, 2);
    let (mut client, mut feed) = (server.connect(), subscriber(server.connect(), "k"));
    client.check("flush_prefix other\r\n", "OK\r\n");
    let line = format!("flush_prefix 5 {:016x}", xxh3_64(b"other"));
    assert_eq!(changes(&mut feed, 0), [&*line; 2]);
    client.check("flush_tag t\r\n", "OK\r\n");
    assert_eq!(changes(&mut feed, 0).iter().filter(|it| it.starts_with("flush_tag ")).count(), 2);
    client.check("flush_all\r\nflush_all 2\r\n", "OK\r\nOK\r\n");
    assert_eq!(changes(&mut feed, 0)[..2], ["flush_all"; 2]);

    client.check("flush_all 100\r\nset k 0 0 1\r\n1\r\nflush_all 3\r\n", "OK\r\nSTORED\r\nOK\r\n");
    let mut late = subscriber(server.connect(), "k");
    wait_until("the item is flushed", || client.get("k").is_none());
    assert_eq!(changes(&mut late, 0), ["flush_all"; 2]);
}

fn a_waiting_subscriber_is_woken_by_a_change_and_by_nothing_else(driver: Driver) {
    let server = Server::with_threads(driver, 4);
    let (mut client, mut feed) = (server.connect(), subscriber(server.connect(), "k"));
    let mut other = subscriber(server.connect(), "x");
    assert!(changes(&mut feed, 20).is_empty());
    feed.send("changes 10000\r\nmn\r\n");
    client.set("x", "1");
    assert_eq!(changes(&mut other, 10_000), ["set x"]);
    client.set("k", "1");
    assert_eq!(answer(&mut feed), ["set k"]);
    feed.expect("MN\r\n");
    feed.send("changes 10000\r\n");
    drop((feed, other));
    wait_until("the subscribers are gone", || client.stat("feed_subscribers") == 0);
}

fn an_answer_has_every_change_that_was_acknowledged_before_it_was_asked_for(driver: Driver) {
    let server = Server::with_threads(driver, 4);
    let address = server.address;
    let run = move |writer: usize| {
        let (mut client, prefix) = (Client::connect(address), format!("w{writer}:"));
        let mut feed = subscriber(Client::connect(address), &prefix);
        for round in 0..40 {
            let keys = Vec::from_iter((0..round * 10).map(|it| format!("{prefix}{round}:{it}")));
            let sets: String = keys.iter().map(|key| quiet_set(key, 1)).collect();
            client.check(sets + "mn\r\n", "MN\r\n");
            let expected = BTreeSet::from_iter(keys.iter().map(|key| format!("set {key}")));
            assert_eq!(BTreeSet::from_iter(changes(&mut feed, 0)), expected);
        }
    };
    thread::scope(|scope| (0..4).for_each(|writer| _ = scope.spawn(move || run(writer))));
}

#[test]
fn a_subscriber_that_falls_behind_is_told_so_and_one_that_keeps_up_misses_nothing() {
    let server = Server::with_threads(Driver::Epoll, 2);
    let mut client = server.connect();
    let [mut slow, mut quick, mut deaf] = [(); 3].map(|()| subscriber(server.connect(), ""));
    deaf.send("changes 10000\r\n".repeat(500));
    for _ in 0..20 {
        let sets: String = (0..2000).map(|it| quiet_set(&format!("{it:0200}"), 1)).collect();
        client.check(sets + "mn\r\n", "MN\r\n");
        assert_eq!(changes(&mut quick, 0).len(), 2000);
    }
    assert_eq!(changes(&mut slow, 0), ["reset"; 2]);
    assert!(client.stat("feed_resets") >= 2);
    client.set("k", "1");
    assert_eq!(changes(&mut slow, 0), ["set k"]);
}

#[test]
fn a_crowd_up_to_the_limit_is_served() {
    allow_many_files();
    let server = Server::with_flags(Driver::Epoll, "-t 2 -c 2000");
    let mut crowd = Vec::from_iter((0..1024).map(|_| subscriber(server.connect(), "k")));
    let mut client = server.connect();
    assert_eq!(client.ask("subscribe\r\n"), "SERVER_ERROR too many subscribers");
    assert_eq!(crowd[0].ask("subscribe k l\r\n"), "OK");
    crowd.iter_mut().for_each(|it| it.send("changes 10000\r\n"));
    client.set("k", "1");
    crowd.iter_mut().for_each(|it| it.expect("set k\r\nEND\r\n"));
    crowd.pop();
    wait_until("there is room", || client.ask("subscribe\r\n") == "OK");
}

#[test]
fn what_cannot_work_is_refused() {
    let server = Server::with_threads(Driver::Epoll, 1);
    let mut client = server.connect();
    let cases = [
        ("changes".into(), "subscribe first"),
        ("changes 10001".into(), "up to 10000"),
        ("changes soon".into(), "usage"),
        (format!("subscribe {}", "k".repeat(251)), "at most 250 bytes"),
        (format!("subscribe{}", " k".repeat(17)), "at most 16 prefixes"),
    ];
    for (command, cause) in cases {
        let line = client.ask(format!("{command}\r\n"));
        assert!(line.starts_with("CLIENT_ERROR") && line.contains(cause), "{line}");
    }
    // The longest that the Rust client sends.
    subscriber(client, &format!("{} ", "%01".repeat(153)).repeat(16));
    let line = Server::with_flags(Driver::Epoll, "-W").connect().ask("subscribe\r\n");
    assert_eq!(line, "CLIENT_ERROR the change feed is not allowed");
}
