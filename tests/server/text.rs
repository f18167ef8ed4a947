//! The classic text commands, used as intended.

use std::collections::HashSet;

use crate::support::driver::Driver;
use crate::support::server::Server;

crate::on_each_driver!(
    set_then_get,
    keys_and_values_are_opaque_bytes,
    add_needs_a_miss_and_replace_a_hit,
    append_and_prepend_keep_flags_and_expiry,
    cas_needs_the_current_token,
    every_write_gives_a_token_never_seen_before,
    delete_removes_one_key,
    incr_wraps_and_decr_stops_at_zero,
    incr_needs_a_number,
    touch_and_gat_change_only_the_expiry,
    noreply_silences_every_outcome,
    version_verbosity_and_quit,
);

fn set_then_get(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.check("get k\r\n", "END\r\n");
    client.check("set k 7 0 5\r\nhello\r\n", "STORED\r\n");
    client.check("get k\r\n", "VALUE k 7 5\r\nhello\r\nEND\r\n");
    client.check("set k 4294967295 0 0\r\n\r\n", "STORED\r\n");
    let mut other = server.connect();
    other.check("get k\r\n", "VALUE k 4294967295 0\r\n\r\nEND\r\n");
}

fn keys_and_values_are_opaque_bytes(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    for value in ["\r\n", "END\r\n", "\0", "a\r\nget k\r\n", " noreply"] {
        client.set("k", value);
        assert_eq!(client.get("k").unwrap(), value.as_bytes());
    }
    let keys = ["k", "K", "ключ", "a:b/c?\x01\x7f", &"k".repeat(250)];
    for key in keys {
        client.set(key, key);
    }
    for key in keys {
        assert_eq!(client.get(key).unwrap(), key.as_bytes());
    }
    client.check(
        b"set \xff\xfe 0 0 1\r\n\x80\r\nget \xff\xfe\r\n",
        b"STORED\r\nVALUE \xff\xfe 0 1\r\n\x80\r\nEND\r\n",
    );
}

fn add_needs_a_miss_and_replace_a_hit(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.check("replace k 0 0 1\r\na\r\n", "NOT_STORED\r\n");
    client.check("add k 1 0 1\r\nb\r\n", "STORED\r\n");
    client.check("add k 2 0 1\r\nc\r\n", "NOT_STORED\r\n");
    client.check("get k\r\n", "VALUE k 1 1\r\nb\r\nEND\r\n");
    client.check("replace k 3 0 2\r\ndd\r\n", "STORED\r\n");
    client.check("get k\r\n", "VALUE k 3 2\r\ndd\r\nEND\r\n");
}

fn append_and_prepend_keep_flags_and_expiry(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.check("append k 0 0 1\r\na\r\n", "NOT_STORED\r\n");
    client.check("prepend k 0 0 1\r\na\r\n", "NOT_STORED\r\n");
    client.check("set k 5 100 1\r\nb\r\n", "STORED\r\n");
    client.check("append k 6 -1 1\r\nc\r\n", "STORED\r\n");
    client.check("prepend k 7 900 1\r\na\r\n", "STORED\r\n");
    client.check("append k 0 0 0\r\n\r\n", "STORED\r\n");
    client.check("get k\r\n", "VALUE k 5 3\r\nabc\r\nEND\r\n");
    client.check_ttl("k", 100);
}

fn cas_needs_the_current_token(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.check("cas k 0 0 1 1\r\na\r\n", "NOT_FOUND\r\n");
    client.set("k", "a");
    let (_, token) = client.gets("k");
    client.check("cas k 0 0 1 0\r\nb\r\n", "EXISTS\r\n");
    client.check(format!("cas k 0 0 1 {}\r\nb\r\n", token + 1), "EXISTS\r\n");
    client.check(format!("cas k 9 100 1 {token}\r\nc\r\n"), "STORED\r\n");
    client.check(format!("cas k 0 0 1 {token}\r\nd\r\n"), "EXISTS\r\n");
    client.check("get k\r\n", "VALUE k 9 1\r\nc\r\nEND\r\n");
    client.check_ttl("k", 100);
}

fn every_write_gives_a_token_never_seen_before(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    let mut seen = HashSet::from([0]);
    let writes = [
        "set k 0 0 1 noreply\r\n1\r\n",
        "set k 0 0 1 noreply\r\n1\r\n",
        "replace k 0 0 1 noreply\r\n1\r\n",
        "append k 0 0 1 noreply\r\n1\r\n",
        "prepend k 0 0 1 noreply\r\n1\r\n",
        "incr k 0 noreply\r\n",
        "incr k 1000 noreply\r\n",
        "decr k 1000 noreply\r\n",
        "ma k q\r\n",
        "md k I q\r\n",
        "delete k noreply\r\nadd k 0 0 1 noreply\r\n1\r\n",
        "flush_all noreply\r\nadd k 0 0 1 noreply\r\n1\r\n",
        "touch k -1 noreply\r\nadd k 0 0 1 noreply\r\n1\r\n",
    ];
    for write in writes.repeat(20) {
        client.send(write);
        assert!(seen.insert(client.gets("k").1), "repeated by {write:?}");
    }
}

fn delete_removes_one_key(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.set("a", "1");
    client.set("b", "2");
    client.check("delete a\r\n", "DELETED\r\n");
    client.check("delete a\r\n", "NOT_FOUND\r\n");
    client.check("get a b\r\n", "VALUE b 0 1\r\n2\r\nEND\r\n");
    // Old clients still send the hold time that delete once took.
    client.check("delete b 0\r\n", "DELETED\r\n");
}

fn incr_wraps_and_decr_stops_at_zero(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.check("incr k 1\r\ndecr k 1\r\n", "NOT_FOUND\r\nNOT_FOUND\r\n");
    client.check("set k 5 100 1\r\n9\r\n", "STORED\r\n");
    client.check("incr k 1\r\n", "10\r\n");
    client.check("get k\r\n", "VALUE k 5 2\r\n10\r\nEND\r\n");
    client.check("decr k 3\r\n", "7\r\n");
    client.check("get k\r\n", "VALUE k 5 2\r\n7 \r\nEND\r\n");
    client.check("decr k 8\r\n", "0\r\n");
    client.check("incr k 18446744073709551615\r\n", "18446744073709551615\r\n");
    client.check("incr k 3\r\n", "2\r\n");
    client.check_ttl("k", 100);
}

fn incr_needs_a_number(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    let error = "CLIENT_ERROR cannot increment or decrement non-numeric value\r\n";
    for value in ["", "a", "1a", "-1", "1.5", "18446744073709551616"] {
        client.set("k", value);
        client.check("incr k 1\r\ndecr k 1\r\n", error.repeat(2));
        assert_eq!(client.get("k").unwrap(), value.as_bytes());
    }
    for value in ["007", "7  ", " 7"] {
        client.set("k", value);
        client.check("incr k 1\r\n", "8\r\n");
    }
}

fn touch_and_gat_change_only_the_expiry(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.check("touch k 100\r\n", "NOT_FOUND\r\n");
    client.check("gat 100 k\r\ngats 100 k\r\n", "END\r\nEND\r\n");
    client.check("set k 3 0 1\r\na\r\n", "STORED\r\n");
    let token = client.cas_of("k");
    client.check("touch k 100\r\n", "TOUCHED\r\n");
    client.check_ttl("k", 100);
    client.check("gat 200 absent k\r\n", "VALUE k 3 1\r\na\r\nEND\r\n");
    client.check_ttl("k", 200);
    let reply = format!("VALUE k 3 1 {token}\r\na\r\nEND\r\n");
    client.check("gats 0 k absent\r\n", reply);
    client.check("mg k t\r\n", "HD t-1\r\n");
}

fn noreply_silences_every_outcome(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    for (request, value_after) in [
        ("replace k 0 0 1 noreply\r\n0\r\n", None),
        ("append k 0 0 1 noreply\r\n0\r\n", None),
        ("prepend k 0 0 1 noreply\r\n0\r\n", None),
        ("cas k 0 0 1 1 noreply\r\n0\r\n", None),
        ("incr k 1 noreply\r\ndecr k 1 noreply\r\n", None),
        ("touch k 0 noreply\r\ndelete k noreply\r\n", None),
        ("add k 0 0 1 noreply\r\n1\r\n", Some("1")),
        ("add k 0 0 1 noreply\r\n2\r\n", Some("1")),
        ("replace k 0 0 1 noreply\r\n3\r\n", Some("3")),
        ("append k 0 0 1 noreply\r\n4\r\n", Some("34")),
        ("prepend k 0 0 1 noreply\r\n2\r\n", Some("234")),
        ("cas k 0 0 1 0 noreply\r\n0\r\n", Some("234")),
        ("incr k 10 noreply\r\ndecr k 1 noreply\r\n", Some("243")),
        ("incr k x noreply\r\ntouch k x noreply\r\n", Some("243")),
        ("set k x 0 1 noreply\r\n0\r\n", Some("243")),
        ("verbosity 0 noreply\r\n", Some("243")),
        ("touch k -1 noreply\r\n", None),
        ("set k 0 0 1 noreply\r\na\r\n", Some("a")),
        ("incr k 1 noreply\r\n", Some("a")),
        ("delete k noreply\r\n", None),
        ("set k 0 0 1 noreply\r\nb\r\n", Some("b")),
        ("flush_all 0 noreply\r\n", None),
    ] {
        client.check(request, "");
        let value = client.get("k");
        assert_eq!(value, value_after.map(Vec::from), "after {request:?}");
    }
}

fn version_verbosity_and_quit(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.check("version\r\n", "VERSION 1.6.45\r\n");
    client.check("verbosity 1\r\nverbosity 0\r\n", "OK\r\nOK\r\n");
    client.send("set k 0 0 1\r\na\r\nget k\r\nquit\r\ndelete k\r\n");
    client.expect_last("STORED\r\nVALUE k 0 1\r\na\r\nEND\r\n");
    assert_eq!(server.connect().get("k").unwrap(), b"a");
}
