//! Where corecache departs from memcached on purpose. `docs/protocol.md` lists these; the ones
//! that need time to pass are in `expiry`.

use crate::support::data::{KIB, MIB};
use crate::support::driver::Driver;
use crate::support::server::Server;
use crate::support::time::unix_now;
use crate::text_syntax::BAD_FORMAT;

crate::on_each_driver!(
    a_long_key_in_a_get_keeps_earlier_replies,
    me_decodes_a_base64_key,
    a_long_opaque_has_no_side_effect,
    client_flags_over_32_bits_are_refused,
    a_storage_expiry_can_be_past_2038,
    emptying_an_item_changes_its_token,
    ma_applies_its_flags_when_the_number_grows,
    a_token_override_of_zero_is_none,
    a_refused_ms_leaves_its_token_to_nobody,
    a_past_expiry_leaves_a_ttl_of_zero,
    every_item_remembers_a_base64_key,
    base64_keys_must_be_well_formed,
    stats_subcommands_are_spelled_out,
    lines_have_a_limit,
    decr_pads_even_while_the_value_is_being_sent,
);

fn a_long_key_in_a_get_keeps_earlier_replies(driver: Driver) {
    let server = Server::start(driver);
    let request = format!("set k 0 0 1\r\na\r\nget k\r\nget k {}\r\n", "k".repeat(251));
    let reply = format!("STORED\r\nVALUE k 0 1\r\na\r\nEND\r\n{BAD_FORMAT}");
    server.connect().check(request, reply);
}

fn me_decodes_a_base64_key(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.check("ms AAEC 1 b\r\na\r\n", "HD\r\n");
    let reply = client.ask("me AAEC b\r\n");
    assert!(reply.starts_with("ME AAEC exp=-1 "), "{reply:?}");
}

fn a_long_opaque_has_no_side_effect(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.set("k", "1");
    for line in ["ma k", "mg k T100", "mg absent N100", "ma absent N100"] {
        let request = format!("{line} O{}\r\n", "x".repeat(32));
        client.check(request, "CLIENT_ERROR opaque token too long\r\n");
    }
    client.check("mg k v t\r\nmg absent\r\n", "VA 1 t-1\r\n1\r\nEN\r\n");
}

fn client_flags_over_32_bits_are_refused(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.check("set k 4294967296 0 1\r\na\r\n", BAD_FORMAT);
    assert_eq!(client.get("k"), None);
}

fn a_storage_expiry_can_be_past_2038(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    let expiry = (1 << 31) + 1_000_000;
    client.check(format!("set k 0 {expiry} 1\r\na\r\n"), "STORED\r\n");
    client.check_ttl("k", expiry - unix_now());
}

fn emptying_an_item_changes_its_token(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.set("k", "a");
    let before = client.cas_of("k");
    client.check("md k x\r\n", "HD\r\n");
    assert_ne!(client.cas_of("k"), before);
}

fn ma_applies_its_flags_when_the_number_grows(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.set("k", "9");
    client.check("ma k T100 E77 c\r\n", "HD c77\r\n");
    assert_eq!(client.gets("k"), (b"10".to_vec(), 77));
    client.check_ttl("k", 100);
}

fn a_token_override_of_zero_is_none(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    for request in ["ms k 1 E0 c\r\n1\r\n", "ma k E0 c\r\n", "ma new N0 E0 c\r\n"] {
        assert_ne!(client.ask_number(request, "HD c"), 0, "{request:?}");
    }
}

fn a_refused_ms_leaves_its_token_to_nobody(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.check("ms k 1 E987654321\r\nabc", "CLIENT_ERROR bad data chunk\r\n");
    client.set("k", "a");
    assert_ne!(client.cas_of("k"), 987_654_321);
}

fn a_past_expiry_leaves_a_ttl_of_zero(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    for command in ["mg", "ma"] {
        client.set("k", "1");
        client.check(format!("{command} k T-1 t\r\n"), "HD t0\r\n");
    }
}

fn every_item_remembers_a_base64_key(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.check("mg AAAA b N0 k\r\n", "HD kAAAA b W\r\n");
    for write in [
        "ma AAEC b q N0 J9\r\n",
        "ma AAEC b q\r\n",
        "ms AAEC 1 b q MA\r\n0\r\n",
        "md AAEC b q x\r\n",
    ] {
        client.check(format!("{write}mg AAEC b k\r\n"), "HD kAAEC b\r\n");
    }
}

fn base64_keys_must_be_well_formed(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    for key in ["AA!EC", "AA==AAAA", "A=AA"] {
        client.check(format!("mg {key} b\r\n"), "CLIENT_ERROR error decoding key\r\n");
    }
}

fn stats_subcommands_are_spelled_out(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.check("stats r\r\nstats sett\r\n", "ERROR\r\nERROR\r\n");
}

fn lines_have_a_limit(driver: Driver) {
    let server = Server::start(driver);
    for (command, len) in [("mg k", 17 * KIB), ("bogus", MIB), ("get", 8 * MIB + KIB)] {
        for ending in ["\r\n", ""] {
            let mut client = server.connect();
            // The server may hang up before it has read everything.
            let _ = client.try_send(format!("mn\r\n{command}{}{ending}", " key".repeat(len / 4)));
            client.expect_last("MN\r\n");
        }
    }
    let mut client = server.connect();
    client.check(format!("mg k{}\r\n", " ".repeat(2000)), "EN\r\n");
    let keys = format!(" {}", "k".repeat(249)).repeat(8 * MIB / 250 - 1);
    for command in ["get", "gats 0"] {
        client.check(format!("{command}{keys}\r\n"), "END\r\n");
    }
}

fn decr_pads_even_while_the_value_is_being_sent(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.set("k", "10");
    client.check("mg k v\r\ndecr k 1\r\nmg k v\r\n", "VA 2\r\n10\r\n9\r\nVA 2\r\n9 \r\n");
}
