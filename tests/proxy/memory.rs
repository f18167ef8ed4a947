//! Clients that never read, nodes that never answer, and crowds that do nothing wrong.

use std::time::Duration;
use std::{fs, thread};

use crate::items::key;
use crate::support::data::{KIB, MIB, seeded_bytes, store_command};
use crate::support::process::allow_many_files;
use crate::support::proxy::{Node, Proxy, list, nodes, pool};
use crate::support::time::wait_until;

const BUDGET_BYTES: usize = 32 * MIB;
const VALUE_BYTES: usize = 1_000_000;

fn start(nodes: &[Node], settings: &str) -> Proxy {
    allow_many_files();
    Proxy::start(&format!("buffer_budget = 32\n{}", pool(nodes, settings)))
}

/// As docs/limits.md states it.
fn check_peak(proxy: &Proxy, connections: usize) {
    let status =
        fs::read_to_string(format!("/proc/{}/status", proxy.server.process.pid())).unwrap();
    let field = |name| {
        status.lines().find_map(|it| it.strip_prefix(name)).unwrap().trim_end_matches("kB").trim()
    };
    let peak_bytes = field("VmHWM:").parse::<usize>().unwrap() * KIB;
    let bound = 32 * MIB + BUDGET_BYTES + connections * 256 * KIB;
    assert!(peak_bytes < bound, "{} MiB at the peak", peak_bytes / MIB);
}

fn multiget(keys: usize) -> String {
    format!("get {}\r\n", Vec::from_iter((0..keys).map(key)).join(" "))
}

#[test]
fn clients_that_never_read_hold_little_and_stall_nobody() {
    let nodes = nodes::<2>();
    let proxy = start(&nodes, "");
    let mut good = proxy.connect();
    (0..16).for_each(|it| good.set(&key(it), seeded_bytes(it as u64, VALUE_BYTES)));
    let mut bad: Vec<_> = (0..40).map(|_| proxy.connect()).collect();
    bad.iter_mut().for_each(|client| client.send(multiget(16).repeat(8)));
    wait_until("some have been closed", || {
        good.set("small", "v");
        assert!(good.get(&key(3)) == Some(seeded_bytes(3, VALUE_BYTES)));
        proxy.figure("stalled_connections") > 0.0
    });
    check_peak(&proxy, 41);
}

#[test]
fn clients_that_never_finish_a_value_hold_little_and_stall_nobody() {
    let nodes = nodes::<1>();
    let proxy = start(&nodes, "");
    let mut bad: Vec<_> = (0..24).map(|_| proxy.connect()).collect();
    bad.iter_mut()
        .for_each(|client| client.send(format!("set k 0 0 1000000\r\n{}", " ".repeat(70_000))));
    wait_until("they have the budget", || proxy.figure("buffer_bytes") > (BUDGET_BYTES / 3) as f64);
    proxy.connect().set("medium", seeded_bytes(1, 60 * KIB));
    proxy.connect().set("large", seeded_bytes(1, VALUE_BYTES));
    assert!(proxy.figure("stalled_connections") > 0.0);
}

#[test]
fn a_node_that_never_answers_holds_little_and_spares_the_others() {
    let mut nodes = nodes::<1>();
    let proxy = start(&nodes, "timeout = '500ms'");
    nodes[0].freeze();
    thread::scope(|scope| {
        for mut client in (0..50).map(|_| proxy.connect()) {
            scope.spawn(move || {
                for _ in 0..5 {
                    assert!(
                        client
                            .ask(store_command("set", "k", &[0; VALUE_BYTES]))
                            .starts_with("SERVER_ERROR")
                    );
                    client.check(multiget(2000), "END\r\n");
                }
            });
        }
    });
    check_peak(&proxy, 50);
}

#[test]
fn a_crowd_with_large_values_is_served_in_full_within_the_budget() {
    let nodes = nodes::<2>();
    let proxy = start(&nodes, "replicas = 2");
    let values: Vec<_> = (0..6).map(|it| seeded_bytes(it, VALUE_BYTES >> it)).collect();
    let mut first = proxy.connect();
    values.iter().enumerate().for_each(|(at, value)| first.set(&key(at), value));
    thread::scope(|scope| {
        for (number, mut client) in (0..60).map(|it| (it, proxy.connect())) {
            let values = &values;
            scope.spawn(move || {
                client.set(&format!("own{number}"), &values[0]);
                client.send(multiget(6).repeat(2));
                thread::sleep(Duration::from_millis(100));
                (0..2).for_each(|_| {
                    assert!(client.read_items().iter().map(|it| &it.value).eq(values))
                });
            });
        }
    });
    assert!(proxy.figure("refetches") > 0.0 && proxy.figure("stalled_connections") == 0.0);
    check_peak(&proxy, 61);
}

#[test]
fn a_value_that_is_asked_for_again_keeps_its_lease_and_its_place() {
    let node = Node::start("");
    let proxy = Proxy::start(&format!("buffer_budget = 1\n{}", pool([&node], "")));
    let (mut client, value) = (proxy.connect(), seeded_bytes(1, VALUE_BYTES));
    client.set("k", &value);
    client.send("md k I\r\nmg k v\r\nms k 1\r\nv\r\n");
    client.expect([b"HD\r\nVA 1000000 W X\r\n", &value[..], b"\r\nHD\r\n"].concat());
    assert_eq!(proxy.figure("refetches"), 1.0);
}

#[test]
fn connections_past_the_limit_are_told_so_and_the_others_served() {
    let node = Node::start("");
    let proxy = Proxy::start(&format!("connections = 50\n{}", pool([&node], "")));
    let mut clients: Vec<_> = (0..50).map(|_| proxy.connect()).collect();
    proxy.connect().expect_last("ERROR Too many open connections\r\n");
    clients.iter_mut().for_each(|client| client.set("k", "v"));
}

#[test]
fn a_migration_of_large_values_stays_within_the_budget() {
    let [old, new] = nodes();
    let (mut direct, value) = (old.connect(), seeded_bytes(1, VALUE_BYTES));
    (0..128).for_each(|it| direct.set(&key(it), &value));
    let proxy =
        start(std::slice::from_ref(&new), &format!("ramp = 0\nprevious.nodes = {}", list([&old])));
    thread::scope(|scope| {
        for (number, mut client) in (0..4).map(|it| (it, proxy.connect())) {
            scope.spawn(move || {
                client.send(format!(
                    "get {}\r\n",
                    Vec::from_iter((32 * number..32 * number + 32).map(key)).join(" ")
                ));
                assert_eq!(client.read_items().len(), 32);
            });
        }
    });
    check_peak(&proxy, 4);
}
