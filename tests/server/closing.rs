//! Connections that end: cleanly, half way, or with replies still on their way.

use std::time::Duration;

use socket2::SockRef;

use crate::support::data::{KIB, hit, key_on_each_shard, quiet_set, seeded_bytes};
use crate::support::driver::Driver;
use crate::support::server::{Server, THREAD_COUNTS};
use crate::support::time::wait_until;

crate::on_each_driver!(
    commands_before_a_close_take_effect,
    a_half_closed_connection_gets_all_its_replies,
    a_command_cut_short_by_a_close_does_nothing,
    replies_for_a_closed_connection_reach_nobody_else,
    connections_past_the_limit_are_refused,
);

fn commands_before_a_close_take_effect(driver: Driver) {
    const CONNECTIONS: usize = 10;
    // Replies to a closed socket draw a reset, which discards what the client's kernel has not yet
    // sent. So the batch that has replies is small enough to leave in one piece.
    let batches = [("q", "", 3200), ("q", "quit\r\n", 3200), ("", "", 16)];
    for threads in THREAD_COUNTS {
        let server = Server::with_threads(driver, threads);
        let mut observer = server.connect();
        for (batch, (quiet, ending, commands)) in batches.into_iter().enumerate() {
            let keys = key_on_each_shard(&format!("counter{batch}:"), threads);
            let round: String =
                keys.iter().map(|key| format!("ma {key} N0 J1 {quiet}\r\n")).collect();
            for _ in 0..CONNECTIONS {
                server.connect().send(round.repeat(commands / threads) + ending);
            }
            let total = (CONNECTIONS * commands / threads).to_string().into_bytes();
            wait_until("every increment has taken effect", || {
                keys.iter().all(|key| observer.get(key).as_ref() == Some(&total))
            });
        }
    }
}

fn a_half_closed_connection_gets_all_its_replies(driver: Driver) {
    let value = seeded_bytes(1, 100 * KIB);
    for threads in THREAD_COUNTS {
        let server = Server::with_threads(driver, threads);
        let mut client = server.connect();
        let (mut request, mut reply) = (String::new(), Vec::new());
        let keys = key_on_each_shard("k", threads);
        for key in &keys {
            client.set(key, &value);
        }
        for key in keys.iter().cycle().take(80) {
            request += &format!("get {key}\r\n");
            reply.extend(hit(key, &value));
            reply.extend(b"END\r\n");
        }
        client.send(request + &quiet_set("last", "a"));
        client.half_close();
        client.expect_last(reply);
        let mut observer = server.connect();
        wait_until("the last write shows", || observer.get("last").is_some());
    }
}

fn a_command_cut_short_by_a_close_does_nothing(driver: Driver) {
    let server = Server::start(driver);
    let mut observer = server.connect();
    observer.set("k", "kept");
    let half_a_large_value = format!("set k 0 0 200000\r\n{}", "x".repeat(100_000));
    for partial in
        ["delete k", "delete k\r", "set k 0 0 2\r\n", "ms k 2\r\nab\r", &half_a_large_value]
    {
        let mut client = server.connect();
        client.send(partial);
        client.half_close();
        client.expect_last("");
        assert_eq!(observer.get("k").unwrap(), b"kept");
    }
}

fn replies_for_a_closed_connection_reach_nobody_else(driver: Driver) {
    for threads in THREAD_COUNTS {
        let server = Server::with_threads(driver, threads);
        let mut observer = server.connect();
        let keys = key_on_each_shard("k", threads);
        for key in &keys {
            observer.set(key, seeded_bytes(1, 30 * KIB));
        }
        let gets = format!("get {}\r\n", keys.join(" ")).repeat(64 / threads);
        for round in 0..60 {
            let mut leaver = server.connect();
            leaver.send(&gets);
            if round % 3 == 1 {
                leaver.expect("VALUE ");
            } else if round % 3 == 2 {
                let reset_on_close = Some(Duration::ZERO);
                SockRef::from(leaver.socket()).set_linger(reset_on_close).unwrap();
            }
            drop(leaver);
            // The next connection is likely to be given the slot that was just freed.
            let mut heir = server.connect();
            heir.check(format!("mg absent O{round}\r\n"), format!("EN O{round}\r\n"));
        }
        wait_until("every closed connection is released", || {
            observer.stat("curr_connections") == 1
        });
    }
}

fn connections_past_the_limit_are_refused(driver: Driver) {
    const LIMIT: u64 = 40;
    let server = Server::with_flags(driver, &format!("-t 4 -c {LIMIT}"));
    let admit = || {
        let mut client = server.connect();
        client.check("mn\r\n", "MN\r\n");
        client
    };
    let mut admitted: Vec<_> = (0..LIMIT).map(|_| admit()).collect();
    for _ in 0..5 {
        server.connect().expect_last("ERROR Too many open connections\r\n");
    }
    assert_eq!(admitted[0].stat("rejected_connections"), 5);
    admitted.pop();
    wait_until("the close is counted", || admitted[0].stat("curr_connections") < LIMIT);
    admit();
}
