//! Changing the pool while it serves.

use std::net::SocketAddr;

use crate::items::{fill, found, held, key};
use crate::support::client::Client;
use crate::support::memcached::memcached;
use crate::support::proxy::{Node, Proxy, list, nodes, pool, proxy_command};
use crate::support::server::{Server, reserve_address};
use crate::support::time::wait_until;

#[test]
fn a_new_node_begins_with_a_tenth_of_its_keys_and_costs_no_hit() {
    let nodes = nodes::<3>();
    let mut proxy = Proxy::start(&pool(&nodes[..2], "ramp = '20s'"));
    let mut client = proxy.connect();
    fill(&mut client, 0..3000, "v");
    proxy.reload(&pool(&nodes, "ramp = '20s'"));
    let mut moved = Vec::new();
    wait_until("the first keys have moved", || {
        assert_eq!(found(&mut client, 0..3000, "v").len(), 3000);
        moved = held(&nodes[2], 0..3000, "v");
        !moved.is_empty()
    });
    let share = proxy.figure_of(&nodes[2], "read_share");
    assert!(share <= 0.5 && moved.len() as f64 <= 1600.0 * share, "{} at {share}", moved.len());
    nodes[2].connect().check_ttl(&key(moved[0]), 5000);
}

#[test]
fn commands_that_depend_on_an_item_find_it_before_it_has_moved() {
    let nodes = nodes::<2>();
    let mut proxy = Proxy::start(&pool(&nodes[..1], "ramp = 0"));
    let mut client = proxy.connect();
    fill(&mut client, 0..250, "1");
    proxy.reload(&pool(&nodes, "ramp = 0"));
    let commands = [
        ("incr # 1", "2"),
        ("add # 0 0 1\r\nx", "NOT_STORED"),
        ("touch # 9999", "TOUCHED"),
        ("mg # s N30", "HD s1"),
        ("delete #", "DELETED"),
    ];
    for (number, (command, reply)) in (0..250).zip(commands.iter().cycle()) {
        assert_eq!(client.ask(format!("{}\r\n", command.replace('#', &key(number)))), *reply);
    }
    assert!(nodes[1].connect().stat("curr_items") > 50);
}

#[test]
fn a_node_that_joins_again_is_flushed_first() {
    let nodes = nodes::<2>();
    let mut proxy = Proxy::start(&pool(&nodes, "ramp = 0"));
    let mut client = proxy.connect();
    fill(&mut client, 0..200, "old");
    proxy.reload(&pool(&nodes[..1], "ramp = 0"));
    fill(&mut client, 0..200, "new");
    assert!(!held(&nodes[1], 0..200, "old").is_empty());
    proxy.reload(&pool(&nodes, "ramp = 0"));
    wait_until("all hit", || found(&mut client, 0..200, "new").len() == 200);
}

fn migrate(old: [SocketAddr; 2]) {
    let (new, old_list) = (nodes::<3>(), format!("{:?}", old.map(|it| it.to_string())));
    let before = format!("nodes = {old_list}\nhash = 'fnv1a_64'\ndistribution = 'modula'");
    let mut proxy = Proxy::start(&format!("[pools.main]\ntimeout = 30\n{before}"));
    let mut client = proxy.connect();
    fill(&mut client, 0..600, "v");
    proxy.reload(&pool(&new, &format!("ramp = '1s'\n[pools.main.previous]\n{before}")));
    (500..550).for_each(|it| client.check(format!("delete {}\r\n", key(it)), "DELETED\r\n"));
    wait_until("the new pool has all that is read", || {
        assert_eq!(found(&mut client, 0..400, "v").len(), 400);
        new.iter().map(|node| held(node, 0..400, "v").len()).sum::<usize>() == 400
    });
    (550..600).for_each(|it| client.check(format!("delete {}\r\n", key(it)), "DELETED\r\n"));
    fill(&mut client, 450..500, "w");
    let left_behind: usize =
        old.iter().map(|it| found(&mut Client::connect(*it), 400..600, "v").len()).sum();
    assert_eq!(left_behind, 50);
    proxy.reload(&pool(&new, ""));
    assert_eq!(found(&mut client, 0..450, "v").len(), 400);
    client.check_ttl(&key(7), 5000);
}

#[test]
fn a_migration_moves_what_is_read_and_deletes_in_both_pools() {
    let old = nodes::<2>();
    migrate(old.each_ref().map(|node| node.address));
}

#[test]
#[ignore = "needs MEMCACHED, the path of a memcached binary"]
fn a_pool_of_memcached_is_migrated() {
    let old = [memcached(""), memcached("")];
    migrate(old.each_ref().map(|node| node.address));
}

#[test]
fn a_shadow_is_compared_on_its_share_and_cannot_harm_the_pool() {
    let [node, mut shadow] = nodes();
    fill(&mut node.connect(), 0..1000, "v");
    let proxy = Proxy::start(&pool(
        [&node],
        &format!("shadow = {{ nodes = {}, share = '25%' }}", list([&shadow])),
    ));
    let (mut client, figure) = (proxy.connect(), |name| proxy.figure(&format!("pool:main:{name}")));
    found(&mut client, 0..1000, "v");
    let mut reads = 0.0;
    wait_until("the shadow is filled", || {
        reads = figure("shadowed_reads");
        reads > 200.0 && shadow.connect().stat("curr_items") as f64 == reads
    });
    assert!(
        reads < 300.0 && figure("shadow_hits") == 0.0 && held(&shadow, 0..1000, "v").is_empty()
    );
    found(&mut client, 0..1000, "v");
    wait_until("it has hit", || figure("shadow_hits") >= reads);
    assert!(figure("shadowed_hits") == figure("shadowed_reads") && figure("shadow_seconds") > 0.0);

    shadow.freeze();
    (0..20).for_each(|_| fill(&mut client, 0..1000, "w"));
    assert!(found(&mut client, 0..1000, "w").len() == 1000 && figure("shadow_failures") > 0.0);
}

#[test]
fn the_nodes_can_come_from_a_name() {
    let node = Node::start("");
    let proxy = Server::spawn(&mut proxy_command(&format!(
        "-p 0 --timeout 30s --dns localhost:{}",
        node.address.port()
    )));
    fill(&mut proxy.connect(), 0..10, "v");
    assert_eq!(held(&node, 0..10, "v").len(), 10);
}

#[test]
fn the_nodes_can_come_from_a_fleet() {
    let key_file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&key_file, "01".repeat(32)).unwrap();
    let (_held, seed) = reserve_address();
    let flags = |own: &str| {
        format!(
            "--cluster-key-file {} --cluster-seed {seed} --cluster-listen {own}",
            key_file.path().display()
        )
    };
    let first = Node::start(&flags(&seed.to_string()));
    let proxy = Proxy::start(&format!(
        "[pools.main]\nfleet = {}\nrefresh = '50ms'\nramp = 0\ntimeout = 30",
        list([&first])
    ));
    let mut client = proxy.connect();
    fill(&mut client, 0..100, "v");
    let second = Node::start(&flags("127.0.0.1:0"));
    wait_until("the second has keys", || {
        assert_eq!(found(&mut client, 0..100, "v").len(), 100);
        !held(&second, 0..100, "v").is_empty()
    });
}

#[test]
fn a_token_from_before_a_move_matches_nothing_after_it() {
    let [old, new] = nodes();
    let mut proxy = Proxy::start(&pool([&old], ""));
    let mut client = proxy.connect();
    old.connect().check("ms k 1 E7\r\na\r\n", "HD\r\n");
    new.connect().check("ms k 1 E7\r\nb\r\n", "HD\r\n");
    let (_, token) = client.gets("k");
    proxy.reload(&pool([&new], "ramp = 0"));
    client.check(format!("cas k 0 0 1 {token}\r\nc\r\n"), "EXISTS\r\n");
}

#[test]
fn another_setting_does_not_start_a_migration_anew() {
    let [old, new] = nodes();
    let migrating =
        |ramp| pool([&new], &format!("ramp = {ramp}\nprevious.nodes = {}", list([&old])));
    let mut proxy = Proxy::start(&migrating(0));
    let mut client = proxy.connect();
    fill(&mut client, 0..40, "v");
    proxy.reload(&migrating(9999));
    assert_eq!(found(&mut client, 0..40, "v").len(), 40);
}

#[test]
fn requests_that_waited_for_a_slow_reader_go_to_the_pool_of_their_time() {
    let nodes = nodes::<2>();
    let mut proxy = Proxy::start(&pool(&nodes[..1], "ramp = 0"));
    let (mut slow, mut other) = (proxy.connect(), proxy.connect());
    other.set("big", vec![0; 1_000_000]);
    let deletes: String = (0..8).map(|it| format!("delete {}\r\n", key(it))).collect();
    slow.send(format!("get{}\r\ndelete big\r\n{deletes}", " big".repeat(14)));
    wait_until("the values are on their way", || proxy.figure("bytes_written") > 1e6);
    proxy.reload(&pool(&nodes[1..], "ramp = 0"));
    fill(&mut other, 0..8, "v");
    slow.read_items();
    let replies: Vec<_> = (0..9).map(|_| slow.read_line()).collect();
    let left = found(&mut other, 0..8, "v").len();
    assert_eq!((&replies[1..], left), (&["DELETED"; 8].map(String::from)[..], 0));
}
