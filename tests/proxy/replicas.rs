//! Two copies of each key.

use std::thread;

use crate::items::{fill, found, held, key};
use crate::support::data::store_command;
use crate::support::packet::{Packet, op};
use crate::support::proxy::{Node, Proxy, nodes, pool};
use crate::support::time::wait_until;

fn start<const N: usize>(settings: &str) -> ([Node; N], Proxy) {
    let nodes = nodes();
    let proxy = Proxy::start(&pool(&nodes, &format!("replicas = 2\n{settings}")));
    (nodes, proxy)
}

/// The position of the node that decides on the key. It leaves the key absent.
fn first_owner(nodes: &[Node], proxy: &Proxy, key: &str) -> usize {
    let mut client = proxy.connect();
    client.check(format!("ma {key} N0\r\n"), "HD\r\n");
    let owner = nodes.iter().position(|node| node.connect().get(key).is_some());
    client.check(format!("md {key}\r\n"), "HD\r\n");
    owner.unwrap()
}

#[test]
fn a_killed_node_costs_no_hit_however_the_items_were_stored() {
    let (mut nodes, proxy) = start::<3>("");
    let (mut client, mut binary) = (proxy.connect(), proxy.server.connect_binary());
    fill(&mut client, 0..1000, "v");
    for (number, key) in (1000..1300).map(|it| (it, key(it))) {
        if number < 1100 {
            client.check(format!("add {key} {number} 0 1\r\nv\r\n"), "STORED\r\n");
        } else if number < 1200 {
            let token = client.ask(format!("mg {key} c N30\r\n"));
            let token = token.strip_prefix("HD c").and_then(|it| it.strip_suffix(" W")).unwrap();
            client.check(format!("ms {key} 1 F{number} C{token}\r\nv\r\n"), "HD\r\n");
        } else {
            binary.set(&key, "first");
            let token = client.gets(&key).1;
            client.check(format!("cas {key} {number} 0 1 {token}\r\nv\r\n"), "STORED\r\n");
        }
    }
    nodes[0].kill();
    assert_eq!(found(&mut client, 0..1300, "v").len(), 1300);
    (0..1300).for_each(|number| {
        assert_eq!(binary.ask(&Packet::keyed(op::GET, key(number))).value, b"v")
    });
}

#[test]
fn one_client_wins_a_lease_and_a_delete_voids_it() {
    let (_nodes, proxy) = start::<2>("");
    let win = |request: &'static str| -> Vec<String> {
        let asking: Vec<_> = (0..8)
            .map(|_| proxy.connect())
            .map(|mut it| thread::spawn(move || it.ask(request)))
            .collect();
        asking.into_iter().map(|it| it.join().unwrap()).filter(|it| it.ends_with(" W")).collect()
    };
    let mut client = proxy.connect();
    let [winner] = &win("mg k c N30\r\n")[..] else { panic!("there must be one winner") };
    let token = winner.split(' ').nth(1).unwrap().replace('c', "C");
    client.check(
        format!("md k\r\nms k 1 {token}\r\nv\r\nms k 1\r\nw\r\nmd k I\r\n"),
        "HD\r\nNF\r\nHD\r\nHD\r\n",
    );
    assert_eq!(client.get("k"), Some(b"w".into()));
    assert_eq!(win("mg k\r\n").len(), 1);
}

#[test]
fn cas_loops_lose_no_update_and_leave_no_older_value_on_the_replica() {
    let (nodes, proxy) = start::<2>("");
    proxy.connect().set("n", "0");
    thread::scope(|scope| {
        for mut client in (0..6).map(|_| proxy.connect()) {
            scope.spawn(move || {
                for _ in 0..100 {
                    while {
                        let (value, token) = client.gets("n");
                        let next = (crate::support::data::parse_number(&value) + 1).to_string();
                        client.ask(format!("cas n 0 0 {} {token}\r\n{next}\r\n", next.len()))
                            != "STORED"
                    } {}
                }
            });
        }
    });
    assert_eq!(proxy.connect().get("n"), Some(b"600".into()));
    assert!(nodes.iter().all(|node| node.connect().get("n").is_none_or(|it| it == b"600")));
}

#[test]
fn a_token_from_before_a_failover_matches_nothing_after_it() {
    let (mut nodes, proxy) = start::<2>("");
    let (first, mut client) = (first_owner(&nodes, &proxy, "k"), proxy.connect());
    // Another value has the same token on the replica.
    nodes[first].connect().check("ms k 1 E7\r\na\r\n", "HD\r\n");
    nodes[1 - first].connect().check("ms k 1 E7\r\nb\r\n", "HD\r\n");
    let (value, old_token) = client.gets("k");
    assert_eq!(value, b"a");
    nodes[first].kill();
    let (value, token) = client.gets("k");
    assert_eq!((&value[..], client.ask_number("mg k c\r\n", "HD c")), (&b"b"[..], token));
    client.check(
        format!("cas k 0 0 1 {old_token}\r\nc\r\ncas k 0 0 1 {token}\r\nd\r\n"),
        "EXISTS\r\nSTORED\r\n",
    );
}

#[test]
fn a_replica_keeps_nothing_that_the_first_owner_has_changed_or_denied() {
    let (nodes, proxy) = start::<2>("");
    let (first, mut client) = (first_owner(&nodes, &proxy, "k"), proxy.connect());
    for is_evicted in [false, true] {
        for change in
            ["incr k 1", "append k 0 0 1\r\n0", "replace k 0 0 1\r\n2", "md k I", "touch k -1"]
        {
            client.check(store_command("set", "k", b"1"), "STORED\r\n");
            if is_evicted {
                nodes[first].connect().check("md k\r\n", "HD\r\n");
            }
            client.ask(format!("{change}\r\n"));
            assert_ne!(nodes[1 - first].connect().get("k"), Some(b"1".into()), "{change}");
        }
    }
}

#[test]
fn a_node_that_returns_empty_costs_no_hit_and_gets_its_items_back() {
    let (mut nodes, proxy) = start::<3>("ramp = '2s'");
    let mut client = proxy.connect();
    fill(&mut client, 0..600, "v");
    let own = held(&nodes[0], 0..600, "v");
    nodes[0].kill();
    assert_eq!(found(&mut client, 0..600, "v").len(), 600);
    nodes[0].revive();
    wait_until("it has them all", || {
        assert_eq!(found(&mut client, 0..600, "v").len(), 600);
        held(&nodes[0], 0..600, "v") == own
    });
    nodes[0].connect().check_ttl(&key(own[0]), 5000);
}

#[test]
fn with_a_zone_plain_reads_go_to_the_replica_there() {
    let nodes = nodes::<2>();
    let [near, far] = nodes.each_ref().map(|node| node.address);
    let list =
        format!("[{{ address = '{near}', zone = 'a' }}, {{ address = '{far}', zone = 'b' }}]");
    let proxy = Proxy::start(&format!(
        "[pools.main]\nnodes = {list}\nreplicas = 2\nzone = 'a'\ntimeout = 30"
    ));
    let mut client = proxy.connect();
    fill(&mut client, 0..100, "v");
    wait_until("the near node serves nearly all", || {
        let before = proxy.figure_of(&nodes[0], "hits");
        (0..100).for_each(|it| assert!(client.get(&key(it)).is_some()));
        proxy.figure_of(&nodes[0], "hits") - before > 90.0
    });
}

#[test]
fn writes_through_different_threads_leave_the_replicas_alike() {
    let (nodes, proxy) = start::<2>("");
    let (mut clients, mut direct) =
        ([proxy.connect(), proxy.connect()], nodes.each_ref().map(Node::connect));
    for _ in 0..500 {
        clients[0].send("set k 0 0 1\r\nv\r\n");
        clients[1].send("delete k\r\n");
        clients.iter_mut().for_each(|client| drop(client.read_line()));
        assert_eq!(direct[0].get("k"), direct[1].get("k"));
    }
}

#[test]
fn a_node_that_was_away_for_a_moment_keeps_its_counters_and_leases() {
    let (mut nodes, mut proxy) = start::<2>("");
    let mut client = proxy.connect();
    for number in 0..20 {
        client.check(format!("ma n{number} N0 J5\r\nmg lease{number} N99\r\n"), "HD\r\nHD W\r\n");
    }
    proxy.reload(&pool(&nodes, "replicas = 2\ntimeout = '500ms'"));
    nodes[0].freeze();
    found(&mut client, 0..100, "v");
    nodes[0].thaw();
    proxy.reload(&pool(&nodes, "replicas = 2"));
    wait_until("it is read from", || {
        found(&mut client, 0..100, "v");
        nodes
            .iter()
            .all(|node| proxy.figure_of(node, "up") == 1.0 && proxy.figure_of(node, "misses") > 0.0)
    });
    for number in 0..20 {
        client.check(format!("incr n{number} 1\r\nmg lease{number} N99\r\n"), "6\r\nHD Z\r\n");
    }
}
