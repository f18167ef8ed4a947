//! `-e`: what a stop keeps, and what the next start serves.

mod faults;
mod keys;

use std::fs;
use std::ops::Range;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::PathBuf;
use std::thread;

use crate::support::client::Client;
use crate::support::data::{KIB, key_on_each_shard, quiet_set, seeded_bytes};
use crate::support::driver::Driver;
use crate::support::process::Process;
use crate::support::server::Server;
use crate::support::site::{Site, stop};
use crate::support::time::{unix_now, wait_until};

fn new_site() -> Site {
    Site::with_flags("-t 2 -e cache")
}

fn saved(site: &Site) -> Vec<u8> {
    fs::read(site.path("cache")).unwrap()
}

fn log_of(server: &Server) -> String {
    server.process.log().join("\n")
}

fn fill(client: &mut Client, numbers: Range<usize>, value: impl Fn(usize) -> String) {
    let sets: String = numbers.map(|it| quiet_set(&format!("key{it}"), value(it))).collect();
    client.check(sets, "");
}

crate::on_each_driver!(
    everything_about_an_item_survives,
    what_was_acknowledged_survives_a_busy_stop
);

fn everything_about_an_item_survives(driver: Driver) {
    let site = new_site();
    let mut server = site.start(&format!("--io {}", driver.name()));
    let mut client = server.connect();
    let sizes = [0, 1, 100, 5 * KIB, 33 * KIB, 900 * KIB];
    sizes.iter().for_each(|&size| client.set(&format!("s{size}"), seeded_bytes(1, size)));
    client.check("ms flagged 1 F4294967295 T1000\r\na\r\n", "HD\r\n");
    client.check("ms chosen 1 E77\r\nb\r\nms AAEC 1 b\r\nc\r\n", "HD\r\nHD\r\n");
    client.check("ms stale 1\r\nd\r\nmd stale I\r\nmg leased N500\r\n", "HD\r\nHD\r\nHD W\r\n");
    client.check("ms gone 1\r\ne\r\nmd gone\r\nms dead 1 T-1\r\nf\r\n", "HD\r\nHD\r\nHD\r\n");
    let keys = key_on_each_shard("k", 16);
    keys.iter().for_each(|key| client.set(key, key));
    let tokens: Vec<_> = keys.iter().map(|key| client.cas_of(key)).collect();
    client.set("counter", "0");

    for (round, flags) in (1..).zip(["-t 2", "-t 5 --eviction lru", "-t 1 -M", "-t 16 -m 32"]) {
        client.set("deleted", "x");
        let newest = client.cas_of("deleted");
        client.check("delete deleted\r\n", "DELETED\r\n");
        server = site.restart(server, &format!("--io {} {flags}", driver.name()));
        client = server.connect();
        assert_eq!(client.stat("curr_items"), 28);
        for size in sizes {
            assert!(client.get(&format!("s{size}")) == Some(seeded_bytes(1, size)), "{size}");
        }
        client.check_ttl("flagged", 1000);
        client.check("mg flagged u f h v\r\n", "VA 1 f4294967295 h0\r\na\r\n");
        client.check("mg chosen c t\r\nmg AAEC b v\r\n", "HD c77 t-1\r\nVA 1\r\nc\r\n");
        client.check("mg leased\r\nmg gone\r\nmg dead\r\n", "HD Z\r\nEN\r\nEN\r\n");
        assert!(client.ask("mg stale\r\n").contains('X'));
        assert_eq!(keys.iter().map(|key| client.cas_of(key)).collect::<Vec<_>>(), tokens);
        assert_eq!(client.ask_number("incr counter 1\r\n", ""), round);
        assert!(client.cas_of("counter") > newest);
    }
    client.check(format!("cas {} 0 0 1 {}\r\nx\r\n", keys[0], tokens[0]), "STORED\r\n");
}

fn what_was_acknowledged_survives_a_busy_stop(driver: Driver) {
    use std::io::{BufRead, BufReader, Write};
    let site = new_site();
    let server = site.start(&format!("--io {} -t 4", driver.name()));
    let keys = key_on_each_shard("k", 4);
    let mut watcher = server.connect();
    keys.iter().for_each(|key| watcher.set(key, "0"));
    let round: String = keys.iter().map(|key| format!("incr {key} 1\r\n")).collect();
    let writer = server.connect();
    let (mut socket, replies) = (writer.socket(), BufReader::new(writer.socket()));
    let acknowledged = thread::scope(|scope| {
        scope.spawn(move || while socket.write_all(round.as_bytes()).is_ok() {});
        let reader = scope.spawn(|| replies.lines().map_while(Result::ok).count());
        wait_until("the writes flow", || watcher.get(&keys[3]).unwrap().len() > 3);
        stop(server);
        reader.join().unwrap() as u64
    });
    let server = site.start("");
    let mut client = server.connect();
    let counts: Vec<_> =
        keys.iter().map(|key| client.ask_number(&format!("incr {key} 0\r\n"), "")).collect();
    assert!(counts.iter().sum::<u64>() >= acknowledged);
    assert!(counts.is_sorted_by(|a, b| a >= b) && counts[0] - counts[3] <= 1, "{counts:?}");
}

#[test]
fn only_a_graceful_stop_saves() {
    let site = new_site();
    for (signal, command, is_kept) in [
        (libc::SIGTERM, "", true),
        (libc::SIGINT, "", false),
        (libc::SIGUSR1, "", true),
        (0, "shutdown\r\n", false),
        (0, "shutdown graceful\r\n", true),
    ] {
        let mut server = site.start("-A");
        let mut client = server.connect();
        client.set("k", "a");
        client.check_stats("stats settings", &[("memory_file", "cache")]);
        if signal == 0 {
            client.send(command)
        } else {
            server.process.signal(signal)
        }
        assert_eq!(server.process.wait().code(), Some(0));
        let mode = fs::metadata(site.path("cache")).map(|it| it.permissions().mode() & 0o777);
        assert_eq!(mode.ok(), is_kept.then_some(0o600), "{signal} {command}");
        assert_eq!(site.start("").connect().get("k").is_some(), is_kept);
    }
}

#[test]
fn dropping_an_embedded_server_saves() {
    let site = new_site();
    let path = site.path("cache");
    let start = || {
        let flags = ["-l", "127.0.0.1:0", "-t", "2", "-e", path.to_str().unwrap()];
        corecache::Server::start(corecache::Config::from_args(flags).unwrap()).unwrap()
    };
    let server = start();
    Client::connect(server.local_addr().unwrap()).set("k", "a");
    drop(server);
    assert_eq!(Client::connect(start().local_addr().unwrap()).get("k").unwrap(), b"a");
}

#[test]
fn a_full_cache_fits_the_same_memory_again() {
    for (flags, items, value_bytes) in
        [("-m 4", 200_000, 1), ("-m 4 --eviction lru", 60_000, 60), ("-m 8 -M", 5000, 3000)]
    {
        let site = new_site();
        let server = site.start(flags);
        let mut client = server.connect();
        fill(&mut client, 0..items, |number| "v".repeat(1 + number * 7919 % (2 * value_bytes)));
        let held = client.stat("curr_items");
        assert!(held < items as u64);
        let log = stop(server);
        let server = site.start(flags);
        let mut client = server.connect();
        assert!(log.contains(&format!("saved {} items", client.stat("curr_items"))), "{log}");
        if value_bytes == 1 {
            assert!(log.contains("saving: 50%") && log_of(&server).contains("loading: 50%"));
            client.set("new", "a");
        }
    }
}

#[test]
fn smaller_limits_leave_out_what_they_must() {
    let site = new_site();
    let server = site.start("");
    let mut client = server.connect();
    client.set("large", seeded_bytes(1, 600 * KIB));
    client.set("read", "a");
    fill(&mut client, 0..10_000, |_| "v".repeat(500));
    assert!(client.get("read").is_some());
    let token = client.cas_of("read");

    let server = site.restart(server, "-m 2 -I 100k -M -C");
    assert!(log_of(&server).contains("; 1 are over -I; "), "{}", log_of(&server));
    let mut client = server.connect();
    assert_eq!(client.gets("read"), (b"a".to_vec(), 0));
    assert!(client.get("key9999").is_some() && client.get("key0").is_none());
    assert_eq!(site.restart(server, "").connect().cas_of("read"), token);
}

#[test]
fn time_passes_while_the_server_is_down() {
    let site = new_site();
    let server = site.start("");
    server.connect().check("ms brief 1 T1\r\na\r\nms long 1 T1000\r\nb\r\n", "HD\r\nHD\r\n");
    stop(server);
    let stopped_at = unix_now();
    wait_until("a second has passed", || unix_now() > stopped_at + 1);
    let server = site.start("");
    assert_eq!(server.connect().get("brief"), None);
    assert!(server.connect().ask_number("mg long t\r\n", "HD t") < 999);
}

#[test]
fn a_daemon_saves_through_a_relative_link() {
    let site = new_site();
    fs::create_dir(site.path("elsewhere")).unwrap();
    symlink("elsewhere/target", site.path("cache")).unwrap();
    let mut command = site.command("-d -A -P pid");
    command.env("MEMCACHED_PORT_FILENAME", "ports");
    assert_eq!(Process::spawn(&mut command).wait().code(), Some(0));
    let ports = fs::read_to_string(site.path("ports")).unwrap();
    let address = format!("127.0.0.1:{}", ports.trim().strip_prefix("TCP INET: ").unwrap());
    let mut client = Client::connect(address.parse().unwrap());
    client.send("set k 0 0 1\r\na\r\nshutdown graceful\r\n");
    wait_until("the daemon stops", || !site.path("pid").exists());
    assert!(site.path("cache").is_symlink() && site.path("elsewhere/target").is_file());
    assert_eq!(site.start("").connect().get("k").unwrap(), b"a");
}

/// These files must never be made again: they stand for the caches of past releases.
#[test]
fn version_1_files_open() {
    let fixtures = PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures");
    let (plain, encrypted) = ("version-1.cache", "version-1-encrypted.cache");
    for (file, flags) in [(plain, "-t 3"), (encrypted, "-t 1 --memory-file-key key")] {
        let site = new_site();
        fs::copy(fixtures.join(file), site.path("cache")).unwrap();
        fs::write(site.path("key"), "01".repeat(32)).unwrap();
        let server = site.start(flags);
        let mut client = server.connect();
        client.check("mg plain f t c v\r\n", "VA 5 f7 t-1 c1454\r\nhello\r\n");
        client.check("mg chosen c\r\nmg AAEC b v\r\n", "HD c77\r\nVA 1\r\nc\r\n");
        client.check("mg leased\r\nmg expired\r\n", "HD Z\r\nEN\r\n");
        assert!(client.ask("mg stale\r\n").contains('X'));
        assert_eq!(client.get("long").unwrap(), "0123456789".repeat(3400).as_bytes());
        let expires_at = unix_now() + client.ask_number("mg distant t\r\n", "HD t");
        assert!(expires_at.abs_diff(3_902_161_544) < 60, "{expires_at}");
    }
}

/// As above.
#[test]
fn version_2_files_open() {
    let site = new_site();
    let file = PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/version-2.cache");
    fs::copy(file, site.path("cache")).unwrap();
    site.start("-t 3")
        .connect()
        .check("mg plain f t c v\r\n", "VA 5 f7 t-1 c2366593031711066\r\nhello\r\n");
}

#[test]
fn a_token_from_before_a_cold_start_overwrites_nothing() {
    let site = new_site();
    let tokens = [(); 3].map(|()| {
        let server = site.start("");
        let mut client = server.connect();
        client.set("k", "v");
        client.cas_of("k")
    });
    assert!(tokens[0] != tokens[1] && tokens[1] != tokens[2], "{tokens:?}");
    assert!(tokens.iter().all(|&token| token < 1 << 53), "a double holds none of {tokens:?}");
}
