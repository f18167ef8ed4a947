//! A full cache forgets old items, keeps used ones, and stays within `-m`.

use std::ops::Range;

use crate::procfs;
use crate::support::client::Client;
use crate::support::data::{KIB, MIB, seeded_bytes, store_command};
use crate::support::driver::Driver;
use crate::support::server::Server;

const MEMORY_MIB: usize = 16;

crate::on_each_driver!(
    unused_items_make_room_for_new_ones,
    memory_follows_a_change_of_item_size,
    churn_never_brings_back_an_overwritten_or_deleted_value,
);

fn start(driver: Driver, threads: usize) -> Server {
    Server::with_flags(driver, &format!("-t {threads} -m {MEMORY_MIB}"))
}

fn store(client: &mut Client, ids: Range<u64>, len: usize) {
    let set = |id| store_command("set", &format!("k{id}"), &seeded_bytes(id, len));
    let reply = "STORED\r\n".repeat(ids.clone().count());
    client.check(ids.map(set).collect::<Vec<_>>().concat(), reply);
}

/// How many of `ids` are cached. Each must have the value that [`store`] gave it.
fn count_intact(client: &mut Client, ids: Range<u64>, len: usize) -> usize {
    let mut hits = 0;
    for batch in ids.collect::<Vec<_>>().chunks(500) {
        let keys: String = batch.iter().map(|id| format!(" k{id}")).collect();
        client.send(format!("get{keys}\r\n"));
        for item in client.read_items() {
            assert_eq!(item.flags, 0);
            let id = item.key[1..].parse().expect("a key that was stored");
            assert!(item.value == seeded_bytes(id, len), "wrong value for k{id}");
            hits += 1;
        }
    }
    hits
}

fn unused_items_make_room_for_new_ones(driver: Driver) {
    const BATCH: u64 = 500;
    const ITEMS: u64 = 80_000;
    const HOT: Range<u64> = 0..50;
    for threads in [1, 4] {
        let server = start(driver, threads);
        let mut client = server.connect();
        for first in (0..ITEMS).step_by(BATCH as usize) {
            store(&mut client, first..first + BATCH, KIB);
            assert_eq!(count_intact(&mut client, HOT, KIB), HOT.count());
        }
        assert_eq!(count_intact(&mut client, ITEMS - BATCH..ITEMS, KIB), BATCH as usize);

        let cached = count_intact(&mut client, 0..ITEMS, KIB);
        let memory = MEMORY_MIB * MIB;
        assert!((memory / 2..memory).contains(&(cached * KIB)), "{cached} items");
        assert_eq!(client.stat("curr_items"), cached as u64);
        assert_eq!(client.stat("evictions"), ITEMS - cached as u64);
        assert!(client.stat("bytes") <= client.stat("limit_maxbytes"));

        // The promised bound: 1.05 x -m, 16 MiB of fixed cost, and the 32 MiB buffer budget.
        let peak = procfs::peak_resident_bytes(server.process.pid());
        assert!(peak <= memory * 105 / 100 + 48 * MIB, "{peak} bytes resident");
    }
}

fn memory_follows_a_change_of_item_size(driver: Driver) {
    let server = start(driver, 2);
    let mut client = server.connect();
    let mut next_id = 0;
    for len in [300, 20 * KIB, 900 * KIB, 2 * KIB] {
        let items_in = |bytes: usize| (bytes / len) as u64;
        let (first, batch) = (next_id, items_in(MIB).min(1000));
        while next_id - first < items_in(2 * MEMORY_MIB * MIB) {
            store(&mut client, next_id..next_id + batch, len);
            next_id += batch;
        }
        let cached = count_intact(&mut client, first..next_id, len);
        assert!(cached * len >= MEMORY_MIB * MIB / 4, "{cached} items of {len} bytes");
    }
}

#[test]
fn stats_tell_when_a_learnt_order_has_beaten_lru() {
    const LOOP: u64 = 20_000;
    let server = start(Driver::Epoll, 2);
    let mut client = server.connect();
    store(&mut client, 0..1000, KIB);
    assert_eq!(client.stats("stats")["eviction_order"], "lru");
    // LRU never hits in a loop that does not fit.
    let mut hits = 0;
    for first in (0..12 * LOOP).step_by(20).map(|at| 1000 + at % LOOP) {
        let keys: Vec<_> = (first..first + 20).map(|id| format!("k{id}")).collect();
        client.send(format!("get {}\r\n", keys.join(" ")));
        let found = client.read_items();
        hits += found.len() as u64;
        let missed = keys.iter().filter(|key| found.iter().all(|item| item.key != **key));
        let sets: Vec<_> = missed.map(|key| store_command("set", key, &[0; KIB])).collect();
        client.check(sets.concat(), "STORED\r\n".repeat(sets.len()));
    }
    let told = client.stat("hits_over_lru");
    assert!(hits > LOOP / 2 && told.abs_diff(hits) < hits / 4, "{told} of {hits}");
    assert!(client.stat("evicted_early") > 0);
    assert_eq!(client.stats("stats")["eviction_order"], "learnt");
    client.check("stats reset\r\n", "RESET\r\n");
    assert_eq!(client.stat("hits_over_lru"), 0);
}

#[test]
fn many_shards_of_little_memory_take_every_size_when_full() {
    let server = Server::with_flags(Driver::Epoll, "-t 64 -m 64");
    let mut client = server.connect();
    let mut next_id = 0;
    while client.stat("evictions") < 1000 {
        store(&mut client, next_id..next_id + 200, 8 * KIB);
        next_id += 200;
    }
    for (id, len) in (next_id..).zip([1, 300, 20 * KIB, 500 * KIB, 1000 * KIB].repeat(16)) {
        store(&mut client, id..id + 1, len);
        assert_eq!(count_intact(&mut client, id..id + 1, len), 1, "{len} bytes");
    }
}

fn churn_never_brings_back_an_overwritten_or_deleted_value(driver: Driver) {
    const KEYS: usize = 1500;
    for threads in [1, 4] {
        let server = start(driver, threads);
        let mut client = server.connect();
        let mut rng = fastrand::Rng::with_seed(threads as u64);
        let mut seeds_and_lengths = [None; KEYS];
        let mut hits = 0;
        for step in 0..5000 {
            let id = rng.usize(..KEYS);
            let key = format!("k{id}");
            match rng.u8(..10) {
                0..6 => {
                    let longest = [100, 4 * KIB, 150 * KIB][rng.usize(..3)];
                    let len = rng.usize(..longest);
                    client.set(&key, seeded_bytes(step, len));
                    seeds_and_lengths[id] = Some((step, len));
                }
                6 => {
                    client.send(format!("delete {key} noreply\r\n"));
                    seeds_and_lengths[id] = None;
                }
                _ => {
                    let Some(value) = client.get(&key) else {
                        continue;
                    };
                    let (seed, len) = seeds_and_lengths[id].expect("a deleted key came back");
                    assert!(value == seeded_bytes(seed, len), "{key} at step {step}");
                    hits += 1;
                }
            }
        }
        assert!(hits > 100, "only {hits} hits");
        assert!(client.stat("evictions") > 0);
    }
}
