//! `flush_prefix` and `flush_tag`

use crate::support::client::Client;
use crate::support::data::{key_on_each_shard, quiet_set};
use crate::support::driver::Driver;
use crate::support::server::{Server, corecache};
use crate::support::time::wait_until;

crate::on_each_driver!(
    a_prefix_takes_earlier_items_on_every_core,
    a_key_that_every_core_reads_is_gone_for_all
);

fn server(flags: &str) -> Server {
    Server::spawn(&mut corecache(&format!("-t 4 {flags}")))
}

fn present<const N: usize>(client: &mut Client, keys: [&str; N]) -> [bool; N] {
    keys.map(|key| client.get(key).is_some())
}

fn a_prefix_takes_earlier_items_on_every_core(driver: Driver) {
    let server = Server::start(driver);
    let (mut client, mut other) = (server.connect(), server.connect());
    let keys = key_on_each_shard("user:7:", 4);
    let sets = |value| keys.iter().map(|key| quiet_set(key, value)).collect::<String>();
    ["user:7", "user:70:a", "user:7:"].iter().for_each(|key| client.set(key, "v"));
    client.check(sets("old") + "flush_prefix user:7:\r\n", "OK\r\n");
    assert!(keys.iter().all(|key| other.get(key).is_none()));
    assert_eq!(present(&mut other, ["user:7", "user:70:a", "user:7:"]), [true, true, false]);
    client.check(sets("old") + "flush_prefix user:7: noreply\r\n" + &sets("new"), "");
    assert!(keys.iter().all(|key| other.get(key).unwrap() == b"new"));
    assert_eq!(client.stat("cmd_flush_prefix"), 2);
}

fn a_key_that_every_core_reads_is_gone_for_all(driver: Driver) {
    let server = Server::start(driver);
    let (mut writer, mut readers) = (server.connect(), [(); 4].map(|()| server.connect()));
    for flush in ["flush_prefix ho\r\n", "flush_tag t\r\n"] {
        writer.check("ms hot 1 Gt\r\nv\r\nstats reset\r\n", "HD\r\nRESET\r\n");
        wait_until("other cores have read it", || {
            (0..100).for_each(|at| assert!(readers[at % 4].get("hot").is_some()));
            writer.stat("shard_claims") > 100
        });
        writer.check(flush, "OK\r\n");
        assert!(readers.iter_mut().all(|reader| reader.get("hot").is_none()));
    }
}

#[test]
fn any_of_eight_tags_takes_an_item() {
    let server = server("");
    let mut client = server.connect();
    for (tag, value) in (1..=8).zip(["v".into(), "v".repeat(300_000)].iter().cycle()) {
        let set = |key, tags| format!("ms {key} {} q G{tags}\r\n{value}\r\n", value.len());
        client.check(
            set("all", "1,2,3,4,5,6,7,8") + &set("other", "9") + &quiet_set(&tag.to_string(), 0),
            "",
        );
        assert!(client.get("all").unwrap() == value.as_bytes());
        client.check(format!("flush_tag {tag}\r\n{}", set("later", "1,2,3,4,5,6,7,8")), "OK\r\n");
        assert_eq!(
            present(&mut client, ["all", "other", "later", &tag.to_string()]),
            [false, true, true, true]
        );
    }
}

#[test]
fn tags_stay_through_a_change_and_go_with_a_replacement() {
    let server = server("");
    let mut client = server.connect();
    for (change, keeps_tags) in [
        ("append k 0 0 1\r\n1", true),
        ("ms k 1 MP Gother\r\n1", true),
        ("incr k 1", true),
        ("incr k 1000000", true),
        ("touch k 2000000000", true),
        ("md k I", true),
        ("md k x", true),
        ("set k 0 0 1\r\n1", false),
        ("replace k 0 0 1\r\n1", false),
        ("ms k 1 Gother\r\n1", false),
    ] {
        client.check("ms k 1 Gt\r\n5\r\n", "HD\r\n");
        client.ask(format!("{change}\r\n"));
        assert!(client.get("k").is_some(), "{change}");
        client.check("flush_tag t\r\n", "OK\r\n");
        assert_eq!(client.get("k").is_none(), keeps_tags, "{change}");
    }
    client.check(
        "ms k 1 G1,2,3,4,5,6,7\r\nv\r\nms k 1 MA G8\r\nv\r\nms k 1 MA G9\r\nv\r\n",
        "HD\r\nHD\r\nNS\r\n",
    );
    client.check("flush_tag 8\r\nadd k 0 0 1\r\nw\r\n", "OK\r\nSTORED\r\n");
}

#[test]
fn what_is_malformed_or_disabled_flushes_nothing() {
    let long = "k".repeat(251);
    let bad_format = "CLIENT_ERROR bad command line format";
    let bad_tags = "CLIENT_ERROR expected 1 to 8 tags of 1 to 250 bytes, between commas";
    let disabled = "CLIENT_ERROR flush_prefix and flush_tag not allowed";
    let server = server("-F");
    let mut client = server.connect();
    client.check("ms k 1 Gt\r\nv\r\n", "HD\r\n");
    for (command, reply) in [
        ("flush_prefix", bad_format),
        ("flush_prefix k x", bad_format),
        (&format!("flush_prefix {long}"), bad_format),
        ("flush_tag t,u", bad_format),
        ("ms k 1 G\r\nw", bad_tags),
        ("ms k 1 G1,2,3,4,5,6,7,8,9\r\nw", bad_tags),
        ("mg k Gt", "CLIENT_ERROR invalid flag"),
        ("flush_prefix k", disabled),
        ("flush_prefix noreply", disabled),
        ("flush_tag t", disabled),
    ] {
        client.check(format!("{command}\r\n"), format!("{reply}\r\n"));
    }
    assert_eq!(client.get("k").unwrap(), b"v");
}

#[test]
fn memory_comes_back_without_a_read() {
    let server = server("");
    let mut client = server.connect();
    let set = |number| format!("ms {}:{number} 1 q G{}\r\nv\r\n", number % 2, number % 3);
    client.check((0..30_000).map(set).collect::<String>(), "");
    client.check("flush_prefix 0:\r\nflush_tag 0\r\n", "OK\r\nOK\r\n");
    wait_until("items and records are gone", || {
        client.stat("invalidation_records") == 0 && client.stat("curr_items") == 10_000
    });
}

#[test]
fn a_flush_of_its_tag_cancels_a_lease() {
    let server = Server::start(Driver::Epoll);
    let mut client = server.connect();
    client.check(
        "mg k N60 Gt,u E5\r\nmg k N60 Gother\r\nflush_tag other\r\n",
        "HD W\r\nHD Z\r\nOK\r\n",
    );
    assert!(client.ask("me k\r\n").trim_end().ends_with(" tags=2"));
    client.check("flush_tag u\r\nms k 1 C5\r\nv\r\n", "OK\r\nNF\r\n");
}
