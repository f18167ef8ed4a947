//! Binary requests that are refused, and whether the connection survives them.

use crate::support::data::{MIB, largest_value};
use crate::support::driver::Driver;
use crate::support::packet::{
    Failure, HEADER_LEN, INVALID, NOT_FOUND, NOT_STORED, Packet, TOO_LARGE, UNKNOWN_COMMAND, op,
};
use crate::support::server::Server;

crate::on_each_driver!(
    a_request_of_the_wrong_shape_closes,
    a_touch_with_a_value_closes,
    impossible_lengths_close,
    a_wrong_magic_byte_closes,
    an_unknown_opcode_is_skipped,
    an_unknown_opcode_with_key_or_extras_is_skipped,
    sasl_is_unknown_unless_enabled,
    an_oversized_value_is_swallowed_and_refused,
);

/// Checks that `bytes` get `last_reply` and a close, in order, and that nothing after them runs.
#[track_caller]
fn check_closes(server: &Server, bytes: &[u8], last_reply: Option<Packet>) {
    let mut client = server.connect_binary();
    let (before, after) = (Packet::keyed(op::GET, "k"), Packet::store(op::SET, "k", "v"));
    client.wire.send([&before.encode(), bytes, &after.encode()].concat());
    assert_eq!(client.read(), before.failure(NOT_FOUND));
    if let Some(reply) = last_reply {
        assert_eq!(client.read(), reply);
    }
    client.wire.expect_last("");
    server.connect_binary().check_absent("k");
}

#[track_caller]
fn check_invalid(server: &Server, request: &Packet) {
    check_closes(server, &request.encode(), Some(request.failure(INVALID)));
}

fn a_request_of_the_wrong_shape_closes(driver: Driver) {
    let server = Server::start(driver);
    let keyed = |opcode| Packet::keyed(opcode, "k");
    for request in [
        Packet::new(op::GET),
        Packet::keyed(op::GETQ, [b'k'; 251]),
        keyed(op::GET).words(&[0]),
        keyed(op::GETKQ).value("v"),
        keyed(op::SET).value("v"),
        keyed(op::ADDQ).words(&[0]).value("v"),
        keyed(op::REPLACE).words(&[0, 0, 0]),
        Packet::store(op::SET, "", "v"),
        Packet::store(op::SETQ, [b'k'; 251], "v"),
        Packet::store(op::APPEND, "k", "v"),
        Packet::new(op::PREPEND).value("v"),
        Packet::new(op::DELETE),
        keyed(op::DELETE).words(&[0]),
        keyed(op::DELETEQ).value("v"),
        keyed(op::INCR).words(&[0, 1]),
        Packet::counter(op::INCRQ, "", 1, 0, 0),
        Packet::counter(op::DECR, "k", 1, 0, 0).value("v"),
        keyed(op::TOUCH),
        keyed(op::GATK).words(&[0, 0]),
        Packet::new(op::GAT).words(&[0]),
        keyed(op::FLUSH),
        Packet::new(op::FLUSH).words(&[0, 0]),
        Packet::new(op::FLUSHQ).value("v"),
        Packet::new(op::STAT).words(&[0]),
        keyed(op::NOOP),
        Packet::new(op::VERSION).value("v"),
        Packet::new(op::QUITQ).words(&[0]),
    ] {
        check_invalid(&server, &request);
    }
}

/// memcached takes the value for the next request.
fn a_touch_with_a_value_closes(driver: Driver) {
    let server = Server::start(driver);
    for opcode in [op::TOUCH, op::GAT, op::GATQ, op::GATK, op::GATKQ] {
        check_invalid(&server, &Packet::keyed(opcode, "k").words(&[0]).value("v"));
    }
}

fn impossible_lengths_close(driver: Driver) {
    let server = Server::start(driver);
    let request = Packet::store(op::SET, "key", "");
    let cases: [(u32, Failure); 4] =
        [(0, UNKNOWN_COMMAND), (10, UNKNOWN_COMMAND), (1 << 31, INVALID), (u32::MAX, INVALID)];
    for (body_len, failure) in cases {
        let mut bytes = request.encode();
        bytes[8..12].copy_from_slice(&body_len.to_be_bytes());
        check_closes(&server, &bytes, Some(request.failure(failure)));
    }
}

fn a_wrong_magic_byte_closes(driver: Driver) {
    let server = Server::start(driver);
    for magic in [0x00, 0x81, b'g'] {
        let mut bytes = Packet::new(op::NOOP).encode();
        bytes[0] = magic;
        check_closes(&server, &bytes, None);
    }
}

fn an_unknown_opcode_is_skipped(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect_binary();
    for opcode in [0x1b, 0x1f].into_iter().chain(0x25..=0xff) {
        client.check_fails(Packet::new(opcode), UNKNOWN_COMMAND);
    }
    let looks_like_sets = Packet::store(op::SET, "k", "v").encode().repeat(MIB / HEADER_LEN);
    client.check_fails(Packet::new(0x7f).value(looks_like_sets), UNKNOWN_COMMAND);
    client.check_absent("k");
}

/// memcached skips the key and the extras twice.
fn an_unknown_opcode_with_key_or_extras_is_skipped(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect_binary();
    client.check_fails(Packet::keyed(0x7f, "k"), UNKNOWN_COMMAND);
    client.check_fails(Packet::new(0x7f).words(&[1]), UNKNOWN_COMMAND);
    client.check_fails(Packet::store(0x7f, "k", "v"), UNKNOWN_COMMAND);
}

fn sasl_is_unknown_unless_enabled(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect_binary();
    client.check_fails(Packet::new(op::SASL_LIST), UNKNOWN_COMMAND);
    for opcode in [op::SASL_AUTH, op::SASL_STEP] {
        client.check_fails(Packet::keyed(opcode, "PLAIN").value("\0user\0word"), UNKNOWN_COMMAND);
    }
}

fn an_oversized_value_is_swallowed_and_refused(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect_binary();
    let largest = vec![b'v'; largest_value("k", MIB)];
    let oversized = [&largest[..], b"v"].concat();
    client.set("k", &largest);
    client.check_fails(Packet::keyed(op::APPEND, "k").value("v"), NOT_STORED);
    client.check_fails(Packet::keyed(op::PREPENDQ, "k").value(&oversized), TOO_LARGE);
    for opcode in [op::ADD, op::REPLACE, op::REPLACEQ] {
        client.check_fails(Packet::store(opcode, "k", &oversized), TOO_LARGE);
    }
    client.check_value("k", &largest);
    // Only a set removes the old value.
    for (opcode, value) in [(op::SET, oversized), (op::SETQ, vec![0x80; 5 * MIB])] {
        client.set("k", "old");
        client.check_fails(Packet::store(opcode, "k", value), TOO_LARGE);
        client.check_absent("k");
    }
}
