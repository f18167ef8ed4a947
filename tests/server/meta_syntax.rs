//! What the meta commands share: base64 keys, opaques, ignored flags and errors.

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::support::data::seeded_bytes;
use crate::support::driver::Driver;
use crate::support::server::Server;
use crate::text_syntax::BAD_FORMAT;

crate::on_each_driver!(
    base64_keys_hold_any_bytes,
    a_base64_key_names_the_same_item_as_its_plain_form,
    opaques_are_echoed_up_to_the_limit,
    proxy_hints_are_ignored,
    bad_flags_are_errors_even_when_quiet,
    a_key_and_a_length_are_required,
);

fn base64_keys_hold_any_bytes(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    let seeded = [1, 2, 3, 50, 186].map(|len| seeded_bytes(len as u64, len));
    for raw in seeded.into_iter().chain([b"a \r\n\0".to_vec()]) {
        let key = BASE64_STANDARD.encode(raw);
        client.check(format!("mg {key} b k\r\n"), format!("EN k{key} b\r\n"));
        client.check(format!("ms {key} 1 k b\r\n1\r\n"), format!("HD k{key} b\r\n"));
        client.check(format!("mg {key} v\r\n"), "EN\r\n");
        client.check(format!("ma {key} b k\r\n"), format!("HD k{key} b\r\n"));
        client.check(format!("mg {key} b k v\r\n"), format!("VA 1 k{key} b\r\n2\r\n"));
        client.check(format!("md {key} b k\r\n"), format!("HD k{key} b\r\n"));
    }
}

fn a_base64_key_names_the_same_item_as_its_plain_form(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    for n in 0..20 {
        let plain = format!("key{n}");
        let encoded = BASE64_STANDARD.encode(&plain);
        client.set(&plain, "a");
        client.check(format!("ms {encoded} 1 b MA\r\nb\r\n"), "HD\r\n");
        assert_eq!(client.get(&plain).unwrap(), b"ab");
    }
}

fn opaques_are_echoed_up_to_the_limit(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    let longest = format!("O{}", "x".repeat(31));
    client.check(format!("mg k {longest}\r\n"), format!("EN {longest}\r\n"));
    client.check("mg k O\r\n", "EN O\r\n");
    let error = "CLIENT_ERROR opaque token too long\r\n";
    for command in ["mg", "md", "ma"] {
        client.check(format!("{command} k {longest}x\r\n"), error);
    }
    client.check(format!("ms k 1 {longest}x\r\na\r\n"), error);
}

fn proxy_hints_are_ignored(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.check("ms k 1 Ppool Lpath/\r\n1\r\n", "HD\r\n");
    client.check("ma k Ppool L\r\n", "HD\r\n");
    client.check("mg k P v Lpath/\r\n", "VA 1\r\n2\r\n");
    client.check("md k Ppool Lpath/\r\n", "HD\r\n");
}

fn bad_flags_are_errors_even_when_quiet(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.set("k", "1");
    for (flags, error) in [
        ("z", "invalid flag"),
        ("k k", "duplicate flag"),
        ("T1 T2", "duplicate flag"),
        ("T", "bad token in command line format"),
        ("Tx", "bad token in command line format"),
        ("N1.5", "bad token in command line format"),
        ("Rx", "bad token in command line format"),
        ("C-1", "bad token in command line format"),
        ("E18446744073709551616", "bad token in command line format"),
        ("Fx", "bad command line format"),
        ("F4294967296", "bad command line format"),
        ("Jx", "invalid numeric initial value"),
        ("D-1", "invalid numeric delta value"),
        ("b", "error decoding key"),
        ("c f h k l O s t u v x I P L T0 N0 R0 F0", "options flags are too long"),
    ] {
        let error = format!("CLIENT_ERROR {error}\r\n");
        client.check(format!("mg k q {flags}\r\n"), &error);
        client.check(format!("md k q {flags}\r\n"), &error);
        client.check(format!("ms k 6 q {flags}\r\nmd k\r\n\r\n"), &error);
        let error = "CLIENT_ERROR invalid or duplicate flag\r\n";
        client.check(format!("ma k q {flags}\r\n"), error);
    }
    let error = "CLIENT_ERROR invalid mode for ms M token\r\n";
    client.check("ms k 1 MX q\r\na\r\n", error);
    client.check("ma k MX q\r\n", "CLIENT_ERROR invalid mode for ma M token\r\n");
    client.check("mg k v t\r\n", "VA 1 t-1\r\n1\r\n");
}

fn a_key_and_a_length_are_required(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    for line in ["mg", "md", "ma", "me", "ms", "ms k", "ms k T1", "ms k -1"] {
        client.check(format!("{line}\r\n"), BAD_FORMAT);
    }
}
