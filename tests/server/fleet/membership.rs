//! `config get cluster` and `stats cluster`

use std::net::{SocketAddr, UdpSocket};

use super::site::{Site, cluster_stat, discover, freeze, stop, wait_for_agreement};
use crate::support::client::Client;
use crate::support::driver::skip;
use crate::support::packet::{Packet, UNKNOWN_COMMAND};
use crate::support::server::Server;

#[test]
fn nodes_are_listed_in_elasticaches_format_with_their_zones() {
    let site = Site::new();
    let (first, second) = (site.start(0, ""), site.start(1, "--zone eu-1a"));
    assert_eq!(discover(&mut second.connect()).1.len(), 2, "a newcomer's first list is whole");
    let version = wait_for_agreement(&[&first, &second]);
    let ip = first.address.ip();
    let body = format!("{version}\n{ip}|{ip}|11000 {ip}|{ip}|11001\n");
    let reply = format!("MN\r\nCONFIG cluster 0 {}\r\n{body}\r\nEND\r\n", body.len());
    first.connect().check("mn\r\nconfig get cluster\r\n", reply);
    for page in [first.connect().stats("stats cluster"), second.connect_binary().stats("cluster")] {
        assert_eq!(page["0:address"], first.address.to_string());
        assert_eq!(page["1:address"], second.address.to_string());
        assert_eq!((page.get("0:zone"), &*page["1:zone"], &*page["nodes"]), (None, "eu-1a", "2"));
    }
}

#[test]
fn the_version_rises_as_nodes_die_freeze_return_and_leave() {
    let site = Site::new();
    let [seed, mut frozen, killed, last] = site.start_all("");
    let mut versions = vec![wait_for_agreement(&[&seed, &frozen, &killed, &last])];
    drop(killed);
    freeze(&mut frozen);
    versions.push(wait_for_agreement(&[&seed, &last]));
    assert_eq!(cluster_stat(&mut last.connect(), "unreachable_nodes"), 2);
    frozen.process.signal(libc::SIGCONT);
    let reborn = site.start(2, "");
    versions.push(wait_for_agreement(&[&seed, &frozen, &reborn, &last]));
    stop(seed);
    versions.push(wait_for_agreement(&[&frozen, &reborn, &last]));
    assert_eq!(cluster_stat(&mut last.connect(), "unreachable_nodes"), 0, "it said farewell");
    assert!(versions.is_sorted_by(|earlier, later| earlier < later), "{versions:?}");
}

#[test]
fn a_free_port_is_logged_and_a_seed_can_be_a_name() {
    let site = Site::new();
    let start = |flags: &str| {
        let flags = format!("--cluster-listen 127.0.0.1:0 --cluster-key-file key {flags}");
        Server::spawn(&mut site.command(&flags))
    };
    let first = start("");
    let line = first.process.log().iter().find_map(|line| line.strip_prefix("gossip at "));
    let gossip: SocketAddr = line.unwrap().split(',').next().unwrap().parse().unwrap();
    let second = start(&format!("--cluster-seed localhost:{}", gossip.port()));
    wait_for_agreement(&[&first, &second]);
}

#[test]
fn a_fleet_works_over_ipv6() {
    if let Err(error) = UdpSocket::bind("[::1]:0") {
        return skip(&format!("there is no IPv6: {error}"));
    }
    let site = Site::new();
    let flags = "-l [::1]:0 --cluster-listen [::1]:0 --cluster-key-file key";
    let first = Server::spawn(&mut site.command(flags));
    let seed = first.connect().stats("stats cluster")["0:gossip_address"].clone();
    let second = Server::spawn(&mut site.command(&format!("{flags} --cluster-seed {seed}")));
    wait_for_agreement(&[&first, &second]);
    assert!(second.connect().stats("stats cluster")["1:address"].starts_with("[::1]:"));
}

#[test]
fn the_metrics_count_nodes_and_flushes() {
    let site = Site::new();
    let server = site.start(0, &format!("--metrics {}", site.address(9)));
    server.connect().check("flush_tag t cluster\r\n", "OK\r\n");
    let mut scraper = Client::connect(site.address(9));
    scraper.send("GET /metrics HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n");
    let page = String::from_utf8(scraper.read_until_closed()).unwrap();
    for sample in ["nodes 1", "flushes_sent_total 1", "self_flushes_total 0"] {
        assert!(page.contains(&format!("\ncorecache_cluster_{sample}\n")), "no {sample}");
    }
}

#[test]
fn a_server_outside_a_fleet_has_no_list_and_flushes_nothing() {
    let site = Site::new();
    let server = Server::spawn(&mut site.command(""));
    let mut client = server.connect();
    client.set("k", "v");
    client.check("config get cluster\r\nstats cluster\r\n", "ERROR\r\nEND\r\n");
    client.check("flush_prefix k cluster\r\n", "CLIENT_ERROR this server is in no cluster\r\n");
    client.check("flush_prefix k cluster noreply\r\n", "");
    assert!(client.get("k").is_some());
}

#[test]
fn the_list_is_also_an_item_and_a_binary_answer() {
    const KEY: &str = "AmazonElastiCache:cluster";
    let site = Site::new();
    let [node] = site.start_all("");
    let (mut client, ip) = (node.connect(), node.address.ip());
    let list = format!("{}\n{ip}|{ip}|11000\n", discover(&mut client).0);
    let item = format!("VALUE {KEY} 0 {}\r\n{list}\r\n", list.len());
    client.set("k", "v");
    client.check(format!("get {KEY}\r\nmn\r\n"), format!("{item}END\r\nMN\r\n"));
    let k = "VALUE k 0 1\r\nv\r\n";
    client.check(format!("get k {KEY} {KEY} k\r\n"), format!("{k}{item}{item}{k}END\r\n"));
    let request = Packet::keyed(0x60, "cluster").opaque(7);
    assert_eq!(node.connect_binary().ask(&request), request.success().words(&[0]).value(list));

    let lone = Server::spawn(&mut site.command(""));
    assert_eq!(lone.connect().get(KEY), None);
    lone.connect_binary().check_fails(request, UNKNOWN_COMMAND);
    node.connect_binary().check_fails(Packet::keyed(0x60, "other"), UNKNOWN_COMMAND);
}

#[test]
fn the_version_grows_when_all_nodes_start_cold() {
    let site = Site::new();
    let versions = [(); 3].map(|()| wait_for_agreement(&site.start_all::<3>("").each_ref()));
    assert!(versions.is_sorted_by(|earlier, later| earlier < later), "{versions:?}");
    assert!(i32::try_from(versions[2]).is_ok());
}
