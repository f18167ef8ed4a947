//! `stats latency`, `stats hotkeys` and `stats mrc`

use crate::support::data::quiet_set;
use crate::support::driver::Driver;
use crate::support::server::{Server, corecache};
use crate::support::time::wait_until;

crate::on_each_driver!(every_command_has_its_latency_counted);

fn every_command_has_its_latency_counted(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.check(
        quiet_set("k", 1).repeat(7)
            + "get a b c\r\nmg a\r\ntouch k 9\r\nma k q\r\ndecr k 1\r\nmd k q\r\n",
        "END\r\nEN\r\nTOUCHED\r\n1\r\n",
    );
    wait_until("the last tick is counted", || client.stats("stats latency")["delete:count"] == "1");
    let stats = client.stats("stats latency");
    let number =
        |command: &str, name: &str| stats[&format!("{command}:{name}")].parse::<u64>().unwrap();
    for (command, count) in [("get", 4), ("set", 7), ("touch", 1), ("incr", 2), ("delete", 1)] {
        assert_eq!(number(command, "count"), count);
        assert!(
            ["p50_us", "p90_us", "p99_us", "p999_us", "max_us"]
                .map(|it| number(command, it))
                .is_sorted()
        );
        assert!(
            ["le_10us", "le_1000us", "le_1000000us", "count"]
                .map(|it| number(command, it))
                .is_sorted()
        );
        assert!((1..=count * number(command, "max_us")).contains(&number(command, "sum_us")));
    }
    client.check("stats reset\r\n", "RESET\r\n");
    client.check_stats("stats latency", &[("set:count", "0")]);
}

#[test]
fn the_top_keys_by_requests_and_by_bytes_differ() {
    let server = Server::spawn(&mut corecache("-t 4"));
    let mut client = server.connect();
    client.set("big", [b'v'; 100_000]);
    client.get("big");
    client.check("mg a/b q\r\n".repeat(90) + &quiet_set("small", "12").repeat(30), "");
    let expected = [
        ("requests:1:key", "a%2Fb"),
        ("requests:1:count", "90"),
        ("requests:2:key", "small"),
        ("bytes:1:key", "big"),
        ("bytes:1:count", "200000"),
        ("bytes:2:count", "60"),
    ];
    client.check_stats("stats hotkeys", &expected);
    let server = Server::spawn(&mut corecache("-t 1 -X"));
    server.connect().check("stats hotkeys\r\n", "CLIENT_ERROR stats hotkeys not allowed\r\n");
}

#[test]
fn the_curve_says_when_it_has_too_few_samples() {
    let server = Server::spawn(&mut corecache("-t 4"));
    let mut client = server.connect();
    client.set("k", "v");
    let few = client.stats("stats mrc");
    assert!(few["status"] == "too_few_samples" && !few.contains_key("1:hit_ratio"));
    let keys: Vec<String> = (0..1000).map(|number| format!("k{number}")).collect();
    let round: String =
        keys.iter().map(|key| format!("mg {key} q\r\n") + &quiet_set(key, "v")).collect();
    client.check(round.repeat(4), "HD\r\n".repeat(3000));
    client.check_stats(
        "stats mrc",
        &[
            ("status", "ok"),
            ("4:bytes", "268435456"),
            ("needed_bytes", "67108864"),
            ("0.25:hit_ratio", "0.7500"),
            ("4:hit_ratio", "0.7500"),
        ],
    );
}
