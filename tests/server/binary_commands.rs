//! What each opcode of the binary protocol does and answers.

use crate::support::driver::Driver;
use crate::support::packet::{
    DO_NOT_CREATE, EXISTS, NOT_A_NUMBER, NOT_FOUND, NOT_STORED, Packet, op,
};
use crate::support::server::Server;
use crate::support::time::{unix_now, wait_until};

crate::on_each_driver!(
    every_retrieval_answers_a_hit,
    only_loud_retrievals_answer_a_miss,
    stores_depend_on_presence,
    append_and_prepend_keep_flags_and_expiry,
    quiet_writes_answer_only_failures,
    a_token_guards_every_write,
    a_token_needs_an_item,
    counters_count,
    a_missing_counter_is_created_on_request,
    expiries_are_relative_or_absolute,
    flush_drops_items_now_or_later,
    stat_lists_pages_and_counts_commands,
    version_matches_the_text_protocol,
    quit_closes_after_earlier_replies,
    keys_may_hold_any_byte,
);

fn every_retrieval_answers_a_hit(driver: Driver) {
    let server = Server::start(driver);
    let (mut client, mut text) = (server.connect_binary(), server.connect());
    let cas = client.store(Packet::store(op::SET, "k", "value").words(&[0x8102_0304, 0]));
    let hit = |request: &Packet| request.success().words(&[0x8102_0304]).cas(cas);
    for (opcode, key) in [(op::GET, ""), (op::GETQ, ""), (op::GETK, "k"), (op::GETKQ, "k")] {
        let request = Packet::keyed(opcode, "k");
        assert_eq!(client.ask(&request), hit(&request).key(key).value("value"));
    }
    text.check("mg k t\r\n", "HD t-1\r\n");
    for (opcode, key, value, ttl) in [
        (op::GAT, "", "value", 1000),
        (op::GATQ, "", "value", 2000),
        (op::GATK, "k", "value", 3000),
        (op::GATKQ, "k", "value", 4000),
        (op::TOUCH, "", "", 5000),
    ] {
        let request = Packet::keyed(opcode, "k").words(&[ttl]);
        assert_eq!(client.ask(&request), hit(&request).key(key).value(value));
        text.check_ttl("k", ttl.into());
    }
}

fn only_loud_retrievals_answer_a_miss(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect_binary();
    let get = |opcode| Packet::keyed(opcode, "k");
    let gat = |opcode| get(opcode).words(&[100]);
    for request in [get(op::GET), gat(op::GAT), gat(op::TOUCH)] {
        client.check_fails(request, NOT_FOUND);
    }
    for request in [get(op::GETK), gat(op::GATK)] {
        assert_eq!(client.ask(&request), request.failure(NOT_FOUND).key("k").value(""));
    }
    assert_eq!(
        client.exchange(&[get(op::GETQ), get(op::GETKQ), gat(op::GATQ), gat(op::GATKQ)]),
        []
    );
}

fn stores_depend_on_presence(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect_binary();
    let delete = Packet::keyed(op::DELETE, "k");
    client.check_fails(Packet::store(op::REPLACE, "k", "a"), NOT_FOUND);
    client.check_fails(Packet::keyed(op::APPEND, "k").value("a"), NOT_STORED);
    client.check_fails(Packet::keyed(op::PREPEND, "k").value("a"), NOT_STORED);
    client.check_fails(delete.clone(), NOT_FOUND);
    client.store(Packet::store(op::ADD, "k", "added"));
    client.check_fails(Packet::store(op::ADD, "k", "again"), EXISTS);
    client.check_value("k", "added");
    client.store(Packet::store(op::REPLACE, "k", "replaced"));
    client.check_value("k", "replaced");
    client.set("k", "");
    client.check_value("k", "");
    assert_eq!(client.ask(&delete), delete.success());
    client.check_absent("k");
}

fn append_and_prepend_keep_flags_and_expiry(driver: Driver) {
    let server = Server::start(driver);
    let (mut client, mut text) = (server.connect_binary(), server.connect());
    client.store(Packet::store(op::SET, "k", "b").words(&[7, 1000]));
    client.store(Packet::keyed(op::APPEND, "k").value("c"));
    let cas = client.store(Packet::keyed(op::PREPEND, "k").value("a"));
    text.check("gets k\r\n", format!("VALUE k 7 3 {cas}\r\nabc\r\nEND\r\n"));
    text.check_ttl("k", 1000);
}

fn quiet_writes_answer_only_failures(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect_binary();
    let counter = |opcode, delta| Packet::counter(opcode, "k", delta, 0, DO_NOT_CREATE);
    for (request, failure) in [
        (Packet::store(op::SETQ, "k", "1").cas(1), NOT_FOUND),
        (Packet::store(op::REPLACEQ, "k", "1"), NOT_FOUND),
        (Packet::keyed(op::APPENDQ, "k").value("1"), NOT_STORED),
        (Packet::keyed(op::PREPENDQ, "k").value("1"), NOT_STORED),
        (Packet::keyed(op::DELETEQ, "k"), NOT_FOUND),
        (counter(op::INCRQ, 1), NOT_FOUND),
        (counter(op::DECRQ, 1), NOT_FOUND),
    ] {
        client.check_fails(request, failure);
    }
    for (request, value) in [
        (Packet::store(op::ADDQ, "k", "1"), "1"),
        (Packet::store(op::SETQ, "k", "2"), "2"),
        (Packet::store(op::REPLACEQ, "k", "3"), "3"),
        (Packet::keyed(op::APPENDQ, "k").value("4"), "34"),
        (Packet::keyed(op::PREPENDQ, "k").value("2"), "234"),
        (counter(op::INCRQ, 10), "244"),
        (counter(op::DECRQ, 100), "144"),
    ] {
        client.check_silent(request);
        client.check_value("k", value);
    }
    client.check_fails(Packet::store(op::ADDQ, "k", "1"), EXISTS);
    client.check_silent(Packet::keyed(op::DELETEQ, "k"));
    client.check_absent("k");
}

fn a_token_guards_every_write(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect_binary();
    let outdated = client.set("k", "0");
    let (mut current, mut value) = (client.set("k", "1"), "1");
    for (request, body, next_value) in [
        (Packet::store(op::SET, "k", "2"), &b""[..], "2"),
        (Packet::store(op::REPLACE, "k", "3"), b"", "3"),
        // With a token, an add is a compare-and-swap like the two above.
        (Packet::store(op::ADD, "k", "4"), b"", "4"),
        (Packet::keyed(op::APPEND, "k").value("5"), b"", "45"),
        (Packet::keyed(op::PREPEND, "k").value("3"), b"", "345"),
        (Packet::counter(op::INCR, "k", 5, 0, 0), &350u64.to_be_bytes(), "350"),
        (Packet::counter(op::DECR, "k", 50, 0, 0), &300u64.to_be_bytes(), "300"),
    ] {
        client.check_fails(request.clone().cas(outdated), EXISTS);
        client.check_value("k", value);
        (current, value) = (client.check_changes(request.cas(current), body), next_value);
        client.check_value("k", value);
    }
    let delete = Packet::keyed(op::DELETE, "k");
    client.check_fails(delete.clone().cas(outdated), EXISTS);
    assert_eq!(client.ask(&delete.clone().cas(current)), delete.success());
    client.check_absent("k");
}

fn a_token_needs_an_item(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect_binary();
    for opcode in [op::SET, op::ADD, op::REPLACE] {
        client.check_fails(Packet::store(opcode, "k", "v").cas(1), NOT_FOUND);
    }
    client.check_fails(Packet::keyed(op::APPEND, "k").value("v").cas(1), NOT_STORED);
    client.check_fails(Packet::keyed(op::DELETE, "k").cas(1), NOT_FOUND);
    client.check_absent("k");
}

fn counters_count(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect_binary();
    client.set("k", "9");
    for (opcode, delta, result) in [
        (op::INCR, 1, 10),
        (op::DECR, 3, 7),
        (op::DECR, 8, 0),
        (op::INCR, u64::MAX, u64::MAX),
        (op::INCR, 3, 2),
    ] {
        client.check_changes(Packet::counter(opcode, "k", delta, 99, 0), &result.to_be_bytes());
    }
    client.set("k", "word");
    for opcode in [op::INCR, op::DECR, op::INCRQ, op::DECRQ] {
        client.check_fails(Packet::counter(opcode, "k", 1, 0, 0), NOT_A_NUMBER);
    }
    client.check_value("k", "word");
}

fn a_missing_counter_is_created_on_request(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect_binary();
    for (opcode, key) in [(op::INCR, "up"), (op::DECR, "down")] {
        client.check_fails(Packet::counter(opcode, key, 5, 40, DO_NOT_CREATE), NOT_FOUND);
        client.check_changes(Packet::counter(opcode, key, 5, 40, 1000), &40u64.to_be_bytes());
        client.check_value(key, "40");
        client.check_changes(Packet::counter(opcode, key, 0, 7, 9000), &40u64.to_be_bytes());
        server.connect().check_ttl(key, 1000);
    }
    client.check_silent(Packet::counter(op::INCRQ, "quiet", 5, 40, 0));
    client.check_value("quiet", "40");
}

fn expiries_are_relative_or_absolute(driver: Driver) {
    const THIRTY_DAYS: u32 = 2_592_000;
    let server = Server::start(driver);
    let (mut client, mut text) = (server.connect_binary(), server.connect());
    let set = |expiry| Packet::store(op::SET, "k", "v").words(&[0, expiry]);
    client.store(set(THIRTY_DAYS));
    text.check_ttl("k", THIRTY_DAYS.into());
    client.store(set(unix_now() as u32 + 5000));
    text.check_ttl("k", 5000);
    client.store(set(THIRTY_DAYS + 1));
    client.check_absent("k");
}

fn flush_drops_items_now_or_later(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect_binary();
    let flush = |words| Packet::new(op::FLUSH).words(words);
    for request in [flush(&[]), flush(&[0])] {
        client.set("k", "v");
        assert_eq!(client.ask(&request), request.success());
        client.check_absent("k");
    }
    client.set("k", "v");
    client.check_silent(Packet::new(op::FLUSHQ));
    client.check_absent("k");

    client.set("k", "v");
    assert_eq!(client.ask(&flush(&[1000])), flush(&[]).success());
    client.check_value("k", "v");
    client.check_silent(Packet::new(op::FLUSHQ).words(&[2]));
    wait_until("the flush", || client.exchange(&[Packet::keyed(op::GETQ, "k")]).is_empty());
}

fn stat_lists_pages_and_counts_commands(driver: Driver) {
    let server = Server::start(driver);
    let (mut client, mut text) = (server.connect_binary(), server.connect());
    client.set("k", "v");
    client.check_value("k", "v");
    client.check_absent("other");
    client.check_fails(Packet::keyed(op::TOUCH, "other").words(&[0]), NOT_FOUND);
    let stats = client.stats("");
    for name in ["cmd_set", "get_hits", "get_misses", "touch_misses", "curr_items"] {
        assert_eq!(stats[name], "1", "{name}");
    }
    assert_eq!(client.stats("settings"), text.stats("stats settings"));
    for page in ["", "slabs", "items"] {
        let (binary, text) = (client.stats(page), text.stats(&format!("stats {page}")));
        assert!(!binary.is_empty() && binary.len() == text.len(), "stats {page}");
        assert!(text.keys().all(|name| binary.contains_key(name)), "stats {page}");
    }
    assert!(client.stats("reset").is_empty());
    assert_eq!(client.stats("")["get_hits"], "0");
    client.check_fails(Packet::keyed(op::STAT, "bogus"), NOT_FOUND);
}

fn version_matches_the_text_protocol(driver: Driver) {
    let server = Server::start(driver);
    let line = server.connect().ask("version\r\n");
    let version = line.strip_prefix("VERSION ").expect("a version");
    let request = Packet::new(op::VERSION);
    assert_eq!(server.connect_binary().ask(&request), request.success().value(version));
}

fn quit_closes_after_earlier_replies(driver: Driver) {
    let server = Server::start(driver);
    for opcode in [op::QUIT, op::QUITQ] {
        let mut client = server.connect_binary();
        let (get, quit) = (Packet::keyed(op::GET, "k"), Packet::new(opcode));
        let too_late = Packet::store(op::SET, "k", "v");
        client.wire.send([get.encode(), quit.encode(), too_late.encode()].concat());
        assert_eq!(client.read(), get.failure(NOT_FOUND));
        if opcode == op::QUIT {
            assert_eq!(client.read(), quit.success());
        }
        client.wire.expect_last("");
        server.connect_binary().check_absent("k");
    }
}

fn keys_may_hold_any_byte(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect_binary();
    let keys: [&[u8]; 6] = [b"a", b"a b", b"a\r\n", b"a\0b", b"\0", &[0xff; 250]];
    let tokens = keys.map(|key| client.set(key, key));
    for (key, cas) in keys.into_iter().zip(tokens) {
        let get = Packet::keyed(op::GETK, key);
        assert_eq!(client.ask(&get), get.success().words(&[0]).key(key).value(key).cas(cas));
    }
}
