//! What travels, and what stays.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;

use corecache::client::{Client as Pool, Lifetime};

use crate::earth::*;
use crate::support::client::Client;
use crate::support::data::{key_on_each_shard, largest_value, seeded_bytes};
use crate::support::driver::Driver;
use crate::support::server::{Server, reserve_address};
use crate::support::time::wait_until;

#[test]
#[ignore = "needs nats-server"]
fn deletes_stale_marks_and_flushes_travel_and_fills_do_not() {
    let earth = Earth::new();
    let (_servers, [mut eu, mut us]) = earth.pair("");
    for key in
        ["db:a", "db:b", "db:c", "db:tagged", "db:x:1", "s:tagged", "s:x", "home", "home:tagged"]
    {
        us.check(
            format!("ms {key} 2{}\r\nus\r\n", if key.ends_with("tagged") { " Gred" } else { "" }),
            "HD\r\n",
        );
    }
    carry(&mut us, &mut eu);
    eu.set("db:c", "eu");
    eu.set("home", "eu");
    eu.check("delete db:a\r\nmd db:b I T30\r\ndelete home\r\n", "NOT_FOUND\r\nNF\r\nDELETED\r\n");
    eu.check(
        "flush_tag red\r\nflush_prefix db:x\r\nflush_prefix home\r\nflush_all\r\n",
        "OK\r\n".repeat(4),
    );
    carry(&mut eu, &mut us);
    assert_eq!(
        ["db:a", "db:tagged", "db:x:1", "s:tagged"].map(|key| us.get(key)),
        [const { None }; 4]
    );
    assert_eq!(
        ["db:c", "s:x", "home", "home:tagged"].map(|key| text(&mut us, key).unwrap()),
        ["us"; 4]
    );
    let reply = us.ask("mg db:b t\r\n");
    let ttl = reply.strip_prefix("HD t").and_then(|it| it.strip_suffix(" X W")?.parse().ok());
    assert!(matches!(ttl, Some(1..=30)), "{reply}");
}

#[test]
#[ignore = "needs nats-server"]
fn a_copy_has_what_each_command_left_and_nothing_echoes() {
    for (driver, threads) in [(Driver::Uring, 1), (Driver::Epoll, 3), (Driver::Glommio, 2)] {
        let earth = Earth::new();
        let (servers, [mut eu, mut us]) =
            earth.pair(&format!("--io {} -t {threads}", driver.name()));
        let (sent, mut subscriber) = (count(&mut us, "changes_sent"), servers[US].connect());
        subscriber.check("subscribe s:n\r\n", "OK\r\n");
        eu.check("ms s:a 2 F7 T100 Gred\r\nhi\r\nappend s:a 0 0 1\r\n!\r\n", "HD\r\nSTORED\r\n");
        eu.check(
            "add s:n 0 0 1\r\n7\r\nincr s:n 5\r\ntouch s:n 500\r\n",
            "STORED\r\n12\r\nTOUCHED\r\n",
        );
        eu.check("ms czogYQ== 1 b\r\nb\r\nms s:old 1\r\nx\r\nmd s:old I\r\n", "HD\r\n".repeat(3));
        eu.check("mg s:lease N30\r\nreplace s:none 0 0 1\r\nx\r\n", "HD W\r\nNOT_STORED\r\n");
        carry(&mut eu, &mut us);
        us.check(
            "mg s:a f v\r\nmg s:n v\r\nmg czogYQ== b k v\r\n",
            "VA 3 f7\r\nhi!\r\nVA 2\r\n12\r\nVA 1 kczogYQ== b\r\nb\r\n",
        );
        us.check("mg s:old v\r\nmg s:lease\r\nmg s:none\r\n", "VA 1 X W\r\nx\r\nEN\r\nEN\r\n");
        us.check_ttl("s:a", 100);
        us.check_ttl("s:n", 500);
        subscriber.check("changes\r\n", "set s:n\r\nset s:n\r\ntouch s:n\r\nEND\r\n");
        carry(&mut us, &mut eu);
        assert!(
            count(&mut us, "changes_sent") <= sent + 1,
            "only the last probe can still have been uncounted"
        );
        us.check("flush_tag red\r\nmg s:a\r\n", "OK\r\nEN\r\n");
    }
}

#[test]
#[ignore = "needs nats-server"]
fn what_is_written_right_after_a_flush_survives_it() {
    let earth = Earth::new();
    let (_servers, [mut eu, mut us]) = earth.pair("-t 4");
    let (before, after) = (key_on_each_shard("s:before", 4), key_on_each_shard("s:after", 4));
    let sets = |keys: &[String]| {
        keys.iter().map(|key| format!("ms {key} 1 q\r\nx\r\n")).collect::<String>()
    };
    eu.check(format!("{}flush_prefix s:\r\n{}mn\r\n", sets(&before), sets(&after)), "OK\r\nMN\r\n");
    carry(&mut eu, &mut us);
    assert!(
        before.iter().all(|key| us.get(key).is_none())
            && after.iter().all(|key| us.get(key).is_some())
    );
}

#[test]
#[ignore = "needs nats-server"]
fn a_value_too_large_for_the_bus_or_the_reader_travels_as_a_delete() {
    let earth = Earth::new();
    let servers = [earth.start(EU, "-I 8m"), earth.start(US, "-I 900k")];
    let mut clients = servers.each_ref().map(Server::connect);
    meet(&mut clients);
    let [mut eu, mut us] = clients;
    let fitting = largest_value("s:big", 900 << 10);
    for (bytes, arrives) in [
        (fitting, true),
        (fitting + 1, false),
        (1 << 20, false),
        (5 << 20, false),
        (9 << 20, false),
    ] {
        eu.set("s:big", "small");
        let value = seeded_bytes(1, bytes);
        eu.ask([format!("set s:big 0 0 {bytes}\r\n").as_bytes(), &value, b"\r\n"].concat());
        carry(&mut eu, &mut us);
        assert!(us.get("s:big") == arrives.then_some(value), "{bytes} bytes");
    }
    assert_eq!((count(&mut eu, "values_withheld"), count(&mut us, "eu:flushes")), (2, 0));
}

#[test]
#[ignore = "needs nats-server"]
fn a_delete_is_repeated_in_both_regions_for_a_replica_that_lagged() {
    let earth = Earth::new();
    let servers = [EU, US].map(|region| earth.start(region, "--region-repeat-deletes 3s"));
    let mut clients = servers.each_ref().map(|server| server.connect());
    assert!(
        count(&mut clients[1], "repeat_bytes") > 0,
        "a new node must make up for earlier deletes"
    );
    meet(&mut clients);
    let [mut eu, mut us] = clients;
    let await_repeats =
        |it: &mut Client| wait_until("none waits", || count(it, "repeat_bytes") == 0);
    [&mut eu, &mut us].into_iter().for_each(await_repeats);
    eu.check(
        "delete db:row\r\ndelete s:cart\r\nflush_prefix s:\r\n",
        "NOT_FOUND\r\nNOT_FOUND\r\nOK\r\n",
    );
    carry(&mut eu, &mut us);
    [&mut eu, &mut us].into_iter().for_each(stock);
    for client in [&mut eu, &mut us] {
        wait_until("the stale fill goes", || {
            client.get("db:row").is_none() && count(client, "repeat_bytes") == 0
        });
        assert!(client.get("s:cart").is_some());
    }
}

#[test]
#[ignore = "needs nats-server"]
fn tenants_stay_apart() {
    let earth = Earth::new();
    let tenant =
        |name, more| format!("[tenants.{name}]\nmemory = \"8m\"\npassword = \"{name}\"\n{more}\n");
    let [shop, blog, only] =
        [tenant("shop", "admin = true"), tenant("blog", ""), tenant("only", "")];
    fs::write(earth.site.path("eu"), format!("{shop}{blog}{only}")).unwrap();
    fs::write(earth.site.path("us"), blog + &shop).unwrap();
    let servers = [earth.start(EU, "--tenants eu"), earth.start(US, "--tenants us")];
    let log_in = |server: &Server, login: &str| {
        let mut client = server.connect();
        client.check(format!("set auth 0 0 9\r\n{login} {login}\r\n"), "STORED\r\n");
        client
    };
    let [mut shop, mut blog] =
        ["shop", "blog"].map(|login| servers.each_ref().map(|it| log_in(it, login)));
    meet(&mut shop);
    shop[EU].set("s:k", "shop");
    blog[EU].set("s:k", "blog");
    blog[US].set("db:k", "blog");
    log_in(&servers[EU], "only")
        .check("set s:k 0 0 4\r\nonly\r\nflush_prefix s:\r\n", "STORED\r\nOK\r\n");
    shop[EU].check("delete db:k\r\n", "NOT_FOUND\r\n");
    let [eu, us] = &mut shop;
    carry(eu, us);
    assert_eq!(
        [text(us, "s:k"), text(&mut blog[US], "s:k"), text(&mut blog[US], "db:k")]
            .map(Option::unwrap),
        ["shop", "blog", "blog"]
    );
    blog[US].check("stats regions\r\n", "CLIENT_ERROR this command needs an admin\r\n");
}

/// Writes 300 keys through each pool, and finds each just once in the other.
fn check_shares(servers: &[Vec<Server>; 2]) {
    let pools = servers.each_ref().map(|it| {
        Pool::builder(it.iter().map(|it| it.address))
            .timeout(crate::support::time::PATIENCE)
            .build_blocking()
            .unwrap()
    });
    for (from, to) in [(EU, US), (US, EU)] {
        let keys = Vec::from_iter((0..300).map(|it| format!("s:{from}:{it}")));
        wait_until("all keys arrive", || {
            keys.iter().for_each(|key| pools[from].set(key, key, Lifetime::FOREVER).unwrap());
            servers[from].iter().for_each(|a| {
                servers[to].iter().for_each(|b| carry(&mut a.connect(), &mut b.connect()))
            });
            keys.iter().all(|key| pools[to].get::<String>(key).unwrap().as_ref() == Some(key))
        });
        let held = |server: &Server| {
            let mut client = server.connect();
            keys.iter().filter_map(|key| client.get(key)).count()
        };
        assert_eq!(servers[to].iter().map(held).sum::<usize>(), keys.len());
    }
}

#[test]
#[ignore = "needs nats-server"]
fn three_nodes_and_two_each_keep_their_own_keys() {
    let earth = Earth::new();
    let region = |region, nodes| {
        let places = Vec::from_iter((0..nodes).map(|_| reserve_address()));
        let list = Vec::from_iter(places.iter().map(|it| it.1.to_string())).join(",");
        Vec::from_iter(
            places
                .iter()
                .map(|(_, own)| earth.start(region, &format!("-l {own} --region-nodes {list}"))),
        )
    };
    let servers = [region(EU, 3), region(US, 2)];
    check_shares(&servers);
    servers[US].iter().for_each(|it| stock(&mut it.connect()));
    servers[EU][0].connect().check("delete db:row\r\n", "NOT_FOUND\r\n");
    servers[US].iter().for_each(|it| {
        wait_until("every node deletes it", || it.connect().get("db:row").is_none())
    });
}

#[test]
#[ignore = "needs nats-server"]
fn the_nodes_of_a_fleet_share_the_keys_without_a_list() {
    let earth = Earth::new();
    fs::write(earth.site.path("key"), "5a".repeat(32)).unwrap();
    let fleet = "--region-nodes fleet --cluster-key-file key --cluster-listen 127.0.0.1:0";
    let mut first = earth.start(US, fleet);
    let line = first.process.wait_for_line("gossip at ");
    let seed = line.split_once("gossip at ").unwrap().1.split(',').next().unwrap();
    let us = vec![earth.start(US, &format!("{fleet} --cluster-seed {seed}")), first];
    us.iter().for_each(|it| {
        wait_until("they meet", || it.connect().stats("stats cluster")["nodes"] == "2")
    });
    check_shares(&[vec![earth.start(EU, "")], us]);
}

#[test]
#[ignore = "needs nats-server"]
fn the_stream_is_bounded_and_the_metrics_show_both_sides() {
    let (earth, (_held, address)) = (Earth::new(), reserve_address());
    let servers = [earth.start(EU, &format!("--metrics {address}")), earth.start(US, "")];
    meet(&mut servers.each_ref().map(Server::connect));
    let stream = &earth.buses[EU].request("$JS.API.STREAM.INFO.corecache-eu", "")["config"];
    assert_eq!(
        (stream["max_bytes"].as_u64(), stream["max_age"].as_u64()),
        (Some(1 << 30), Some(3_600_000_000_000))
    );
    let (mut socket, mut page) = (TcpStream::connect(address).unwrap(), String::new());
    socket
        .write_all(b"GET /metrics HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n")
        .unwrap();
    socket.read_to_string(&mut page).unwrap();
    for series in [
        "own_bus_up 1",
        "backlog_bytes ",
        "nodes{region=\"us\"} 1",
        "lag_seconds{region=\"us\"} ",
        "flushes_total{region=\"us\"} 0",
    ] {
        assert!(page.contains(&format!("\ncorecache_region_{series}")), "{series}");
    }
}

#[test]
#[ignore = "needs nats-server"]
fn without_a_list_only_a_lone_node_keeps_copies() {
    let earth = Earth::new();
    let ([_eu, mut first], mut clients) = earth.pair("");
    stock(&mut clients[US]);
    let second = earth.start(US, "--region-nodes all");
    first.process.wait_for_line("set --region-nodes");
    await_flush(&mut clients[US]);
    let [mut eu, mut us] = clients;
    us.set("s:k", "old");
    carry(&mut us, &mut eu);
    let mut pair = [eu, second.connect()];
    meet(&mut pair);
    pair[EU].set("s:k", "new");
    carry(&mut pair[EU], &mut us);
    assert_eq!(us.get("s:k"), None);
    crate::support::site::stop(second);
    first.process.wait_for_line("this node is alone");
    let [eu, _] = pair;
    meet(&mut [eu, us]);
}

#[test]
#[ignore = "needs nats-server"]
fn a_stream_of_the_operators_keeps_its_limit_and_a_lease_is_no_value() {
    let earth = Earth::new();
    let stream = r#"{"name":"corecache-eu","subjects":["corecache.eu.*"],"max_msg_size":65536}"#;
    earth.buses[EU].request("$JS.API.STREAM.CREATE.corecache-eu", stream);
    let (_servers, [mut eu, mut us]) = earth.pair("");
    eu.set("s:big", "small");
    eu.set("s:big", vec![0; 100_000]);
    eu.check("mg s:lease N30\r\nmd s:lease I\r\n", "HD W\r\nHD\r\n");
    carry(&mut eu, &mut us);
    us.check("mg s:big\r\nmg s:lease\r\n", "EN\r\nEN\r\n");
    assert_eq!(count(&mut us, "eu:flushes"), 0);
}
