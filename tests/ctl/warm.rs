//! `warm`.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use corecache::internal::ctl::Pace;
use serde_json::Value;

use crate::access::tls_server;
use crate::scripted::{dead_server, page, scripted};
use crate::support::client::Client;
use crate::support::data::{quiet_set, seeded_bytes, with_block};
use crate::support::time::unix_now;
use crate::tool::{Outcome, Terminal, assert_holds, command, ctl, run, server};

fn warm(from: SocketAddr, to: SocketAddr, flags: &str) -> Outcome {
    ctl(format!("warm --json --from {from} --to {to} {flags}"))
}

fn counts(tally: &Value) -> [u64; 4] {
    ["copied", "already_there", "gone", "refused"].map(|name| tally[name].as_u64().unwrap())
}

fn fill(client: &mut Client, keys: std::ops::Range<u32>, value: &str) {
    client.check(keys.map(|key| quiet_set(&format!("k{key}"), value)).collect::<String>(), "");
}

/// Every kind of item, between two empty servers of either make.
pub fn check_a_faithful_copy(from: SocketAddr, to: SocketAddr) {
    let [mut source, mut target] = [from, to].map(Client::connect);
    let (large, long_key) = (seeded_bytes(1, 700_000), "é%".repeat(83));
    fill(&mut source, 0..500, "v");
    source.set("large", &large);
    source.set(&long_key, "");
    source.set("taken", "old");
    source.set("invalidated", "old");
    source.check("md invalidated I\r\n", "HD\r\n");
    source.check("mg awaited N300\r\n", "HD W\r\n");
    for line in [
        "ms hour 1 F4294967295 T3600",
        &format!("ms year 1 T{}", unix_now() + 365 * 86_400),
        "ms AAogDf8= 1 b F9",
        "ms cGxhaW4= 1 b",
        "ms AAA= 1 b",
    ] {
        source.check(with_block(line, b"x"), "HD\r\n");
    }
    target.set("taken", "new");
    target.check("ms AAA= 3 b\r\nnew\r\n", "HD\r\n");

    assert_eq!(counts(&warm(from, to, "").json(0)), [506, 2, 2, 0]);
    assert!(target.get("large") == Some(large));
    assert_eq!(target.get(&long_key), Some(vec![]));
    target.check("mg k499 v t\r\nmg hour f\r\n", "VA 1 t-1\r\nv\r\nHD f4294967295\r\n");
    target.check_ttl("hour", 3600);
    // Each server's clock may be off by a second or two.
    let year = target.ask_number("mg year t\r\n", "HD t");
    assert!(year.abs_diff(365 * 86_400) < 60, "{year}");
    target.check("mg AAogDf8= b f v\r\n", "VA 1 f9\r\nx\r\n");
    target.check("mg plain k\r\n", "HD kcGxhaW4= b\r\n");
    target.check("mg taken v\r\nmg AAA= b v\r\n", "VA 3\r\nnew\r\n".repeat(2));
    target.check("mg invalidated\r\nmg awaited\r\n", "EN\r\nEN\r\n");
    // Nothing was marked as fetched, and the refresh is still there to be won.
    source.check("mg k7 h\r\nmg invalidated\r\n", "HD h0\r\nHD X W\r\n");
}

pub fn check_fetched_items_go_first(from: SocketAddr, to: SocketAddr) {
    let [mut source, mut target] = [from, to].map(Client::connect);
    fill(&mut source, 0..300, "v");
    let reads: String = (0..300).step_by(30).map(|key| format!("mg k{key}\r\n")).collect();
    source.check(&reads, "HD\r\n".repeat(10));
    assert_eq!(counts(&warm(from, to, "--limit 10").json(0)), [10, 0, 0, 0]);
    target.check(&reads, "HD\r\n".repeat(10));
}

/// The target's `-I` must be 512k.
pub fn check_an_oversized_item_spares_the_newer_value(from: SocketAddr, to: SocketAddr) {
    let [mut source, mut target] = [from, to].map(Client::connect);
    for key in ["cGxhaW4=", "AAA="] {
        target.check(format!("ms {key} 3 b\r\nnew\r\n"), "HD\r\n");
    }
    source.set("plain", vec![0; 600_000]);
    source.check(with_block("ms AAA= 600000 b", &vec![0; 600_000]), "HD\r\n");
    source.set("small", "v");
    assert_eq!(counts(&warm(from, to, "").json(1)), [1, 0, 0, 2]);
    target.check("mg plain v\r\nmg AAA= b v\r\n", "VA 3\r\nnew\r\n".repeat(2));
}

#[test]
fn copies_faithfully() {
    check_a_faithful_copy(server("").address, server("").address);
}

#[test]
fn fetched_items_go_first() {
    check_fetched_items_go_first(server("").address, server("").address);
}

#[test]
fn an_oversized_item_spares_the_newer_value() {
    check_an_oversized_item_spares_the_newer_value(server("").address, server("-I 512k").address);
}

#[test]
fn waits_for_the_crawler_then_reads_by_last_access() {
    let (reads, is_busy) = (Arc::new(Mutex::new(Vec::new())), AtomicBool::new(true));
    let log = reads.clone();
    let source = scripted(move |line| match line.split(' ').collect::<Vec<_>>()[..] {
        ["stats"] => page("time=9000"),
        ["lru_crawler", ..] if is_busy.swap(false, Relaxed) => "BUSY crawling\r\n".into(),
        ["lru_crawler", ..] => format!(
            "OK\r\nkey=e la=10 fetch=no\nkey=c la=10 fetch=yes\nkey=d la=8999 fetch=no\n\
             key=a la=8990 fetch=yes\nkey=b la=8000 fetch=yes\nkey={}\nEND\r\n",
            "%20".repeat(200)
        ),
        [_, key, ..] => {
            log.lock().unwrap().push(key.to_owned());
            // One has expired since the dump, and one is in its last second.
            let reply = |ttl| format!("VA 1 f0 t{ttl}\r\nv\r\n");
            if key == "c" { "EN\r\n".into() } else { reply(if key == "d" { 0 } else { 600 }) }
        }
        _ => "ERROR\r\n".into(),
    });
    assert_eq!(counts(&warm(source, server("").address, "").json(1)), [3, 0, 2, 1]);
    assert_eq!(*reads.lock().unwrap(), ["a", "b", "c", "d", "e"]);
}

#[test]
fn lists_more_keys_than_its_memory_holds() {
    let source = scripted(|line| match line.split(' ').next() {
        Some("stats") => page(""),
        Some("mg") => "EN\r\n".into(),
        _ => format!("fetch=no la=0 size=1 key={}\n", "k".repeat(250)).repeat(50_000) + "END\r\n",
    });
    let target = server("");
    let tool = command(&format!("warm --json --limit 1 --from {source} --to {}", target.address));
    let mut limited = std::process::Command::new("/bin/sh");
    limited.args(["-c", r#"ulimit -d 10000 && exec "$0" "$@""#]).arg(tool.get_program());
    assert_eq!(run(limited.env_clear().args(tool.get_args())).json(0)["listed"], 50_000);
}

#[test]
fn stops_before_cold_items_push_out_hot_ones() {
    let (source, target) = (server(""), server("-m 8"));
    let mut client = source.connect();
    fill(&mut client, 0..1200, &"v".repeat(10_000));
    client.get("k600");
    let tally = warm(source.address, target.address, "--bandwidth 1000m").json(1);
    assert!(tally["target_full"] == true && counts(&tally)[0] > 400, "{tally}");
    assert!(target.connect().get("k600").is_some());
    let tally = warm(source.address, target.address, "--bandwidth 1000m --evict").json(0);
    assert_eq!(counts(&tally).iter().sum::<u64>(), 1200);
}

#[test]
fn the_pace_follows_the_tighter_limit_and_never_bursts() {
    let (mut pace, secs) = (Pace::new(100, 1000), Duration::from_secs);
    assert_eq!(pace.wait(secs(0)), secs(0));
    pace.spend(300, 1000);
    assert_eq!(pace.wait(secs(1)), secs(2));
    pace.spend(100, 5000);
    assert_eq!(pace.wait(secs(3)), secs(5));
    assert_eq!(pace.wait(secs(60)), secs(0));
    pace.spend(100, 0);
    assert_eq!(pace.wait(secs(60)), secs(1));
}

/// A slow machine only makes these lower bounds easier to meet.
#[test]
fn the_flags_set_the_pace() {
    let source = server("");
    fill(&mut source.connect(), 0..30, &"v".repeat(1000));
    for flags in ["--rate 100", "--bandwidth 100000"] {
        let tally = warm(source.address, server("").address, flags).json(0);
        assert!(tally["secs"].as_f64().unwrap() >= 0.19, "{flags}: {tally}");
    }
}

#[test]
fn only_a_terminal_gets_the_progress_bar() {
    let (source, target) = (server(""), server(""));
    let words = format!("warm --from {} --to {}", source.address, target.address);
    assert_holds(&Terminal::start(&words).finish(), "copied 0 of 0 items");
    fill(&mut source.connect(), 0..200, "v");
    let screen = Terminal::start(&words).finish();
    assert_holds(&screen, "[#######-----------------] 32% 64/200");
    assert_holds(&screen, "[########################] 100% 200/200");
    assert_holds(&screen, "\ncopied 200 of 200 items (200 B)");
    let piped = ctl(&words);
    assert_holds(&piped.text(0), "200 already there");
    assert_eq!(piped.stderr, "");
}

#[test]
fn each_side_has_its_own_transport_and_login() {
    let directory = tempfile::tempdir().unwrap();
    let files = directory.path().to_str().unwrap();
    for (name, text) in [("old", "old:a"), ("new", "new:b"), ("a", "a"), ("b", "b")] {
        std::fs::write(format!("{files}/{name}"), text).unwrap();
    }
    let source = server(&format!("-Y {files}/old"));
    let target = tls_server(files, &format!("-Y {files}/new"));
    let mut client = source.connect();
    client.set("auth", "old a");
    fill(&mut client, 0..20, &"v".repeat(100_000));
    let flags = format!(
        "--tls-ca {files}/ca.pem --tls-name localhost --user new --password-file {files}/b \
         --from-user old --from-password-file {files}/a"
    );
    let words = format!("warm --json --from {} --to tls://{}", source.address, target.address);
    assert_eq!(counts(&ctl(format!("{words} {flags}")).json(0)), [20, 0, 0, 0]);
}

#[test]
fn failures_name_the_server_and_the_cause() {
    let (open, closed, dead) = (server(""), server("-X"), dead_server());
    let (open, closed) = (open.address, closed.address);
    warm(open, dead, "").fails_with(&format!("{dead}: cannot connect"));
    warm(closed, open, "").fails_with(&format!("{closed}: the server answered"));
    warm(open, open, "").fails_with("the same server");
    warm(open, closed, "--rate 0").fails_with("--rate");
    Client::connect(open).set("k", "v");
    let mut warm = command(&format!("warm --from {open} --to {closed}"));
    let not_a_directory = tempfile::NamedTempFile::new().unwrap();
    run(warm.env("TMPDIR", not_a_directory.path())).fails_with("$TMPDIR");
}
