//! A connection's writes become visible in the order it sent them, whichever shards they go to.

use std::sync::Arc;
use std::thread;

use crate::support::client::Client;
use crate::support::data::{key_on_each_shard, parse_number, quiet_set};
use crate::support::driver::Driver;
use crate::support::server::{Server, THREAD_COUNTS};

/// Readers land on different cores, so that each key is local to some and remote to others.
const READERS: usize = 6;

crate::on_each_driver!(
    a_later_write_is_never_seen_before_an_earlier_one,
    whoever_sees_the_lock_gone_gets_the_new_data,
    any_reply_means_that_earlier_quiet_writes_are_visible,
);

/// Calls `read` in a loop on [`READERS`] connections for as long as `write` runs.
fn read_while_writing(
    server: &Server,
    write: impl FnOnce(Client) + Send,
    read: impl Fn(usize, &mut Client) + Sync,
) {
    let (read, client) = (&read, server.connect());
    let readers: Vec<_> = (0..READERS).map(|_| server.connect()).collect();
    // The writer holds the only other reference, and drops it on a panic too.
    let writing = Arc::new(());
    let watch = Arc::downgrade(&writing);
    thread::scope(|scope| {
        for (index, mut reader) in readers.into_iter().enumerate() {
            let watch = &watch;
            scope.spawn(move || {
                read(index, &mut reader);
                while watch.strong_count() > 0 {
                    read(index, &mut reader);
                }
            });
        }
        let _writing = writing;
        write(client);
    });
}

/// Reads `keys` in order: one at a time, as a pipeline, or as a multiget.
fn read_numbers(client: &mut Client, style: usize, keys: &[&str]) -> Vec<Option<u64>> {
    let items: Vec<_> = match style % 3 {
        0 => {
            return keys.iter().map(|key| client.get(key).map(|v| parse_number(&v))).collect();
        }
        1 => {
            client.send(keys.iter().map(|key| format!("get {key}\r\n")).collect::<String>());
            keys.iter().flat_map(|_| client.read_items()).collect()
        }
        _ => {
            client.send(format!("get {}\r\n", keys.join(" ")));
            client.read_items()
        }
    };
    let value_of = |key| items.iter().find(|item| item.key == key);
    keys.iter().map(|&key| value_of(key).map(|item| parse_number(&item.value))).collect()
}

fn a_later_write_is_never_seen_before_an_earlier_one(driver: Driver) {
    const BATCHES: u64 = 100;
    const ROUNDS_PER_BATCH: u64 = 10;
    for threads in THREAD_COUNTS {
        let server = Server::with_threads(driver, threads);
        // Every shard twice, in opposite orders, so that no order of serving shards hides a fault.
        let mut keys = key_on_each_shard("up", threads);
        keys.extend(key_on_each_shard("down", threads).into_iter().rev());
        let last_written_first: Vec<_> = keys.iter().rev().map(String::as_str).collect();
        read_while_writing(
            &server,
            |mut writer| {
                for first in (0..BATCHES).map(|batch| batch * ROUNDS_PER_BATCH) {
                    let rounds = first..first + ROUNDS_PER_BATCH;
                    let sets =
                        rounds.flat_map(|round| keys.iter().map(move |key| quiet_set(key, round)));
                    writer.check(sets.collect::<String>(), "");
                }
            },
            |style, reader| {
                let rounds = read_numbers(reader, style, &last_written_first);
                assert!(rounds.is_sorted(), "{threads} threads, style {}: {rounds:?}", style % 3);
            },
        );
    }
}

fn whoever_sees_the_lock_gone_gets_the_new_data(driver: Driver) {
    const ROUNDS: u64 = 300;
    for threads in THREAD_COUNTS {
        let server = Server::with_threads(driver, threads);
        let (locks, data) =
            (key_on_each_shard("lock", threads), key_on_each_shard("data", threads));
        let (lock, data) = (&*locks[0], &*data[threads - 1]);
        read_while_writing(
            &server,
            |mut writer| {
                for round in 0..ROUNDS {
                    writer.check(quiet_set(lock, round) + &quiet_set("round", round), "");
                    writer
                        .check(format!("{}delete {lock} noreply\r\n", quiet_set(data, round)), "");
                }
            },
            |style, reader| {
                // `round` shows that the lock was taken, so its absence means it was released.
                let seen = read_numbers(reader, style, &["round", lock, data]);
                if let [round, None, data] = seen[..] {
                    assert!(data >= round, "{threads} threads, style {}: {seen:?}", style % 3);
                }
            },
        );
    }
}

fn any_reply_means_that_earlier_quiet_writes_are_visible(driver: Driver) {
    let barriers = ["mn\r\n", "version\r\n", "bogus\r\n", "get absent\r\n"];
    for threads in THREAD_COUNTS {
        let server = Server::with_threads(driver, threads);
        let keys = key_on_each_shard("k", threads);
        let keys: Vec<_> = keys.iter().map(String::as_str).collect();
        let mut clients: Vec<_> = (0..=READERS).map(|_| server.connect()).collect();
        for (round, barrier) in (0..200).zip(barriers.iter().cycle()) {
            let sets: String = keys.iter().map(|key| quiet_set(key, round)).collect();
            clients[0].ask(sets + barrier);
            let seen = read_numbers(&mut clients[1], 2, &keys);
            assert_eq!(seen, vec![Some(round); threads], "after {barrier:?}");
            clients.rotate_left(1);
        }
    }
}
