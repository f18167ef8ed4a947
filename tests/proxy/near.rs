//! The near cache, through the proxy.

use std::thread;

use crate::support::client::Client;
use crate::support::data::{MIB, hit, seeded_bytes};
use crate::support::proxy::{Node, Proxy, nodes, pool, proxy_command};
use crate::support::server::{Server, refusal};
use crate::support::time::wait_until;

const NEAR: &str = "near_cache = { prefix = 'k', staleness = '1h' }";

/// Returns once a copy has answered.
fn copy(proxy: &Proxy, client: &mut Client, key: &str) {
    wait_until("there is a copy", || {
        let hits = proxy.figure("pool:main:near_hits");
        client.get(key).is_some() && proxy.figure("pool:main:near_hits") > hits
    });
}

#[test]
fn a_copy_gets_the_replies_of_the_node_and_other_reads_go_there() {
    let [node] = nodes();
    let mut direct = node.connect();
    direct.check("set k 7 0 2\r\nhi\r\nset k:ttl 0 5000 1\r\nx\r\n", "STORED\r\nSTORED\r\n");
    let proxy = Proxy::start(&pool([&node], NEAR));
    let mut client = proxy.connect();
    ["k", "k:ttl"].into_iter().for_each(|key| copy(&proxy, &mut client, key));
    let misses = proxy.figure("pool:main:near_misses");
    let requests = "get k k\r\nmg k\r\nmg k s v f t k Oid q\r\nmn\r\n";
    let replies = "VALUE k 7 2\r\nhi\r\nVALUE k 7 2\r\nhi\r\nEND\r\nHD\r\nVA 2 s2 f7 t-1 kk Oid\r\nhi\r\nMN\r\n";
    for side in [&mut direct, &mut client] {
        side.check(requests, replies);
        side.check_ttl("k:ttl", 5000);
    }
    assert_eq!(proxy.figure("pool:main:near_misses"), misses);
    for side in [&mut direct, &mut client] {
        side.check(
            "get k:none\r\nmg k:none v q\r\nmg k:none k Oid\r\n",
            "END\r\nEN kk:none Oid\r\n",
        );
    }
    let looks = || ["hits", "misses"].map(|it| proxy.figure(&format!("pool:main:near_{it}")));
    let with_token = format!("VALUE k 7 2 {}\r\nhi\r\nEND\r\n", client.gets("k").1);
    for (request, reply) in [
        ("gets k", &*with_token),
        ("gat 0 k", "VALUE k 7 2\r\nhi\r\nEND\r\n"),
        ("mg k T0", "HD\r\n"),
        ("mg k N30", "HD\r\n"),
    ] {
        copy(&proxy, &mut client, "k");
        let before = looks();
        client.check(format!("{request}\r\n"), reply);
        assert_eq!(looks(), before, "{request}");
    }
}

#[test]
fn a_write_around_the_proxy_shows_and_a_stale_item_keeps_its_lease() {
    let [node] = nodes();
    let flags = format!(
        "-p 0 --node {} --near-cache k --near-cache-staleness 1h --timeout 30s",
        node.address
    );
    let proxy = Server::spawn(&mut proxy_command(&flags));
    let (mut client, mut direct) = (proxy.connect(), node.connect());
    for value in ["1", "2", "3"] {
        direct.set("k", value);
        wait_until("it shows", || client.get("k") == Some(value.into()));
    }
    client.check("md k I\r\nget k\r\n", [b"HD\r\n", &hit("k", b"3")[..], b"END\r\n"].concat());
    wait_until("reads leave the token alone", || {
        let before = client.gets("k");
        client.get("k") == Some(b"3".into()) && client.gets("k") == before
    });
    assert_eq!(client.ask("mg k s\r\n"), "HD s1 X W");
}

#[test]
fn each_of_many_clients_reads_its_own_writes_through_reloads() {
    let nodes = nodes::<3>();
    let settings = |size: usize| {
        pool(&nodes, &format!("replicas = 2\nnear_cache = {{ prefix = 'k', size = {size} }}"))
    };
    let mut proxy = Proxy::start(&settings(1));
    let clients = [(); 8].map(|()| [proxy.connect(), proxy.connect()]);
    thread::scope(|scope| {
        for (number, [mut writer, mut reader]) in clients.into_iter().enumerate() {
            scope.spawn(move || {
                let key = format!("k{number}");
                for value in 1000..1300 {
                    let found = format!("VALUE {key} 0 4\r\n{value}\r\nEND\r\n");
                    reader.send(format!("get {key}\r\n"));
                    let set = format!("set {key} 0 0 4 noreply\r\n{value}\r\nget {key}\r\n");
                    writer.check(set, &found);
                    reader.read_items();
                    reader.check(format!("get {key}\r\n"), &found);
                }
            });
        }
        (2..6).for_each(|size| assert!(proxy.reload(&settings(size)).starts_with("reloaded")));
    });
    copy(&proxy, &mut proxy.connect(), "k0");
}

#[test]
fn copies_of_a_large_value_wait_for_the_buffer_budget() {
    let ([node], value) = (nodes(), seeded_bytes(1, MIB / 4));
    let proxy = Proxy::start(&format!("buffer_budget = 4\n{}", pool([&node], NEAR)));
    let mut client = proxy.connect();
    client.set("k", &value);
    copy(&proxy, &mut client, "k");
    let replies = [hit("k", &value).repeat(40), b"END\r\n".into()].concat();
    client.check(format!("get{}\r\n", " k".repeat(40)), replies);
    assert!(proxy.figure("refetches") > 0.0);
}

#[test]
fn nodes_without_a_feed_need_a_plain_bound() {
    let node = Node::start("-W");
    let flags = format!("-p 0 --node {} --near-cache k --timeout 30s", node.address);
    let error = refusal(&mut proxy_command(&flags));
    assert!(error.contains("change feed"), "{error}");
    let proxy = Proxy::start(&pool([&node], "near_cache = { prefix = 'k', feed = false }"));
    let mut client = proxy.connect();
    client.set("k", "1");
    copy(&proxy, &mut client, "k");
}
