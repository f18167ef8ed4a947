//! The `stats` pages, key dumps and the commands and flags for operators.

use std::collections::HashSet;

use crate::on_each_driver;
use crate::procfs::resident_bytes;
use crate::support::client::Client;
use crate::support::data::{MIB, quiet_set, store_command};
use crate::support::driver::Driver;
use crate::support::server::Server;
use crate::support::time::{unix_now, wait_until};

on_each_driver!(
    a_dump_lists_every_live_key_once_and_keeps_its_place_in_a_pipeline,
    a_dump_outlasts_a_half_close,
    shutdown_needs_its_flag,
    idle_connections_are_closed,
    connections_are_listed,
);

fn server(flags: &str) -> Server {
    Server::with_flags(Driver::Epoll, flags)
}

fn lines_until(client: &mut Client, end: &str) -> Vec<String> {
    std::iter::repeat_with(|| client.read_bare_line()).take_while(|line| line != end).collect()
}

fn fill(client: &mut Client, keys: usize, value: &str) {
    client.check((0..keys).map(|n| quiet_set(&format!("k{n}"), value)).collect::<String>(), "");
}

fn a_dump_lists_every_live_key_once_and_keeps_its_place_in_a_pipeline(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    fill(&mut client, 30_000, "v");
    client.send(
        "set dead 0 -1 1\r\nv\r\nlru_crawler metadump all\r\nlru_crawler mgdump hash\r\nmn\r\n",
    );
    client.expect("STORED\r\n");
    for (end, prefix) in [("END", "key="), ("EN", "mg ")] {
        let lines = lines_until(&mut client, end);
        let keys: HashSet<_> =
            lines.iter().map(|line| line[prefix.len()..].split(' ').next().unwrap()).collect();
        assert_eq!(lines.len(), 30_000);
        assert!((0..30_000).all(|n| keys.contains(&*format!("k{n}"))));
    }
    client.expect("MN\r\n");
}

fn a_dump_outlasts_a_half_close(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    fill(&mut client, 5000, "v");
    client.send("lru_crawler mgdump all\r\n");
    client.half_close();
    assert_eq!(lines_until(&mut client, "EN").len(), 5000);
    client.expect_last("");
}

#[test]
fn dumps_describe_items_and_escape_their_keys() {
    let server = server("-t 2");
    let mut client = server.connect();
    let at = unix_now() + 1000;
    client.check(format!("set a/b 7 {at} 3\r\nabc\r\n"), "STORED\r\n");
    client.check(format!("ms YQ0KYg== 100 b\r\n{:100}\r\n", ""), "HD\r\n");
    client.check("stats cachedump 1 0\r\n", format!("ITEM a/b [3 b; {at} s]\r\nEND\r\n"));
    client.check("lru_crawler mgdump 4,5\r\n", "mg YQ0KYg== b\r\nEN\r\n");
    client.send("lru_crawler metadump 1\r\nlru_crawler metadump 4\r\n");
    let line = lines_until(&mut client, "END").remove(0);
    assert!(
        line.starts_with(&format!("key=a%2Fb exp={at} la=")) && line.contains(" fetch=no cls=1 ")
    );
    assert!(lines_until(&mut client, "END")[0].starts_with("key=a%0D%0Ab exp=-1 "));
    for id in [0, 4, 63] {
        client.check(format!("stats cachedump {id} 0\r\n"), "END\r\n");
    }
    client.check("stats cachedump 64 0\r\n", "CLIENT_ERROR Illegal slab id\r\n");
    client.check("lru_crawler metadump 0\r\n", "BADCLASS invalid class id\r\n");
    fill(&mut client, 100, "v");
    client.send("stats cachedump 1 7\r\n");
    assert_eq!(lines_until(&mut client, "END").len(), 7);
}

#[test]
fn items_are_counted_in_memcacheds_classes() {
    let server = server("-t 4 -o track_sizes");
    let mut client = server.connect();
    fill(&mut client, 10, "v");
    client.set("large", [b'v'; 1000]);
    client.get("large");
    client.check("cas k1 0 0 1 1\r\nw\r\n", "EXISTS\r\n");
    let slabs =
        [("1:used_chunks", "10"), ("1:cmd_set", "11"), ("1:cas_badval", "1"), ("12:get_hits", "1")];
    client.check_stats("stats slabs ", &slabs);
    client.check_stats("stats slabs", &[("12:chunk_size", "1184"), ("active_slabs", "2")]);
    client.check_stats("stats items ", &[("items:1:number", "10"), ("items:12:number", "1")]);
    client.check("stats sizes\r\n", "STAT 64 10\r\nSTAT 1088 1\r\nEND\r\n");
    client.check("delete large\r\nstats sizes\r\n", "DELETED\r\nSTAT 64 10\r\nEND\r\n");
}

#[test]
fn the_growth_factor_and_least_size_set_the_classes() {
    let slab_bytes = |flags, chunk_size| {
        let server = server(flags);
        let mut client = server.connect();
        fill(&mut client, 20_000, "v");
        client.check_stats("stats slabs", &[("1:chunk_size", chunk_size)]);
        client.stats("stats slabs")["total_malloced"].parse::<usize>().unwrap()
    };
    assert!(slab_bytes("-t 1", "96") < 20_000 * 40);
    assert!(slab_bytes("-t 1 -n 200 -f 2", "248") > 20_000 * 200);
}

#[test]
fn requests_are_counted_by_prefix_on_demand() {
    let server = server("-t 4");
    let mut client = server.connect();
    client.check("get a:0\r\nstats detail on\r\n", "END\r\nOK\r\n");
    client.set("a:1", "v");
    client.check("get a:2 plain\r\nmg a:1\r\ndelete b:1\r\n", "END\r\nHD\r\nNOT_FOUND\r\n");
    client.check("stats detail off\r\nget a:3\r\n", "OK\r\nEND\r\n");
    let dump = "PREFIX a get 2 hit 1 set 1 del 0\r\nPREFIX b get 0 hit 0 set 0 del 1\r\nEND\r\n";
    client.check("stats detail dump\r\n", dump);
    client.check("stats reset\r\nstats detail dump\r\n", "RESET\r\nEND\r\n");
}

#[test]
fn commands_for_memcacheds_internals_are_answered() {
    let server = server("-t 1");
    let mut client = server.connect();
    for command in
        ["slabs automove 1", "slabs reassign 1 2", "lru mode flat", "lru_crawler crawl all"]
    {
        client.check(format!("{command}\r\n"), "OK\r\n");
    }
    client.check("stats extstore\r\nstats proxy\r\n", "END\r\nEND\r\n");
    client.check("stats sizes\r\n", "STAT sizes_status disabled\r\nEND\r\n");
}

#[test]
fn flags_switch_commands_off() {
    let server = server("-t 2 -F -X -W -C -R 1");
    let mut client = server.connect();
    client.set("k", "v");
    client.check("flush_all\r\n", "CLIENT_ERROR flush_all not allowed\r\n");
    client.check("stats cachedump 1 0\r\n", "CLIENT_ERROR stats cachedump not allowed\r\n");
    client.check("stats detail on\r\n", "CLIENT_ERROR stats detail not allowed\r\n");
    client.check("lru_crawler metadump all\r\n", "ERROR metadump not allowed\r\n");
    client.check("watch\r\n", "CLIENT_ERROR watch commands not allowed\r\n");
    client.check("cas k 0 0 1 0\r\nw\r\n", "EXISTS\r\n");
    client.check("gets absent k\r\nmg k v c\r\n", "VALUE k 0 1 0\r\nv\r\nEND\r\nVA 1 c0\r\nv\r\n");
    assert!(client.stat("conn_yields") > 0);
}

#[test]
fn without_evictions_a_full_cache_refuses_writes() {
    let server = server("-t 2 -m 4 -M");
    let mut client = server.connect();
    let refusal = (0..1000)
        .map(|n| client.ask(store_command("set", &format!("k{n}"), &[b'v'; 10_000])))
        .find(|reply| reply != "STORED");
    assert_eq!(refusal.as_deref(), Some("SERVER_ERROR out of memory storing object"));
    assert!(client.get("k0").is_some());
    assert_eq!(client.stat("evictions"), 0);
}

#[test]
fn the_memory_limit_moves_both_ways_and_memory_goes_back_to_the_system() {
    let server = server("-t 2 -m 16");
    let mut client = server.connect();
    client.check(
        "cache_memlimit 7\r\n",
        "MEMLIMIT_TOO_SMALL cannot set maxbytes to less than 8m\r\n",
    );
    for (size, mebibytes) in [("1 GB", 1024), ("0.5GB", 512)] {
        client.check(format!("cache_memlimit {size}\r\n"), "OK\r\n");
        assert_eq!(client.stat("limit_maxbytes"), mebibytes << 20);
    }
    client.check("cache_memlimit 96\r\n", "OK\r\n");
    fill(&mut client, 80_000, &"v".repeat(1000));
    assert_eq!((client.stat("evictions"), client.stat("limit_maxbytes")), (0, 96 << 20));
    let full = resident_bytes(server.process.pid());
    client.check("cache_memlimit 16\r\n", "OK\r\n");
    wait_until("memory is released", || resident_bytes(server.process.pid()) < full - 56 * MIB);
    assert!(client.stat("curr_items") > 10_000);
    fill(&mut client, 80_000, &"w".repeat(1000));
    assert!(resident_bytes(server.process.pid()) < full - 56 * MIB);
}

#[test]
fn memory_is_touched_at_the_start_only_when_asked() {
    assert!(resident_bytes(server("-t 1 -m 128").process.pid()) < 32 * MIB);
    assert!(resident_bytes(server("-t 1 -m 128 -L").process.pid()) > 128 * MIB);
}

fn shutdown_needs_its_flag(driver: Driver) {
    Server::start(driver).connect().check("shutdown\r\n", "SERVER_ERROR: shutdown not enabled\r\n");
    let mut server = Server::with_flags(driver, "-t 2 -A");
    let mut client = server.connect();
    client.check("shutdown now\r\n", "CLIENT_ERROR invalid shutdown mode\r\n");
    client.send("get k\r\nshutdown graceful\r\n");
    client.expect_last("END\r\n");
    assert!(server.process.wait().success());
}

fn idle_connections_are_closed(driver: Driver) {
    let server = Server::with_flags(driver, "-t 2 -o idle_timeout=2");
    server.connect().expect_last("");
    assert_eq!(server.connect().stat("idle_kicks"), 1);
}

fn connections_are_listed(driver: Driver) {
    let server = Server::start(driver);
    let mut writer = server.connect();
    writer.send("set k 0 0 100\r\n");
    let address = format!("tcp:{}", writer.socket().local_addr().unwrap());
    let mut client = server.connect();
    wait_until("the half-sent set is listed", || {
        let stats = client.stats("stats conns");
        assert_eq!(stats["0:addr"], format!("tcp:{}", server.address));
        let name = stats.iter().find(|(_, value)| **value == address).map(|(name, _)| name);
        name.is_some_and(|name| stats[&name.replace("addr", "state")] == "conn_nread")
    });
}
