//! Operations on one key from many connections at once are atomic.

use std::collections::HashSet;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;

use crate::support::client::Client;
use crate::support::data::{KIB, key_on_each_shard, parse_number, seeded_bytes};
use crate::support::driver::Driver;
use crate::support::server::{Server, THREAD_COUNTS};

const CLIENTS: usize = 8;

crate::on_each_driver!(
    every_increment_gets_its_own_number,
    no_quiet_update_is_lost_when_all_cores_flood_each_other,
    one_cas_wins_for_each_token,
    appends_interleave_whole_and_in_order,
    each_contest_has_one_winner,
    large_values_are_never_torn_or_stale,
    replies_waiting_for_a_slow_reader_survive_overwrites,
);

/// Runs `work` on [`CLIENTS`] connections at once, each with its index.
fn race<T: Send>(server: &Server, work: impl Fn(usize, Client) -> T + Sync) -> Vec<T> {
    let clients: Vec<_> = (0..CLIENTS).map(|_| server.connect()).collect();
    let work = &work;
    thread::scope(|scope| {
        let spawn = |(index, client)| scope.spawn(move || work(index, client));
        let racers: Vec<_> = clients.into_iter().enumerate().map(spawn).collect();
        racers.into_iter().map(|racer| racer.join().unwrap()).collect()
    })
}

fn every_increment_gets_its_own_number(driver: Driver) {
    const ROUNDS: usize = 50;
    const DEPTH: usize = 20;
    for threads in THREAD_COUNTS {
        let server = Server::with_threads(driver, threads);
        server.connect().set("counter", "0");
        let seen = race(&server, |_, mut client| {
            let mut numbers = Vec::new();
            for _ in 0..ROUNDS {
                client.send("incr counter 1\r\n".repeat(DEPTH));
                numbers.extend((0..DEPTH).map(|_| parse_number(client.read_line().as_bytes())));
            }
            assert!(numbers.is_sorted(), "replies out of order");
            numbers
        });
        let mut numbers = seen.concat();
        numbers.sort_unstable();
        assert!(numbers.into_iter().eq(1..=(CLIENTS * ROUNDS * DEPTH) as u64));
    }
}

fn no_quiet_update_is_lost_when_all_cores_flood_each_other(driver: Driver) {
    const UPDATES: usize = 16_000;
    for threads in THREAD_COUNTS {
        let server = Server::with_threads(driver, threads);
        let keys = key_on_each_shard("counter", threads);
        let round: String = keys.iter().map(|key| format!("ma {key} N0 J1 q\r\n")).collect();
        let flood = round.repeat(UPDATES / threads);
        race(&server, |_, mut client| client.check(&flood, ""));
        let mut client = server.connect();
        for key in &keys {
            let count = parse_number(&client.get(key).unwrap());
            assert_eq!(count, (CLIENTS * UPDATES / threads) as u64);
        }
    }
}

fn one_cas_wins_for_each_token(driver: Driver) {
    const WINS: usize = 30;
    for threads in THREAD_COUNTS {
        let server = Server::with_threads(driver, threads);
        server.connect().set("k", "0");
        let winning_tokens = race(&server, |_, mut client| {
            let mut tokens = Vec::new();
            // Each loss is another client's win, which bounds the attempts.
            for _ in 0..CLIENTS * WINS {
                let (value, token) = client.gets("k");
                let next = (parse_number(&value) + 1).to_string();
                match &*client.ask(format!("cas k 0 0 {} {token}\r\n{next}\r\n", next.len())) {
                    "STORED" => tokens.push(token),
                    reply => assert_eq!(reply, "EXISTS"),
                }
                if tokens.len() == WINS {
                    break;
                }
            }
            tokens
        });
        let distinct: HashSet<_> = winning_tokens.into_iter().flatten().collect();
        assert_eq!(distinct.len(), CLIENTS * WINS);
        let total = parse_number(&server.connect().get("k").unwrap());
        assert_eq!(total, (CLIENTS * WINS) as u64);
    }
}

fn appends_interleave_whole_and_in_order(driver: Driver) {
    const APPENDS: usize = 200;
    for threads in THREAD_COUNTS {
        let server = Server::with_threads(driver, threads);
        server.connect().set("log", "");
        race(&server, |index, mut client| {
            for n in 0..APPENDS {
                client.send(format!("append log 0 0 6 noreply\r\n{index}:{n:03} \r\n"));
            }
            client.check("mn\r\n", "MN\r\n");
        });
        let log = String::from_utf8(server.connect().get("log").unwrap()).unwrap();
        let mut next = [0; CLIENTS];
        for entry in log.split_whitespace() {
            let (index, n) = entry.split_once(':').unwrap();
            let expected = &mut next[index.parse::<usize>().unwrap()];
            assert_eq!(n.parse(), Ok(*expected), "from client {index}");
            *expected += 1;
        }
        assert_eq!(next, [APPENDS; CLIENTS]);
    }
}

fn each_contest_has_one_winner(driver: Driver) {
    const KEYS: usize = 100;
    // The item that is there first, the request that all clients make, and the two replies.
    let contests = [
        ("", "mg {} N100\r\n", "HD W", "HD Z"),
        ("", "add {} 0 0 1\r\na\r\n", "STORED", "NOT_STORED"),
        ("ms {} 1 q\r\na\r\n", "delete {}\r\n", "DELETED", "NOT_FOUND"),
        ("ms {} 1 q T100\r\na\r\n", "mg {} R200\r\n", "HD W", "HD Z"),
        ("ms {} 1 q\r\na\r\nmd {} q I\r\n", "mg {}\r\n", "HD X W", "HD Z X"),
    ];
    for threads in THREAD_COUNTS {
        let server = Server::with_threads(driver, threads);
        for (contest, (setup, request, won, lost)) in contests.into_iter().enumerate() {
            let on_key = |template: &str, n| template.replace("{}", &format!("k{contest}:{n}"));
            let setups: String = (0..KEYS).map(|n| on_key(setup, n)).collect();
            server.connect().check(setups, "");
            let replies = race(&server, |_, mut client| {
                (0..KEYS).map(|n| client.ask(on_key(request, n))).collect::<Vec<_>>()
            });
            for n in 0..KEYS {
                let count = |reply| replies.iter().filter(|seen| seen[n] == reply).count();
                assert_eq!((count(won), count(lost)), (1, CLIENTS - 1), "{request:?}");
            }
        }
    }
}

/// A value that starts with its version, from which the rest of it follows.
fn versioned_value(version: u64) -> Vec<u8> {
    let len = [300 * KIB, 300 * KIB, 40, 70 * KIB, 900 * KIB, 5 * KIB][version as usize % 6];
    [&version.to_le_bytes()[..], &seeded_bytes(version, len)].concat()
}

fn large_values_are_never_torn_or_stale(driver: Driver) {
    const VERSIONS: u64 = 40;
    const MOST_READS: usize = 50;
    for threads in THREAD_COUNTS {
        let server = Server::with_threads(driver, threads);
        server.connect().set("k", versioned_value(0));
        let acknowledged = AtomicU64::new(0);
        race(&server, |index, mut client| {
            if index == 0 {
                for version in 1..=VERSIONS {
                    client.set("k", versioned_value(version));
                    acknowledged.store(version, Ordering::SeqCst);
                }
                return;
            }
            let mut oldest_allowed = 0;
            for _ in 0..MOST_READS {
                oldest_allowed = oldest_allowed.max(acknowledged.load(Ordering::SeqCst));
                let value = client.get("k").expect("a hit, as the cache is nearly empty");
                let version = u64::from_le_bytes(*value.first_chunk().unwrap());
                assert!(version >= oldest_allowed, "{version} after {oldest_allowed}");
                assert!(value == versioned_value(version), "version {version} is torn");
                if version == VERSIONS {
                    break;
                }
                oldest_allowed = version;
            }
        });
    }
}

fn replies_waiting_for_a_slow_reader_survive_overwrites(driver: Driver) {
    const GETS: usize = 60;
    let server = Server::start(driver);
    let (mut reader, mut writer) = (server.connect(), server.connect());
    writer.set("k", versioned_value(0));
    // More than the socket buffers hold, so the server is left with a reply half sent.
    reader.send("get k\r\n".repeat(GETS));
    for version in 1..=GETS as u64 {
        writer.set("k", versioned_value(version * 6));
    }
    for _ in 0..GETS {
        let value = reader.read_items().pop().expect("a hit").value;
        let version = u64::from_le_bytes(*value.first_chunk().unwrap());
        assert!(value == versioned_value(version), "version {version} is torn");
    }
}
