//! Values of every size, up to and past `-I`.

use crate::support::client::Client;
use crate::support::data::{KIB, MIB, largest_value, seeded_bytes, store_command, with_block};
use crate::support::driver::Driver;
use crate::support::server::{Server, THREAD_COUNTS};

const TOO_LARGE: &str = "SERVER_ERROR object too large for cache\r\n";

crate::on_each_driver!(
    every_small_size_round_trips,
    large_sizes_round_trip,
    append_and_prepend_grow_a_value_to_the_limit,
    the_limit_counts_key_value_and_flags,
    an_oversized_value_is_swallowed_and_refused,
);

#[track_caller]
fn check_value(client: &mut Client, key: &str, value: &[u8]) {
    client.send(format!("mg {key} v\r\n"));
    client.expect(with_block(&format!("VA {}", value.len()), value));
}

/// A size below `limit`, as likely in one power of two as in any other.
fn any_size(rng: &mut fastrand::Rng, limit: usize) -> usize {
    (limit as f64).powf(rng.f64()) as usize - 1
}

fn every_small_size_round_trips(driver: Driver) {
    let server = Server::start(driver);
    let (mut request, mut reply) = (Vec::new(), Vec::new());
    let item = |len: usize| (format!("k{len}"), seeded_bytes(len as u64, len));
    for (key, value) in (0..=2100).map(item) {
        request.extend(store_command("set", &key, &value));
        reply.extend(b"STORED\r\n");
    }
    // Read only when all are stored, so that an item which overruns its neighbour shows.
    for (key, value) in (0..=2100).map(item) {
        request.extend(format!("mg {key} v\r\n").bytes());
        reply.extend(with_block(&format!("VA {}", value.len()), &value));
    }
    server.connect().check_duplex(&request, &reply);
}

fn large_sizes_round_trip(driver: Driver) {
    let largest = largest_value("k0", MIB);
    for threads in THREAD_COUNTS {
        let server = Server::with_threads(driver, threads);
        let mut client = server.connect();
        let mut rng = fastrand::Rng::with_seed(threads as u64);
        let near_powers_of_two = (11..20).flat_map(|n| [(1 << n) - 1, 1 << n, (1 << n) + 1]);
        let seeded: Vec<_> = (0..60).map(|_| any_size(&mut rng, largest)).collect();
        for len in near_powers_of_two.chain(seeded).chain([largest; 4]) {
            let key = format!("k{}", rng.u8(..10));
            let value = seeded_bytes(rng.u64(..), len);
            client.set(&key, &value);
            check_value(&mut client, &key, &value);
        }
    }
}

fn append_and_prepend_grow_a_value_to_the_limit(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    let mut rng = fastrand::Rng::with_seed(1);
    for key in ["a", "b", "c"] {
        let largest = largest_value(key, MIB);
        let mut value = Vec::new();
        client.set(key, &value);
        while value.len() < largest {
            let len = rng.usize(1..=value.len() / 2 + 8).min(largest - value.len());
            let piece = seeded_bytes(rng.u64(..), len);
            let (verb, at) = if rng.bool() { ("append", value.len()) } else { ("prepend", 0) };
            client.check(store_command(verb, key, &piece), "STORED\r\n");
            value.splice(at..at, piece);
            check_value(&mut client, key, &value);
        }
        for verb in ["append", "prepend"] {
            client.check(store_command(verb, key, b"x"), "NOT_STORED\r\n");
        }
        check_value(&mut client, key, &value);
    }
}

fn the_limit_counts_key_value_and_flags(driver: Driver) {
    for (flags, limit) in [("", MIB), ("-I 512k", 512 * KIB), ("-I 4m", 4 * MIB)] {
        let server = Server::with_flags(driver, &format!("-t 2 {flags}"));
        let mut client = server.connect();
        for key in ["k", &"k".repeat(250)] {
            for (client_flags, flags_size) in [(0, 0), (1, 4)] {
                let set = |value: &[u8]| {
                    with_block(&format!("set {key} {client_flags} 0 {}", value.len()), value)
                };
                let value = seeded_bytes(1, largest_value(key, limit) - flags_size + 1);
                client.check(set(&value), TOO_LARGE);
                client.check(set(&value[1..]), "STORED\r\n");
                check_value(&mut client, key, &value[1..]);
            }
        }
    }
}

fn an_oversized_value_is_swallowed_and_refused(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    // If any of the value ran as commands, there would be replies to show for it.
    let value = b"mn\r\n".repeat(MIB / 2);
    for (line, reply, keeps_old_value) in [
        ("set k 0 0 {}", TOO_LARGE, false),
        ("set k 0 0 {} noreply", "", false),
        ("ms k {}", TOO_LARGE, false),
        ("ms k {} q", TOO_LARGE, false),
        ("add k 0 0 {}", TOO_LARGE, true),
        ("replace k 0 0 {}", TOO_LARGE, true),
        ("append k 0 0 {}", TOO_LARGE, true),
        ("prepend k 0 0 {}", TOO_LARGE, true),
        ("cas k 0 0 {} 1", TOO_LARGE, true),
    ] {
        client.set("k", "old");
        client.check(with_block(&line.replace("{}", &value.len().to_string()), &value), reply);
        assert_eq!(client.get("k").is_some(), keeps_old_value, "after {line:?}");
    }
}
