//! Which core serves a connection or a read, and clients that hold memory without reading.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread;

use crate::on_each_driver;
use crate::support::client::Client;
use crate::support::data::{hit, key_on_each_shard, parse_number, quiet_set, store_command};
use crate::support::driver::Driver;
use crate::support::server::{Server, corecache, refusal};
use crate::support::time::wait_until;

on_each_driver!(
    a_few_connections_spread_evenly,
    a_connection_follows_its_keys_and_loses_nothing,
    one_busy_shard_does_not_draw_every_connection,
    a_client_on_the_shard_ports_never_hops,
    a_hot_key_is_read_on_every_core_and_is_never_stale,
    a_client_that_does_not_read_cannot_keep_writes_out,
);

const CORES: usize = 4;

fn by_shard(client: &mut Client, name: &str) -> Vec<u64> {
    let stats = client.stats("stats shards");
    (0..CORES).map(|core| parse_number(stats[&format!("{core}:{name}")].as_bytes())).collect()
}

fn a_few_connections_spread_evenly(driver: Driver) {
    let server = Server::start(driver);
    let connect = |_| {
        let mut client = server.connect();
        client.check("", "");
        client
    };
    let mut clients: Vec<Client> = (0..8).map(connect).collect();
    assert_eq!(by_shard(&mut clients[0], "connections"), [2; CORES]);
}

fn a_connection_follows_its_keys_and_loses_nothing(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    let mut count = [0; CORES];
    for (shard, key) in key_on_each_shard("counter", CORES).iter().enumerate() {
        client.set(key, "0");
        let steps = 1..=6000 << shard;
        let replies: String = steps.clone().map(|step| format!("{step}\r\n")).collect();
        let requests: String = steps.map(|_| format!("incr {key} 1\r\n")).collect();
        client.check_duplex(requests.as_bytes(), replies.as_bytes());
        count[shard] = 1;
        assert_eq!(by_shard(&mut client, "connections"), count);
        count[shard] = 0;
    }
    assert!((3..=4).contains(&client.stat("connections_moved")));
    assert_eq!(client.stat("curr_connections"), 1);
}

fn one_busy_shard_does_not_draw_every_connection(driver: Driver) {
    let server = Server::start(driver);
    let mut clients: Vec<Client> = (0..16).map(|_| server.connect()).collect();
    let writes = quiet_set(&key_on_each_shard("k", CORES)[0], "v").repeat(3000);
    clients.iter_mut().for_each(|client| client.check("", ""));
    clients.iter_mut().for_each(|client| client.send(&writes));
    clients.iter_mut().for_each(|client| client.check("", ""));
    let connections = by_shard(&mut clients[0], "connections");
    assert_eq!((connections[0], connections.iter().sum()), (5, 16));
}

fn a_client_on_the_shard_ports_never_hops(driver: Driver) {
    let server = Server::with_flags(driver, "-t 4 --shard-ports 0");
    let mut admin = server.connect();
    admin.check_stats("stats shards", &[("shards", "4"), ("shard_hash", "xxh3_64")]);
    let connect = |port| Client::connect(SocketAddr::new(server.address.ip(), port as u16));
    let mut clients: Vec<Client> = by_shard(&mut admin, "port").into_iter().map(connect).collect();
    let keys = key_on_each_shard("k", CORES);
    clients.iter_mut().zip(&keys).for_each(|(client, key)| client.set(key, "v"));
    for (name, each) in [("items", 1), ("requests", 1), ("load", 1), ("forwarded", 0)] {
        assert_eq!(by_shard(&mut admin, name), [each; CORES], "{name}");
    }
    // Any key works on any port, and the connection stays.
    clients[0].check(quiet_set(&keys[1], "w").repeat(5000), "");
    assert_eq!(by_shard(&mut admin, "forwarded"), [5000, 0, 0, 0]);
}

#[test]
fn shard_ports_count_up_from_their_base() {
    assert!(refusal(&mut corecache("-t 4 --shard-ports 65533")).contains("over 65535"));
    let clash = refusal(&mut corecache("-t 4 -l 127.0.0.1:20003 --shard-ports 20000"));
    assert!(clash.contains("127.0.0.1:20003 is also a shared port"));
}

fn a_hot_key_is_read_on_every_core_and_is_never_stale(driver: Driver) {
    let server = Server::start(driver);
    let mut writer = server.connect();
    writer.set("hot", "0");
    let (acknowledged, is_done) = (AtomicU64::new(0), AtomicBool::new(false));
    thread::scope(|scope| {
        for mut reader in (0..2 * CORES).map(|_| server.connect()) {
            let (acknowledged, is_done) = (&acknowledged, &is_done);
            scope.spawn(move || {
                for _ in (0..1_000_000).take_while(|_| !is_done.load(Ordering::SeqCst)) {
                    let least = acknowledged.load(Ordering::SeqCst);
                    assert!(parse_number(&reader.get("hot").unwrap()) >= least);
                }
            });
        }
        wait_until("every other core has run the key's shard many times", || {
            acknowledged.store(writer.ask_number("incr hot 1\r\n", ""), Ordering::SeqCst);
            let claims = by_shard(&mut writer, "claims");
            let guests = claims.iter().filter(|&&claims| claims > 500).count();
            acknowledged.load(Ordering::SeqCst) > 30 && guests >= CORES - 1
        });
        is_done.store(true, Ordering::SeqCst);
    });
}

fn a_client_that_does_not_read_cannot_keep_writes_out(driver: Driver) {
    let server = Server::with_flags(driver, "-t 2 -m 64 -I 20m");
    let mut client = server.connect();
    let value = vec![b'v'; 1_000_000];
    let keys: Vec<String> = (0..80).map(|n| format!("k{n}")).collect();
    keys.iter().for_each(|key| client.set(key, &value));
    let mut stalled = server.connect();
    stalled.send(format!("get {}\r\n", keys.join(" ")));
    wait_until("its values are on loan", || client.stat("cmd_get") == 80);
    // More than the kernel has taken off the server's hands.
    let value = vec![b'v'; 16_000_000];
    wait_until("a write succeeds", || client.ask(store_command("set", "new", &value)) == "STORED");
    assert_eq!(client.stat("stalled_kicks"), 1);
    client.check("get new\r\n", [hit("new", &value), b"END\r\n".into()].concat());
}
