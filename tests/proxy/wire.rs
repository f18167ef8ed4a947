//! What a client sees while all is well. The differential test has the rest.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::thread;

use crate::items::{fill, found, held};
use crate::support::data::{seeded_bytes, store_command};
use crate::support::packet::{Packet, op};
use crate::support::proxy::{Node, Proxy, list, nodes, pool, proxy_command};
use crate::support::server::Server;
use crate::support::time::wait_until;
use crate::support::wire_cases::replay;

#[test]
fn flags_alone_are_enough_and_keys_go_where_the_library_puts_them() {
    let nodes = nodes::<3>();
    let [a, b, c] = nodes.each_ref().map(|node| node.address);
    let proxy = Server::spawn(&mut proxy_command(&format!(
        "-l 127.0.0.1 -p 0 -t 2 --timeout 30s --node {a} --node {b},{c}"
    )));
    fill(&mut proxy.connect(), 0..3000, "v");
    assert_eq!(found(&mut proxy.connect(), 0..3100, "v"), Vec::from_iter(0..3000));
    assert!(nodes.iter().all(|node| (600..1400).contains(&held(node, 0..3000, "v").len())));
    let library =
        corecache::client::Client::builder([a, b, c]).timeout(crate::support::time::PATIENCE);
    let found = library
        .build_blocking()
        .unwrap()
        .get_many::<corecache::client::Raw>((0..3000).map(crate::items::key));
    assert!(found.into_iter().all(|it| it.unwrap().is_some()));
}

#[test]
fn recorded_cases_get_the_recorded_replies() {
    let nodes = nodes::<3>();
    for replicas in [1, 2] {
        replay(&Proxy::start(&pool(&nodes, &format!("replicas = {replicas}"))).server);
    }
}

#[test]
fn commands_on_one_key_keep_their_order_and_outlast_a_close() {
    let nodes = nodes::<3>();
    for replicas in [1, 2] {
        let proxy = Proxy::start(&pool(&nodes, &format!("replicas = {replicas}")));
        let round = |it| {
            format!(
                "set n 0 0 3\r\n{it:03}\r\nget n\r\nappend n 0 0 1\r\n0\r\nincr n 1\r\ndelete n\r\nget n\r\n"
            )
        };
        let replies = |it| {
            format!(
                "STORED\r\nVALUE n 0 3\r\n{it:03}\r\nEND\r\nSTORED\r\n{}\r\nDELETED\r\nEND\r\n",
                it * 10 + 1
            )
        };
        let (requests, replies): (String, String) =
            (0..200).map(|it| (round(it), replies(it))).collect();
        proxy.connect().check_duplex(requests.as_bytes(), replies.as_bytes());
        proxy
            .connect()
            .send(format!("set c 0 0 1 noreply\r\n0\r\n{}", "incr c 1 noreply\r\n".repeat(500)));
        wait_until("all have counted", || proxy.connect().get("c") == Some(b"500".into()));
    }
}

#[test]
fn keys_that_are_no_words_and_values_of_any_size_pass_untouched() {
    let nodes = nodes::<2>();
    let proxy = Proxy::start(&pool(&nodes, "replicas = 2"));
    let (mut binary, mut text) = (proxy.server.connect_binary(), proxy.connect());
    for (seed, key) in
        [" ".repeat(250), " ".repeat(186), "a b".into(), "\0".repeat(200)].iter().enumerate()
    {
        let value = seeded_bytes(seed as u64, 1_000_000 >> (4 * seed));
        binary.store(Packet::store(op::SET, key, &value).words(&[u32::MAX, 0]));
        let hit = binary.ask(&Packet::keyed(op::GETK, key));
        assert!(hit.key == key.as_bytes() && hit.value == value && hit.extras == [0xff; 4]);
    }
    text.check(store_command("set", "a\0b", b"flush_all\r\n"), "STORED\r\n");
    text.check(
        "get a\0b\r\ntouch a\0b 0\r\n",
        "VALUE a\0b 0 11\r\nflush_all\r\n\r\nEND\r\nTOUCHED\r\n",
    );
    text.check("ms k 11 O\0\r\nflush_all\r\n\r\n", "CLIENT_ERROR bad command line format\r\n");
    assert_eq!(nodes[0].connect().stat("curr_items"), 5);
}

#[test]
fn each_kind_of_flush_reaches_every_node_of_every_pool() {
    let nodes = nodes::<3>();
    let other =
        format!("[pools.other]\nprefix = 'key1'\ntimeout = 30\nnodes = {}", list(&nodes[2..]));
    let proxy = Proxy::start(&pool(&nodes[..2], &other));
    let mut client = proxy.connect();
    for flush in ["flush_all", "flush_prefix key", "flush_all 1"] {
        fill(&mut client, 0..100, "v");
        assert_eq!(held(&nodes[2], 0..100, "v"), [vec![1], (10..20).collect()].concat());
        client.check(format!("{flush}\r\n"), "OK\r\n");
        wait_until(flush, || nodes.iter().all(|node| held(node, 0..100, "v").is_empty()));
    }
    client.check(
        "ms key1 1 Gt\r\nv\r\nms b 1 Gt\r\nv\r\nms c 1\r\nv\r\nflush_tag t\r\n",
        "HD\r\nHD\r\nHD\r\nOK\r\n",
    );
    client.check("mg key1\r\nmg b\r\nmg c\r\n", "EN\r\nEN\r\nHD\r\n");
    assert!(client.ask("shutdown\r\n").starts_with("CLIENT_ERROR the proxy does not"));
}

#[test]
fn hash_tags_keep_keys_together() {
    let nodes = nodes::<3>();
    let proxy = Proxy::start(&pool(&nodes, "hash_tag = '{}'"));
    let mut client = proxy.connect();
    (0..50).for_each(|it| client.set(&format!("{it}:{{user7}}:{{{it}}}"), "v"));
    let mut counts = nodes.each_ref().map(|node| node.connect().stat("curr_items"));
    counts.sort();
    assert_eq!(counts, [0, 0, 50]);
}

#[test]
fn requests_of_many_clients_share_a_write_to_a_node() {
    let mut node = Node::start("");
    let proxy = Proxy::start(&pool([&node], ""));
    let mut clients: Vec<_> = (0..100).map(|_| proxy.connect()).collect();
    node.freeze();
    clients.iter_mut().for_each(|client| client.send("get k\r\n"));
    thread::sleep(std::time::Duration::from_millis(200));
    node.thaw();
    clients.iter_mut().for_each(|client| client.expect("END\r\n"));
    let [requests, batches, connections] =
        ["requests", "batches", "connections"].map(|it| proxy.figure_of(&node, it));
    assert!(requests == 100.0 && batches < 100.0 && connections == 2.0, "{batches} {connections}");
}

#[test]
fn stats_and_metrics_give_the_pool_and_each_node() {
    let mut nodes = nodes::<2>();
    let mut proxy = Proxy::start(&format!("metrics = '127.0.0.1:0'\n{}", pool(&nodes, "")));
    let mut client = proxy.connect();
    fill(&mut client, 0..100, "v");
    found(&mut client, 0..150, "v");
    let expected = [
        ("curr_items", "100"),
        ("cmd_get", "150"),
        ("get_misses", "50"),
        ("pool:main:nodes_up", "2"),
    ];
    client.check_stats("stats", &expected);
    let own = held(&nodes[0], 0..100, "v").len();
    assert_eq!(proxy.figure_of(&nodes[0], "hits"), own as f64);

    nodes[1].kill();
    wait_until("it is down", || {
        found(&mut client, 0..100, "v").len() == own && proxy.figure("pool:main:nodes_up") == 1.0
    });
    let line = proxy.server.process.wait_for_line("metrics are at");
    let address = line.split('/').nth(2).unwrap();
    let (mut socket, mut page) = (TcpStream::connect(address).unwrap(), String::new());
    socket.write_all(b"GET /metrics HTTP/1.1\r\n\r\n").unwrap();
    socket.read_to_string(&mut page).unwrap();
    let up = |node: &Node, up| {
        format!(
            "corecache_proxy_node_up{{pool=\"main\",node=\"{}\",role=\"member\"}} {up}",
            node.address
        )
    };
    for line in [
        &up(&nodes[0], 1),
        &up(&nodes[1], 0),
        "corecache_proxy_cmd_set_total 100",
        "corecache_proxy_pool_nodes{pool=\"main\"} 2",
    ] {
        assert!(page.lines().any(|it| it == line), "no {line} in {page}");
    }
    assert_eq!(page.matches("# TYPE corecache_proxy_node_up ").count(), 1);
}

#[test]
fn tokens_fit_into_32_bits_and_those_of_users_keep_their_order() {
    let nodes = nodes::<1>();
    let proxy = Proxy::start(&pool(&nodes, ""));
    let mut client = proxy.connect();
    client.set("k", "1");
    assert!(client.cas_of("k") < 1 << 32);
    for version in (5..20).chain(1_800_000_000..1_800_000_020) {
        client.check(format!("ms k 1 c E{version}\r\n1\r\n"), format!("HD c{version}\r\n"));
        client.check(format!("ms k 1 I C{}\r\n2\r\n", version + 1), "EX\r\n");
        client.check(format!("ms k 1 I C{}\r\n2\r\n", version - 1), "HD\r\n");
    }
}
