//! Buses and nodes that stop, die and forget.

use std::path::Path;

use libc::{SIGCONT, SIGSTOP};

use crate::earth::*;
use crate::support::client::Client;
use crate::support::data::quiet_set;
use crate::support::server::{Server, reserve_address};
use crate::support::site::stop;
use crate::support::time::{unix_now, wait_until};

fn stocked(earth: &Earth, flags: &str) -> ([Server; 2], [Client; 2]) {
    let (servers, [mut eu, mut us]) = earth.pair(flags);
    stock(&mut us);
    carry(&mut us, &mut eu);
    (servers, [eu, us])
}

#[test]
#[ignore = "needs nats-server"]
fn a_frozen_bus_delays_changes_and_loses_none() {
    let mut earth = Earth::new();
    let (_servers, [mut eu, mut us]) = stocked(&earth, "");
    earth.buses[EU].signal(SIGSTOP);
    eu.check("set s:new 0 100 1\r\nx\r\nset s:brief 0 2 1\r\nx\r\n", "STORED\r\n".repeat(2));
    wait_until("both notice", || count(&mut eu, "connected") + count(&mut us, "eu:connected") == 0);
    eu.set("s:later", "x");
    wait_until("the lag shows", || {
        count(&mut us, "eu:lag_ms") > 6000 && count(&mut eu, "send_lag_ms") > 6000
    });
    earth.buses[EU].signal(SIGCONT);
    carry(&mut eu, &mut us);
    assert!(us.ask_number("mg s:new t\r\n", "HD t") < 97, "the wait counts towards the TTL");
    assert_eq!(
        ["s:later", "s:brief", "db:row"].map(|key| us.get(key).is_some()),
        [true, false, true]
    );
}

#[test]
#[ignore = "needs nats-server"]
fn a_bus_that_is_killed_or_stopped_leaves_nothing_stale() {
    let mut earth = Earth::new();
    let (_servers, mut clients) = stocked(&earth, "");
    for signal in [libc::SIGINT, libc::SIGKILL] {
        stock(&mut clients[US]);
        earth.buses[EU].signal(signal);
        wait_until("it is gone", || count(&mut clients[EU], "connected") == 0);
        earth.buses[EU].kill();
        clients[EU].ask("delete db:row\r\n");
        earth.buses[EU].revive();
        meet(&mut clients);
        assert_eq!(["db:row", "home"].map(|key| clients[US].get(key).is_some()), [false, true]);
    }
}

/// While the reader is cut off, a delete that it never gets is published, and then lost in this way.
fn lose_a_delete(prepare: impl FnOnce(&mut Earth), lose: impl FnOnce(&mut Earth)) {
    let mut earth = Earth::new();
    let (_servers, mut clients) = stocked(&earth, "");
    earth.part(&mut clients);
    prepare(&mut earth);
    let sent = count(&mut clients[EU], "changes_sent");
    clients[EU].ask("delete db:row\r\n");
    wait_until("the bus has it", || count(&mut clients[EU], "changes_sent") > sent);
    lose(&mut earth);
    earth.set_parted(false);
    await_flush(&mut clients[US]);
    meet(&mut clients);
    assert!(count(&mut clients[US], "eu:flushes") > 0);
}

#[test]
#[ignore = "needs nats-server"]
fn a_deleted_stream_costs_the_replicated_keys() {
    lose_a_delete(
        |_| {},
        |earth| _ = earth.buses[EU].request("$JS.API.STREAM.DELETE.corecache-eu", ""),
    );
}

#[test]
#[ignore = "needs nats-server"]
fn a_trimmed_stream_costs_the_replicated_keys() {
    lose_a_delete(
        |_| {},
        |earth| _ = earth.buses[EU].request("$JS.API.STREAM.PURGE.corecache-eu", ""),
    );
}

#[test]
#[ignore = "needs nats-server"]
fn a_bus_that_goes_back_to_an_earlier_state_costs_the_replicated_keys() {
    let down = |script| {
        move |earth: &mut Earth| {
            earth.buses[EU].kill();
            earth.buses[EU].tamper(script);
            earth.buses[EU].revive();
        }
    };
    lose_a_delete(down("cp -a store earlier"), down("rm -r store; mv earlier store"));
}

#[test]
#[ignore = "needs nats-server"]
fn a_message_that_cannot_be_read_costs_the_replicated_keys() {
    let earth = Earth::new();
    let (_servers, mut clients) = stocked(&earth, "");
    earth.buses[EU].request("corecache.eu.later", "CCR\x02 from a later release");
    await_flush(&mut clients[US]);
    meet(&mut clients);
}

#[test]
#[ignore = "needs nats-server"]
fn a_full_queue_becomes_a_flush_of_its_prefix_alone() {
    let mut earth = Earth::new();
    let (_servers, [mut eu, mut us]) = stocked(&earth, "--region-queue 1");
    // Only then is its last probe out of the queue.
    carry(&mut eu, &mut us);
    earth.buses[EU].signal(SIGSTOP);
    let deletes: String = (0..1000).map(|it| format!("md db:{it:0200} q\r\n")).collect();
    wait_until("it collapses", || {
        eu.check_duplex(
            format!("{deletes}mn\r\n").as_bytes(),
            format!("{}MN\r\n", "NF\r\n".repeat(1000)).as_bytes(),
        );
        count(&mut eu, "collapses") > 0
    });
    earth.buses[EU].signal(SIGCONT);
    carry(&mut eu, &mut us);
    assert_eq!(["db:row", "s:cart", "home"].map(|key| us.get(key).is_some()), [false, true, true]);
}

#[test]
#[ignore = "needs nats-server"]
fn a_node_that_dies_costs_the_others_their_replicated_keys_and_one_that_stops_does_not() {
    let earth = Earth::new();
    let ([leaving, _us], [mut eu, mut us]) = stocked(&earth, "");
    let dying = earth.start(EU, "");
    carry(&mut dying.connect(), &mut us);
    eu.check(quiet_set("s:last", "x") + "mn\r\n", "MN\r\n");
    stop(leaving);
    wait_until("it has left", || count(&mut us, "eu:nodes") == 1 && us.get("s:last").is_some());
    assert_eq!(count(&mut us, "eu:flushes"), 0);
    drop(dying);
    await_flush(&mut us);
    wait_until("it is counted", || {
        (count(&mut us, "eu:flushes"), count(&mut us, "eu:silent_nodes")) == (1, 1)
    });
}

#[test]
#[ignore = "needs nats-server"]
fn a_frozen_node_catches_up_and_is_heard_again() {
    let earth = Earth::new();
    let (mut servers, mut clients) = stocked(&earth, "");
    clients[EU].set("db:own", "x");
    clients[EU].set("db:gone", "x");
    servers[EU].process.signal(SIGSTOP);
    clients[US].ask("delete db:gone\r\n");
    await_flush(&mut clients[US]);
    servers[EU].process.signal(SIGCONT);
    meet(&mut clients);
    assert_eq!(["db:own", "db:gone"].map(|key| clients[EU].get(key).is_some()), [true, false]);
}

#[test]
#[ignore = "needs nats-server"]
fn a_warm_restart_resumes_where_it_stopped() {
    let (earth, (_held, address)) = (Earth::new(), reserve_address());
    let flags = format!("-l {address} -e cache");
    let [eu, us] = [earth.start(EU, ""), earth.start(US, &flags)];
    let mut clients = [eu.connect(), us.connect()];
    meet(&mut clients);
    stock(&mut clients[US]);
    clients[US].set("db:kept", "x");
    clients[EU].set("db:kept", "x");
    stop(us);
    clients[EU].check("delete db:row\r\nset s:new 0 0 1\r\nx\r\n", "NOT_FOUND\r\nSTORED\r\n");
    let us = earth.start(US, &format!("{flags} -t 3"));
    clients[US] = us.connect();
    meet(&mut clients);
    assert_eq!(
        ["db:row", "db:kept", "s:cart", "s:new"].map(|key| clients[US].get(key).is_some()),
        [false, true, true, true]
    );
    assert!(clients[EU].get("db:kept").is_some());
}

#[test]
#[ignore = "needs nats-server"]
fn both_sides_of_a_partition_end_with_the_last_writes() {
    let earth = Earth::new();
    let (_servers, mut clients) = earth.pair("-m 8");
    earth.part(&mut clients);
    for (region, commands) in [
        (
            EU,
            "ms s:1 2 q\r\neu\r\nms s:3 2 q\r\neu\r\nms s:evicted 2 q\r\neu\r\nms s:read 2 q\r\neu\r\n",
        ),
        (
            US,
            "ms s:1 2 q\r\nus\r\nms s:2 2 q\r\nus\r\ndelete s:3 noreply\r\nms s:evicted 2 q\r\nus\r\nms s:read 2 q\r\nus\r\n",
        ),
        (EU, "ms s:2 2 q\r\neu\r\ntouch s:read 900 noreply\r\n"),
    ] {
        clients[region].check(format!("{commands}mn\r\n"), "MN\r\n");
        std::thread::sleep(std::time::Duration::from_millis(30));
    }
    let filler = vec![0; 1000];
    let filled = (0..100_000).find(|it| {
        clients[US].set(&format!("home{it}"), &filler);
        ["s:1", "s:read"].iter().for_each(|key| _ = clients[US].get(key));
        it % 1000 == 0 && clients[US].ask("me s:evicted\r\n") == "EN"
    });
    assert!(filled.is_some(), "the winner was never evicted");
    earth.set_parted(false);
    meet(&mut clients);
    for client in &mut clients {
        let values =
            ["s:1", "s:2", "s:3", "s:read"].map(|key| text(client, key).unwrap_or_default());
        assert_eq!(values, ["us", "eu", "", "us"]);
    }
    assert_eq!(clients.each_mut().map(|it| text(it, "s:evicted")), [Some("us".into()), None]);
}

#[test]
#[ignore = "needs nats-server"]
fn replicated_keys_miss_while_a_region_is_not_heard() {
    let earth = Earth::new();
    let (servers, mut clients) = stocked(&earth, "--region-max-lag 2s");
    let mut subscriber = servers[US].connect();
    subscriber.check("subscribe db:none\r\n", "OK\r\n");
    earth.part(&mut clients);
    let us = &mut clients[US];
    wait_until("they miss", || us.get("db:row").is_none());
    us.check(
        "mg s:cart v\r\ngat 90 s:cart\r\nmg db:row N9\r\nmg home v\r\n",
        "EN\r\nEND\r\nEN\r\nVA 3\r\nold\r\n",
    );
    us.check("gat 500 s:cart\r\ntouch db:row 600\r\n", "END\r\nTOUCHED\r\n");
    subscriber.send("changes\r\n");
    assert_eq!(subscriber.read_line(), "flush_all", "a near cache must let go too");
    earth.set_parted(false);
    wait_until("they are back", || us.get("db:row").is_some() && us.get("s:cart").is_some());
    us.check_ttl("s:cart", 500);
}

#[test]
#[ignore = "needs nats-server and libfaketime"]
fn a_write_after_seeing_another_wins_although_its_clock_is_an_hour_behind() {
    let library =
        format!("/usr/lib/{}-linux-gnu/faketime/libfaketimeMT.so.1", std::env::consts::ARCH);
    assert!(Path::new(&library).exists(), "{library} is missing");
    let (earth, skew) = (
        Earth::new(),
        [("LD_PRELOAD", &*library), ("FAKETIME", "+1h"), ("FAKETIME_DONT_FAKE_MONOTONIC", "1")],
    );
    let servers = [Server::spawn(earth.command(EU, "").envs(skew)), earth.start(US, "")];
    let mut clients = servers.each_ref().map(Server::connect);
    meet(&mut clients);
    let [mut eu, mut us] = clients;
    assert!(eu.stat("time") > us.stat("time") + 3500);
    eu.check("set s:k 0 100 2\r\neu\r\n", "STORED\r\n");
    wait_until("it is seen", || us.get("s:k").is_some());
    us.check_ttl("s:k", 100);
    us.check("set s:k 0 200 2\r\nus\r\n", "STORED\r\n");
    carry(&mut us, &mut eu);
    assert_eq!(text(&mut eu, "s:k").unwrap(), "us");
    eu.check_ttl("s:k", 200);
}

#[test]
#[ignore = "needs nats-server"]
fn a_new_node_misses_an_origin_that_was_out_of_reach_before_it_started() {
    let mut earth = Earth::new();
    let eu = earth.start(EU, "");
    wait_until("it has reached its bus", || count(&mut eu.connect(), "connected") == 1);
    earth.buses[EU].signal(libc::SIGINT);
    wait_until("it has been cut off for a while", || {
        count(&mut eu.connect(), "send_lag_ms") > 3000
    });
    earth.buses[EU].kill();
    let us = earth.start(US, "");
    stock(&mut us.connect());
    eu.connect().ask("delete db:row\r\n");
    drop(eu);
    earth.buses[EU].revive();
    await_flush(&mut us.connect());
}

#[test]
#[ignore = "needs nats-server"]
fn after_a_cold_start_writes_win_over_those_of_the_run_before_whatever_its_clock_said() {
    let earth = Earth::new();
    let ([before, _us], [mut eu, mut us]) = earth.pair("");
    let ahead = ((unix_now() + 600) * 1000) << 20;
    eu.check(format!("await eu.{0:016x}:{0:016x}:{ahead:016x}\r\n", 1), "OK\r\n");
    ["s:a", "s:b", "s:c"].iter().for_each(|key| eu.set(key, "old"));
    stop(before);
    earth.set_parted(true);
    let after = earth.start(EU, "");
    let mut eu = after.connect();
    eu.check("set s:a 0 0 3\r\nnew\r\ndelete s:b\r\n", "STORED\r\nNOT_FOUND\r\n");
    wait_until("it knows the clock", || {
        position(&mut eu).rsplit(':').next() > Some(&*format!("{ahead:016x}"))
    });
    eu.set("s:c", "new");
    earth.set_parted(false);
    carry(&mut eu, &mut us);
    assert_ne!(text(&mut us, "s:a").as_deref(), Some("old"));
    assert_eq!(["s:b", "s:c"].map(|key| text(&mut us, key)), [None, Some("new".into())]);
}

#[test]
#[ignore = "needs nats-server"]
fn touches_that_cross_end_with_the_later_ttl() {
    let earth = Earth::new();
    let (_servers, mut clients) = stocked(&earth, "");
    earth.part(&mut clients);
    clients[EU].check("touch s:cart 0\r\n", "TOUCHED\r\n");
    std::thread::sleep(std::time::Duration::from_millis(30));
    clients[US].check("touch s:cart 500\r\n", "TOUCHED\r\n");
    earth.set_parted(false);
    meet(&mut clients);
    clients.iter_mut().for_each(|it| it.check_ttl("s:cart", 500));
}
