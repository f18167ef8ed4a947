//! `get`, `set`, `delete`, `stats`, `flush-prefix` and `flush-tag`.

use std::fs::File;

use serde_json::json;

use crate::scripted::{dead_server, scripted};
use crate::support::data::seeded_bytes;
use crate::tool::{Terminal, assert_holds, command, ctl, run, server};

#[test]
fn sets_gets_and_deletes() {
    let server = server("");
    let at = |words: &str| ctl(format!("-s {} {words}", server.address));
    assert_eq!(at("set k hello --flags 7 --ttl 10m").text(0), "stored\n");
    server.connect().check("get k\r\n", "VALUE k 7 5\r\nhello\r\nEND\r\n");
    server.connect().check_ttl("k", 600);
    assert_eq!(at("get k").text(0), "hello");
    let item = &at("get k --json").json(0)["servers"][0];
    assert_eq!((&item["value"], &item["flags"]), (&json!("hello"), &json!(7)));
    assert_eq!(at("delete k").text(0), "deleted\n");
    assert_eq!(at("delete k").text(1), "not found\n");
    assert_eq!(at("get k").text(1), "");
    at("set long v --ttl 60days").text(0);
    server.connect().check_ttl("long", 60 * 86_400);
}

#[test]
fn binary_keys_and_values_pass_unchanged() {
    let (server, value) = (server(""), seeded_bytes(1, 300_000));
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, &value).unwrap();
    let mut set = command(&format!("-s {} set --base64 AAogYQ==", server.address));
    run(set.stdin(File::open(&file).unwrap())).text(0);
    server.connect().check("mg AAogYQ== b s\r\n", "HD s300000\r\n");
    assert!(ctl(format!("-s {} get --base64 AAogYQ==", server.address)).stdout == value);
}

#[test]
fn no_argument_can_become_a_second_command() {
    let server = server("");
    server.connect().set("k", "v");
    let with =
        |words: &str| run(command(&format!("-s {} {words}", server.address)).arg("x\r\nflush_all"));
    for words in ["flush-prefix", "flush-tag", "stats", "set a b --tag"] {
        with(words).fails_with("without spaces or line breaks");
    }
    assert_eq!(with("delete").text(1), "not found\n");
    assert!(server.connect().get("k").is_some());
}

#[test]
fn a_servers_text_is_escaped_on_a_terminal_and_in_json() {
    let server = server("");
    server.connect().set("k", "\x1b[2J\u{9b}\u{202e}é\x7f");
    server.connect().set("raw", b"\xff\x00");
    let shown = |words: &str| Terminal::start(&format!("-s {} {words}", server.address)).finish();
    assert_eq!(shown("get k"), "\\x1b[2J\\u{9b}\\u{202e}é\\x7f\r\n");
    assert_eq!(shown("get raw"), "\\xff\\x00\r\n");
    assert_holds(&shown("get k --json"), r#""\u001b[2J\u009b\u202e\u00e9\u007f""#);
    assert_holds(&shown("get raw --json"), r#""value_base64":"/wA=""#);

    let odd = scripted(|line| match line {
        "stats" => "STAT a\x07 \x1b[2J\r\nEND\r\n".into(),
        _ => "SERVER_ERROR \x1b[2J\r\n".into(),
    });
    assert_eq!(ctl(format!("-s {odd} stats")).text(0), "a\\x07 \\x1b[2J\n");
    ctl(format!("-s {odd} get k")).fails_with("SERVER_ERROR \\x1b[2J");
}

#[test]
fn get_leaves_no_trace_on_the_item() {
    let server = server("");
    let mut client = server.connect();
    client.set("k", "v");
    client.check("md k I\r\n", "HD\r\n");
    let answer = ctl(format!("-s {} --json get k", server.address)).json(0);
    assert_eq!(answer["servers"][0]["stale"], true);
    client.check("mg k h\r\n", "HD h0 X W\r\n");
}

#[test]
fn a_pool_is_searched_and_never_guessed_at() {
    let servers = [server(""), server("")];
    let [a, b] = [servers[0].address, servers[1].address];
    servers[1].connect().set("k", "v");
    assert_eq!(ctl(format!("-s {a},{b} get k")).text(0), format!("{b} v\n"));
    ctl(format!("-s {a},{b} set k w")).fails_with("set takes one server");
    let deleted = ctl(format!("-s {a} delete k -s {b}")).text(0);
    assert_eq!(deleted, format!("{a} not found\n{b} deleted\n"));
    let from_variable = run(command("get k").env("CORECACHE_CTL_SERVERS", format!("{a},{b}")));
    assert_eq!(from_variable.text(1), "");
}

#[test]
fn a_dead_server_fails_the_command_but_not_the_others() {
    let (server, dead) = (server(""), dead_server());
    server.connect().set("k", "v");
    let answer = ctl(format!("--json -s {dead},{} delete k", server.address)).json(2);
    assert_holds(answer["servers"][0]["error"].as_str().unwrap(), "Connection refused");
    assert_eq!(answer["servers"][1]["deleted"], true);
}

#[test]
fn stats_shows_any_page() {
    let server = server("-m 32");
    let at = |words: &str| ctl(format!("{words} -s {}", server.address));
    assert_holds(&at("stats").text(0), "\nlimit_maxbytes 33554432\n");
    let stats = &at("stats shards --json").json(0)["servers"][0]["stats"];
    assert_eq!((&stats["shards"], &stats["shard_hash"]), (&json!(2), &json!("xxh3_64")));
    at("stats nonsense").fails_with("no such page");
}

#[test]
fn flushes_reach_every_server() {
    let servers = [server(""), server("")];
    let [a, b] = [servers[0].address, servers[1].address];
    for server in &servers {
        server.connect().set("user:1", "v");
        server.connect().set("other", "v");
        ctl(format!("-s {} set page v --tag red,blue", server.address)).text(0);
    }
    let flushed = format!("{a} flushed\n{b} flushed\n");
    assert_eq!(ctl(format!("-s {a},{b} flush-prefix user:")).text(0), flushed);
    assert_eq!(ctl(format!("-s {a},{b} get page")).text(0), format!("{a} v\n{b} v\n"));
    assert_eq!(ctl(format!("-s {a},{b} flush-tag blue")).text(0), flushed);
    for server in &servers {
        server.connect().check("get user:1 page other\r\n", "VALUE other 0 1\r\nv\r\nEND\r\n");
    }
}

#[test]
fn bad_arguments_name_their_cause() {
    let dead = dead_server();
    for (words, cause) in [
        (format!("get {}", "k".repeat(251)), "1 to 250 bytes, not 251"),
        (format!("get --base64 {}", "AAAA".repeat(63)), "at most 186 bytes"),
        ("get --base64 ???".into(), "as base64"),
        ("set k v --ttl 500ms".into(), "whole seconds"),
        ("-s 127.0.0.1:70000 stats".into(), "1 to 65535"),
        ("-s udp://127.0.0.1 stats".into(), "the only scheme"),
        (format!("-s {dead} stats"), "named twice"),
    ] {
        ctl(format!("-s {dead} {words}")).fails_with(cause);
    }
}

#[test]
fn garbled_replies_are_errors() {
    for (reply, cause) in [
        ("HTTP/1.1 400\r\n".into(), "answered \"HTTP/1.1 400\""),
        ("x".repeat(9000), "a line of over 8 KiB"),
        ("VA 99999999999 f0 t-1\r\n".into(), "answered \"VA 99999999999"),
        ("VA 1 f0 t-1\r\nlong\r\n".into(), "longer than the server said"),
    ] {
        ctl(format!("-s {} get k", scripted(move |_| String::clone(&reply)))).fails_with(cause);
    }
}
