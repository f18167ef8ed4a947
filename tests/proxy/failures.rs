//! Nodes that are killed or frozen, and that return.

use crate::items::{fill, found, held, insist, key};
use crate::support::packet::{Packet, op};
use crate::support::proxy::{Node, Proxy, list, nodes, pool};
use crate::support::time::wait_until;

fn await_repair(proxy: &Proxy, node: &Node) {
    wait_until("the node is repaired", || proxy.figure_of(node, "up") == 1.0);
}

#[test]
fn a_dead_nodes_keys_miss_and_its_writes_fail_in_every_protocol() {
    let mut nodes = nodes::<3>();
    let proxy = Proxy::start(&pool(&nodes, ""));
    let (mut client, mut binary) = (proxy.connect(), proxy.server.connect_binary());
    fill(&mut client, 0..300, "v");
    let lost = held(&nodes[1], 0..300, "v");
    nodes[1].kill();
    assert_eq!(
        found(&mut client, 0..300, "v"),
        Vec::from_iter((0..300).filter(|it| !lost.contains(it)))
    );
    let key = key(lost[0]);
    client.check(
        format!(
            "gat 5 {key}\r\nmg {key} v Oa N5\r\nmg {key} q\r\nme {key}\r\ndelete {key} noreply\r\n"
        ),
        "END\r\nEN Oa\r\nEN\r\n",
    );
    for write in [
        "set # 0 0 1\r\nv",
        "delete #",
        "incr # 1",
        "touch # 1",
        "ms # 1 q\r\nv",
        "md # q",
        "flush_all",
    ] {
        let reply = client.ask(format!("{}\r\n", write.replace('#', &key)));
        assert!(
            reply.starts_with(&format!("SERVER_ERROR {}", nodes[1].address)),
            "{write}: {reply}"
        );
    }
    binary.check_absent(&key);
    assert_eq!(binary.ask(&Packet::store(op::SETQ, &key, "v")).status, 0x86);

    nodes[1].revive();
    await_repair(&proxy, &nodes[1]);
    insist(&mut client, &format!("set {key} 0 0 1\r\nw\r\n"), &["STORED"]);
}

#[test]
fn a_frozen_node_is_waited_for_only_until_it_is_known_to_be_down() {
    let mut node = Node::start("");
    let proxy = Proxy::start(&pool([&node], "timeout = '300ms'"));
    let mut client = proxy.connect();
    insist(&mut client, "set k 0 0 1\r\nv\r\n", &["STORED"]);
    node.freeze();
    (0..1000).for_each(|_| assert_eq!(client.get("k"), None));
    assert!(proxy.figure_of(&node, "rejections") > 990.0);
}

/// Returns with the first node thawed and repaired. While it was frozen, `meanwhile` was sent.
fn miss_writes(
    settings: &str,
    meanwhile: impl Fn(&mut crate::support::client::Client),
) -> ([Node; 2], Proxy) {
    let mut nodes = nodes::<2>();
    let mut proxy = Proxy::start(&pool(&nodes, "replicas = 2"));
    fill(&mut proxy.connect(), 0..200, "old");
    proxy.reload(&pool(
        &nodes,
        &format!("replicas = 2\ntimeout = '500ms'\nramp = 0\nfallback = 0\n{settings}"),
    ));
    let mut client = proxy.connect();
    wait_until("both are connected", || found(&mut client, 0..200, "old").len() == 200);
    nodes[0].freeze();
    meanwhile(&mut client);
    assert!(proxy.figure_of(&nodes[0], "missed_writes") > 0.0);
    nodes[0].thaw();
    (nodes, proxy)
}

fn overwrite(client: &mut crate::support::client::Client) {
    // The first of these lies in the frozen node's socket.
    for version in ["mid", "new"] {
        for number in 0..50 {
            insist(
                client,
                &format!("set {} {number} 0 3\r\n{version}\r\n", key(number)),
                &["STORED"],
            );
        }
    }
    (50..100).for_each(|it| {
        insist(client, &format!("delete {}\r\n", key(it)), &["DELETED", "NOT_FOUND"])
    });
}

#[test]
fn nothing_stale_is_read_after_a_thaw_on_any_thread() {
    let (nodes, proxy) = miss_writes("", overwrite);
    let mut clients = [proxy.connect(), proxy.connect(), proxy.connect()];
    wait_until("the node is repaired", || {
        clients
            .iter_mut()
            .for_each(|client| assert!(found(client, 0..100, "new").iter().all(|&it| it < 50)));
        proxy.figure_of(&nodes[0], "up") == 1.0
    });
    assert_eq!(held(&nodes[0], 0..200, "old"), Vec::from_iter(100..200));
}

#[test]
fn past_the_bound_of_the_log_the_node_is_flushed() {
    let (nodes, mut proxy) = miss_writes("missed_writes = '1 KiB'", overwrite);
    await_repair(&proxy, &nodes[0]);
    assert!(held(&nodes[0], 0..200, "old").is_empty());
    proxy.server.process.wait_for_line("was flushed");
}

#[test]
fn a_flush_that_a_node_has_missed_is_made_up_for() {
    let (nodes, proxy) = miss_writes("", |client| {
        (0..5).for_each(|_| drop(found(client, 0..200, "old")));
        assert!(client.ask("flush_prefix key1\r\n").starts_with("SERVER_ERROR"));
    });
    await_repair(&proxy, &nodes[0]);
    assert_eq!(
        held(&nodes[0], 0..200, "old"),
        Vec::from_iter((0..200).filter(|it| !key(*it).starts_with("key1")))
    );
}

#[test]
fn the_log_outlasts_a_reload_and_a_new_name_and_a_stop_names_the_node() {
    let mut node = Node::start("");
    let mut proxy = Proxy::start(&pool([&node], ""));
    node.kill();
    assert!(proxy.connect().ask("delete k\r\n").starts_with("SERVER_ERROR"));
    proxy.reload(&pool([&node], "connections = 2"));
    assert_eq!(proxy.figure_of(&node, "missed_writes"), 1.0);
    proxy.reload(&pool([&node], "").replace("main", "renamed"));
    proxy.server.process.signal(libc::SIGTERM);
    assert!(proxy.server.process.wait().success());
    proxy.server.process.wait_for_line(&format!("{} has missed writes", node.address));
}

#[test]
fn the_gutter_stands_in_with_short_lifetimes() {
    let [mut node, gutter] = nodes();
    let proxy = Proxy::start(&pool(
        [&node],
        &format!("gutter = {{ nodes = {}, ttl = '100s' }}", list([&gutter])),
    ));
    let mut client = proxy.connect();
    node.kill();
    client.check("set a 0 0 1\r\nv\r\nms b 1\r\nv\r\nma c N0\r\n", "STORED\r\nHD\r\nHD\r\n");
    client.check("add d 0 9999 1\r\nv\r\ntouch a 0\r\n", "STORED\r\nTOUCHED\r\n");
    for key in ["a", "b", "c", "d"] {
        assert!(client.get(key).is_some());
        assert!(
            (50..=100).contains(&gutter.connect().ask_number(&format!("mg {key} t\r\n"), "HD t"))
        );
    }
}

#[test]
fn the_gutter_keeps_no_copy_of_what_is_written_after_an_outage() {
    let [mut node, gutter] = nodes();
    let proxy = Proxy::start(&pool(
        [&node],
        &format!("gutter = {{ nodes = {}, ttl = '1h' }}", list([&gutter])),
    ));
    let mut client = proxy.connect();
    node.kill();
    fill(&mut client, 0..10, "old");
    node.revive();
    await_repair(&proxy, &node);
    fill(&mut client, 0..5, "new");
    node.kill();
    assert_eq!(found(&mut client, 0..10, "old"), Vec::from_iter(5..10));
}
