//! `-e` in a fleet.

use super::site::*;
use crate::support::server::Server;
use crate::support::time::wait_until;

#[test]
fn a_warm_node_serves_nothing_that_was_flushed_while_it_was_down() {
    let site = Site::new();
    // The one that restarts is the seed, so only its file says where the others are.
    let [seed, origin] = site.start_all("-e cache#");
    let mut client = stock(seed.connect());
    client.set("renewed", "old");
    origin.connect().check("flush_prefix renewed cluster\r\n", "OK\r\n");
    wait_for_miss(&mut client, "renewed");
    client.set("renewed", "new");
    stop(seed);
    origin.connect().check("flush_prefix doomed cluster\r\n", "OK\r\n");
    let seed = site.start(0, "-e cache0 -t 3");
    let mut client = seed.connect();
    assert_eq!(client.get("doomed"), None, "already at the first request");
    wait_for_exact_flush(&mut client);
    assert!(client.get("renewed").is_some(), "an old flush was applied again");
}

#[test]
fn a_flush_that_nobody_heard_survives_a_restart_of_the_whole_fleet() {
    let site = Site::new();
    let [origin, peer] = site.start_all("-e cache#");
    stock(origin.connect());
    stock(peer.connect());
    let version = wait_for_agreement(&[&origin, &peer]);
    stop(peer);
    // More than the rate allows at once, so the stop finds some of them waiting.
    let mut client = origin.connect();
    let flushes = |count| "flush_tag t cluster noreply\r\n".repeat(count);
    client.check(flushes(1100) + "mn\r\n", "MN\r\n");
    // Short enough to be read at once.
    client.send(flushes(60) + "flush_prefix doomed cluster noreply\r\n");
    let mut observer = origin.connect();
    wait_until("they are read", || cluster_stat(&mut observer, "flushes_sent") > 1100);
    stop(origin);
    // A run outside the fleet keeps its log.
    stop(Server::spawn(&mut site.command("-e cache0")));
    let servers: [_; 2] = site.start_all("-e cache#");
    assert!(wait_for_agreement(&servers.each_ref()) > version);
    servers.iter().for_each(|server| wait_for_exact_flush(&mut server.connect()));
}

#[test]
fn a_cache_saved_outside_the_fleet_gets_the_flushes_in_the_logs() {
    let site = Site::new();
    let outsider = Server::spawn(&mut site.command("-e cache"));
    stock(outsider.connect());
    stop(outsider);
    let origin = site.start(0, "");
    origin.connect().check("flush_prefix doomed cluster\r\n", "OK\r\n");
    wait_for_exact_flush(&mut site.start(1, "-e cache").connect());
}

#[test]
fn two_copies_of_a_file_keep_logs_of_their_own() {
    let site = Site::new();
    let (peer, original) = (site.start(0, ""), site.start(1, "-e cache1"));
    original.connect().check("flush_tag first cluster\r\n", "OK\r\n");
    stop(original);
    site.write("cache2", site.read("cache1"));
    let copies = [site.start(1, "-e cache1"), site.start(2, "-e cache2")];
    for copy in &copies {
        let mut client = stock(peer.connect());
        copy.connect().check("flush_prefix doomed cluster\r\n", "OK\r\n");
        wait_for_exact_flush(&mut client);
    }
}

#[test]
fn a_log_that_went_with_its_node_costs_whoever_missed_it_the_cache() {
    let site = Site::new();
    let [origin, witness, absent] = site.start_all("-e cache#");
    stock(absent.connect());
    stop(absent);
    let mut seen = stock(witness.connect());
    origin.connect().check("flush_prefix doomed cluster\r\n", "OK\r\n");
    wait_for_exact_flush(&mut seen);
    drop(origin);
    // Only the witness's ledger outlasts its restart, and not the origin's log.
    stop(witness);
    let witness = site.start(1, "-e cache1");
    let absent = site.start(2, "-e cache2");
    let mut missed = absent.connect();
    wait_for_miss(&mut missed, "doomed");
    wait_for_miss(&mut missed, "kept");
    wait_for_exact_flush(&mut witness.connect());
}

/// The file must never be made again: it stands for the caches of past releases.
#[test]
fn a_version_1_file_with_tenants_tags_and_a_log_opens() {
    let site = Site::new();
    site.write("tenants", TENANTS);
    site.write("cache", include_bytes!("../../fixtures/version-1-fleet.cache"));
    let peer = site.start(0, "--tenants tenants");
    let mut on_peer = stock(log_in(&peer, "web"));
    let restored = site.start(1, "--tenants tenants -e cache");
    wait_for_exact_flush(&mut on_peer);
    let (mut web, mut jobs) = (log_in(&restored, "web"), log_in(&restored, "jobs"));
    web.check("mg tagged v\r\nflush_tag t\r\nmg tagged\r\n", "VA 1\r\nw\r\nOK\r\nEN\r\n");
    jobs.check("mg tagged v\r\n", "VA 1\r\nj\r\n");
}
