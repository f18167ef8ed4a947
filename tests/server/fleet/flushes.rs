//! `flush_prefix … cluster` and `flush_tag … cluster`

use std::thread;

use super::site::*;
use crate::support::data::key_on_each_shard;
use crate::support::driver::Driver;
use crate::support::time::wait_until;

crate::on_each_driver!(a_prefix_and_a_tag_go_from_every_core_of_every_node);

fn a_prefix_and_a_tag_go_from_every_core_of_every_node(driver: Driver) {
    let site = Site::new();
    let servers: [_; 2] = site.start_all(&format!("-t 3 --io {}", driver.name()));
    let mut clients = servers.each_ref().map(|server| stock(server.connect()));
    let (prefixed, tagged) = (key_on_each_shard("user:", 3), key_on_each_shard("tagged", 3));
    for client in &mut clients {
        prefixed.iter().for_each(|key| client.set(key, "old"));
        tagged.iter().for_each(|key| client.check(format!("ms {key} 1 Gred\r\nx\r\n"), "HD\r\n"));
    }
    clients[0]
        .check(format!("flush_prefix user: cluster\r\nget {}\r\n", prefixed[0]), "OK\r\nEND\r\n");
    clients[1].check("flush_tag red cluster noreply\r\n", "");
    for client in &mut clients {
        prefixed.iter().chain(&tagged).for_each(|key| wait_for_miss(client, key));
        assert!(client.get("kept").is_some());
        let counts = [("flushes_sent", "1"), ("flushes_received", "1"), ("self_flushes", "0")];
        wait_until("it is counted", || cluster_stat(client, "flushes_received") > 0);
        client.check_stats("stats cluster", &counts);
    }
}

#[test]
fn subscribers_hear_of_a_flush_from_another_node() {
    let site = Site::new();
    let [sender, receiver] = site.start_all("-t 1");
    let mut subscriber = stock(receiver.connect());
    subscriber.check("subscribe\r\n", "OK\r\n");
    sender.connect().check("flush_prefix user: cluster\r\n", "OK\r\n");
    let line = format!("flush_prefix 5 {:016x}\r\nEND\r\n", xxhash_rust::xxh3::xxh3_64(b"user:"));
    subscriber.check("changes 10000\r\n", &line);
}

#[test]
fn only_the_word_cluster_after_the_prefix_leaves_the_node() {
    let site = Site::new();
    let (sender, receiver) = (site.start(0, ""), site.start(1, "-F"));
    let (mut here, mut there) = (sender.connect(), stock(receiver.connect()));
    here.set("cluster:1", "old");
    there.set("cluster:1", "old");
    here.check(
        "flush_prefix cluster\r\nflush_prefix kept\r\nget cluster:1\r\n",
        "OK\r\nOK\r\nEND\r\n",
    );
    for bad in ["flush_prefix kept clusters", "flush_tag a,b cluster", "flush_tag a cluster b"] {
        here.check(format!("{bad}\r\n"), "CLIENT_ERROR bad command line format\r\n");
    }
    let refusal = "CLIENT_ERROR flush_prefix and flush_tag not allowed\r\n";
    there.check("flush_prefix kept cluster\r\n", refusal);
    here.check("flush_prefix doomed cluster\r\n", "OK\r\n");
    wait_for_exact_flush(&mut there);
    assert!(there.get("cluster:1").is_some());
    here.check("flush_prefix cluster cluster\r\n", "OK\r\n");
    wait_for_miss(&mut there, "cluster:1");
}

#[test]
fn a_flush_from_another_node_reaches_a_shard_that_guests_run() {
    let site = Site::new();
    let [sender, receiver] = site.start_all("");
    let mut client = receiver.connect();
    let keys = key_on_each_shard("hot", 2);
    keys.iter().for_each(|key| client.set(key, "old"));
    wait_until("a guest has answered", || {
        (0..500).for_each(|n| assert!(client.get(&keys[n % 2]).is_some()));
        client.stat("shard_claims") > 0
    });
    sender.connect().check("flush_prefix hot cluster\r\n", "OK\r\n");
    wait_until("the flush has come", || cluster_stat(&mut client, "flushes_received") == 1);
    wait_until("it is applied", || cluster_stat(&mut client, "flushes_pending") == 0);
    keys.iter().for_each(|key| assert_eq!(client.get(key), None));
}

#[test]
fn a_frozen_node_gets_the_flush_of_a_node_that_has_since_died() {
    let site = Site::new();
    let [witness, origin, mut frozen] = site.start_all("");
    let (mut seen, mut missed) = (stock(witness.connect()), stock(frozen.connect()));
    freeze(&mut frozen);
    origin.connect().check("flush_prefix doomed cluster\r\n", "OK\r\n");
    wait_for_exact_flush(&mut seen);
    drop(origin);
    wait_for_agreement(&[&witness]);
    frozen.process.signal(libc::SIGCONT);
    wait_for_exact_flush(&mut missed);
}

#[test]
fn a_flush_stays_within_its_tenant() {
    let site = Site::new();
    site.write("0.toml", TENANTS);
    site.write("1.toml", TENANTS);
    site.write("2.toml", TENANTS.replace("web", "shop"));
    site.write("users", "root:root-secret\n");
    let [origin, peer, mut other] = site.start_all("--tenants #.toml -Y users");
    let mut web = stock(log_in(&peer, "web"));
    let bystanders = [(&peer, "jobs"), (&peer, "root"), (&other, "shop"), (&other, "jobs")];
    let mut bystanders = bystanders.map(|(server, name)| stock(log_in(server, name)));
    log_in(&origin, "web").check("flush_prefix doomed cluster\r\n", "OK\r\n");
    wait_for_exact_flush(&mut web);
    // An admin's flush is for its own space too.
    log_in(&origin, "root").check("flush_prefix kept cluster\r\n", "OK\r\n");
    wait_for_miss(&mut bystanders[1], "kept");
    assert!(web.get("kept").is_some());

    site.write(
        "2.toml",
        TENANTS.to_owned() + "[tenants.shop]\nmemory = 4\npassword = \"shop-secret\"",
    );
    other.process.signal(libc::SIGHUP);
    while other.process.next_log_line().unwrap() != "tenants reloaded" {}
    let mut added = stock(log_in(&other, "web"));
    log_in(&origin, "web").check("flush_prefix doomed cluster\r\n", "OK\r\n");
    wait_for_exact_flush(&mut added);
    assert!(bystanders.iter_mut().all(|client| client.get("doomed").is_some()));
    assert_eq!(cluster_stat(&mut bystanders[0], "flushes_received"), 0, "it sees only its own");
    wait_until("a tenant can discover", || discover(&mut web).1.len() == 3);
}

#[test]
fn a_node_that_missed_more_than_the_log_holds_empties_only_that_tenant() {
    let site = Site::new();
    site.write("tenants.toml", TENANTS);
    let [origin, healthy, mut frozen] = site.start_all("--tenants tenants.toml");
    let mut healthy_web = stock(log_in(&healthy, "web"));
    let (mut web, mut jobs) = (stock(log_in(&frozen, "web")), stock(log_in(&frozen, "jobs")));
    freeze(&mut frozen);
    log_in(&origin, "jobs").check("flush_prefix doomed cluster\r\n", "OK\r\n");
    log_in(&origin, "web").check("flush_prefix doomed cluster\r\n", "OK\r\n");
    thread::scope(|scope| {
        for part in 0..10 {
            let mut client = log_in(&origin, "web");
            let flush = move |n| format!("flush_tag {part}-{n} cluster\r\n");
            let requests: String = (0..OVERFLOW / 10).map(flush).collect();
            scope.spawn(move || client.check(requests, "OK\r\n".repeat(OVERFLOW / 10)));
        }
    });
    wait_until("the healthy node has every flush", || {
        cluster_stat(&mut healthy_web, "flushes_received") == OVERFLOW as u64 + 1
    });
    wait_for_exact_flush(&mut healthy_web);
    frozen.process.signal(libc::SIGCONT);
    wait_for_miss(&mut web, "doomed");
    wait_for_miss(&mut web, "kept");
    wait_until("it is counted", || cluster_stat(&mut web, "self_flushes") > 0);
    wait_for_exact_flush(&mut jobs);
    while !frozen.process.next_log_line().unwrap().contains("dropping all items of tenant web") {}
}
