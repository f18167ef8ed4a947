//! Malformed text commands: each gets memcached's error, and the stream stays in step.

use std::net::Shutdown;

use crate::support::data::key_on_each_shard;
use crate::support::driver::Driver;
use crate::support::server::Server;

pub const BAD_FORMAT: &str = "CLIENT_ERROR bad command line format\r\n";

crate::on_each_driver!(
    unknown_commands,
    missing_arguments,
    bad_numbers,
    a_refused_store_swallows_its_value,
    a_store_without_a_length_has_no_value,
    a_value_must_end_where_its_length_says,
    keys_over_250_bytes,
    extra_spaces_and_bare_newlines_are_accepted,
    an_http_request_is_hung_up_on,
    noise_does_not_stop_the_server,
);

fn unknown_commands(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    for line in ["bogus", "GET k", "getk", "get\tk", "mx k", "bogus noreplies"] {
        client.check(format!("{line}\r\n"), "ERROR\r\n");
    }
    client.check("stats bogus\r\n", "ERROR\r\n");
    client.check("\r\n", BAD_FORMAT);
}

fn missing_arguments(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    for line in [
        "get",
        "gets ",
        "gat",
        "gats 0",
        "set k 0 0",
        "add k",
        "replace",
        "append k 0",
        "prepend k",
        "cas k 0 0",
        "delete",
        "incr k",
        "decr",
        "touch k",
        "verbosity",
    ] {
        client.check(format!("{line}\r\n"), BAD_FORMAT);
    }
}

fn bad_numbers(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.set("k", "1");
    for delta in ["x", "-1", "0.2", "1x", "18446744073709551616"] {
        let error = "CLIENT_ERROR invalid numeric delta argument\r\n";
        client.check(format!("incr k {delta}\r\n"), error);
        client.check(format!("decr absent {delta}\r\n"), error);
    }
    for line in ["touch k x", "gat x k", "gats 1.5 k", "flush_all x"] {
        let error = "CLIENT_ERROR invalid exptime argument\r\n";
        client.check(format!("{line}\r\n"), error);
    }
    client.check("verbosity x\r\n", BAD_FORMAT);
    client.check("mg k v t\r\n", "VA 1 t-1\r\n1\r\n");
}

fn a_refused_store_swallows_its_value(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.set("k", "kept");
    for line in [
        "set k x 0 10",
        "set k -1 0 10",
        "add k 0 x 10",
        "cas k 0 0 10",
        "cas k 0 0 10 x",
        "cas k 0 0 10 18446744073709551616",
    ] {
        client.check(format!("{line}\r\ndelete k\r\n\r\n"), BAD_FORMAT);
    }
    assert_eq!(client.get("k").unwrap(), b"kept");
}

fn a_store_without_a_length_has_no_value(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    for length in ["x", "-1", "2147483646", "18446744073709551616"] {
        let request = format!("set k 0 0 {length}\r\nget k\r\n");
        client.check(request, format!("{BAD_FORMAT}END\r\n"));
    }
}

fn a_value_must_end_where_its_length_says(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.set("k", "kept");
    let error = "CLIENT_ERROR bad data chunk\r\n";
    client.check("set k 0 0 1\r\nabc", error);
    client.check("set k 0 0 2\r\na\r\n\n", error);
    client.check("ms k 1 q\r\nabc", error);
    client.check("set k 0 0 1 noreply\r\nabc", "");
    client.check("set k 0 0 1\r\nabcdef\r\n", format!("{error}ERROR\r\n"));
    assert_eq!(client.get("k").unwrap(), b"kept");
}

fn keys_over_250_bytes(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.set("k", "a");
    for key in [251, 256, 1000].map(|len| "k".repeat(len)) {
        for request in [
            format!("get {key}\r\n"),
            format!("gets k {key} k\r\n"),
            format!("gat 0 {key}\r\n"),
            format!("set {key} 0 0 1\r\na\r\n"),
            format!("cas {key} 0 0 1 1\r\na\r\n"),
            format!("delete {key}\r\n"),
            format!("incr {key} 1\r\n"),
            format!("touch {key} 1\r\n"),
            format!("mg {key} v\r\n"),
            format!("ms {key} 1\r\na\r\n"),
            format!("md {key}\r\n"),
            format!("me {key}\r\n"),
        ] {
            client.check(request, BAD_FORMAT);
        }
    }
}

fn extra_spaces_and_bare_newlines_are_accepted(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.check("set  k  1   0 1 \na\r\n", "STORED\r\n");
    client.check("get   absent  k  \n", "VALUE k 1 1\r\na\r\nEND\r\n");
    client.check("mg  k  v   f \n", "VA 1 f1\r\na\r\n");
}

/// A web page can make a browser post to a cache on localhost. The body must not run.
fn an_http_request_is_hung_up_on(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.send("POST / HTTP/1.1\r\n\r\nset k 0 0 1\r\na\r\n");
    client.expect_last("");
    assert_eq!(server.connect().get("k"), None);
}

fn noise_does_not_stop_the_server(driver: Driver) {
    let server = Server::start(driver);
    let fragments: Vec<&[u8]> =
        b"\r\n|\r\n|\n|\r| | | |\0|\xff|\nget |\ngats |\nset k 0 0 |\ncas |\
        \nincr k |\nmg k |\nms k |\nmd k |\nma k |\nme |\nstats |noreply|k|b|q|v|N|T|O|M|C|E|\
        0|1|9|-1|4294967296|18446744073709551615"
            .split(|&byte| byte == b'|')
            .collect();
    for seed in 0..200 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let noise = (0..300).flat_map(|_| fragments[rng.usize(..fragments.len())]);
        let mut client = server.connect();
        // The server is free to hang up first.
        let _ = client.try_send(noise.copied().collect::<Vec<_>>());
        let _ = client.socket().shutdown(Shutdown::Write);
        client.read_until_closed();
    }
    let mut client = server.connect();
    for key in key_on_each_shard("k", 4) {
        client.set(&key, "alive");
        assert_eq!(client.get(&key).unwrap(), b"alive");
    }
}
