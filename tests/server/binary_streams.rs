//! The binary protocol as a byte stream: detection, split input, pipelines and large values.

use std::thread;
use std::time::Duration;

use crate::support::data::{KIB, MIB, largest_value, seeded_bytes};
use crate::support::driver::Driver;
use crate::support::packet::{NOT_FOUND, Packet, op};
use crate::support::server::{Server, THREAD_COUNTS};

crate::on_each_driver!(
    each_connection_keeps_its_first_protocol,
    the_protocol_flag_rules_out_the_other_protocol,
    input_may_be_split_anywhere,
    a_request_cut_short_does_nothing,
    a_pipeline_keeps_its_order_across_shards,
    values_of_any_size_round_trip,
);

/// Starts like a binary request, and is an unknown command to the text protocol.
const MAGIC_LINE: &[u8] = b"\x80noop\r\n";

/// Long enough for a whole binary header.
const TEXT_COMMANDS: &str = "version\r\nversion\r\nversion\r\n";

fn each_connection_keeps_its_first_protocol(driver: Driver) {
    for flags in ["-t 1", "-t 1 -B auto"] {
        let server = Server::with_flags(driver, flags);
        let (mut binary, mut text) = (server.connect_binary(), server.connect());
        let cas = binary.set("k", "binary");
        assert_eq!(text.gets("k"), (b"binary".to_vec(), cas));
        text.set("k", "text");
        binary.check_value("k", "text");

        text.check(MAGIC_LINE, "ERROR\r\n");
        binary.wire.send(TEXT_COMMANDS);
        binary.wire.expect_last("");
        // The next connection may take over the closed one's slot.
        assert_eq!(server.connect().get("k").as_deref(), Some(&b"text"[..]));
    }
}

fn the_protocol_flag_rules_out_the_other_protocol(driver: Driver) {
    let server = Server::with_flags(driver, "-t 1 -B ascii");
    server.connect().check(MAGIC_LINE, "ERROR\r\n");

    let server = Server::with_flags(driver, "-t 1 -B binary");
    server.connect_binary().set("k", "v");
    let mut text = server.connect();
    text.send(TEXT_COMMANDS);
    text.expect_last("");
}

fn input_may_be_split_anywhere(driver: Driver) {
    let server = Server::start(driver);
    let (unknown, get) = (Packet::new(0x7f).value("skip"), Packet::keyed(op::GETK, "key"));
    let requests = [
        Packet::store(op::SETQ, "key", "41").words(&[9, 0]),
        Packet::counter(op::INCRQ, "key", 1, 0, 0),
        unknown,
        get.clone(),
    ];
    let bytes = requests.iter().flat_map(Packet::encode).collect::<Vec<_>>();
    let halves = (1..bytes.len()).map(|at| vec![&bytes[..at], &bytes[at..]]);
    for pieces in halves.chain([bytes.chunks(1).collect()]) {
        let mut client = server.connect_binary();
        for piece in pieces {
            client.wire.send(piece);
            // Makes separate reads likely. The replies must be the same either way.
            thread::sleep(Duration::from_millis(1));
        }
        assert_eq!(client.read().opcode, 0x7f);
        let reply = client.read();
        assert_eq!(reply, get.success().words(&[9]).key("key").value("42").cas(reply.cas));
        client.check_silent(Packet::keyed(op::DELETEQ, "key"));
    }
}

fn a_request_cut_short_does_nothing(driver: Driver) {
    let server = Server::start(driver);
    let cut = Packet::store(op::SET, "k", vec![b'v'; 100 * KIB]).encode();
    for len in [1, 23, 24, 32, 33, 34, cut.len() - 1] {
        let mut client = server.connect_binary();
        client.wire.send(Packet::store(op::SETQ, "k", len.to_string()).encode());
        client.wire.send(&cut[..len]);
        client.wire.half_close();
        client.wire.expect_last("");
        server.connect_binary().check_value("k", len.to_string());
    }
}

fn a_pipeline_keeps_its_order_across_shards(driver: Driver) {
    for threads in THREAD_COUNTS {
        let server = Server::with_threads(driver, threads);
        let (mut requests, mut expected) = (Vec::new(), Vec::new());
        for n in 0..3000 {
            let (key, value) = (format!("k{}", n % 61), n.to_string());
            let hit = Packet::keyed(op::GETKQ, &key).opaque(n);
            let miss = Packet::keyed(op::GET, &key).opaque(n);
            let noop = Packet::new(op::NOOP).opaque(n);
            expected.push(hit.success().words(&[n]).key(&key).value(&value));
            expected.extend([noop.success(), miss.failure(NOT_FOUND)]);
            requests.extend([Packet::store(op::ADDQ, &key, value).words(&[n, 0]), hit.clone()]);
            requests.extend([Packet::keyed(op::DELETEQ, &key), hit, noop, miss]);
        }
        let replies = server.connect_binary().exchange(&requests);
        assert_eq!(replies.len(), expected.len());
        for (reply, expected) in replies.into_iter().zip(expected) {
            assert_eq!(reply.cas(0), expected);
        }
    }
}

fn values_of_any_size_round_trip(driver: Driver) {
    let near_powers = (9..20).flat_map(|power| [(1 << power) - 1, 1 << power, (1 << power) + 1]);
    let sizes = (0..300).chain(near_powers).chain([largest_value("k1048576", MIB)]);
    let items: Vec<_> =
        sizes.map(|len| (format!("k{len}"), seeded_bytes(len as u64, len))).collect();
    let sets: Vec<_> =
        items.iter().map(|(key, value)| Packet::store(op::SETQ, key, value)).collect();
    let gets: Vec<_> = items.iter().map(|(key, _)| Packet::keyed(op::GETK, key)).collect();
    for threads in [1, 4] {
        let server = Server::with_flags(driver, &format!("-t {threads} -m 256"));
        let replies = server.connect_binary().exchange(&[&sets[..], &gets].concat());
        assert_eq!(replies.len(), items.len());
        for (reply, (key, value)) in replies.into_iter().zip(&items) {
            assert_eq!(reply.cas(0), Packet::keyed(op::GETK, key).words(&[0]).value(value));
        }
    }
}
