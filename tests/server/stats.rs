//! `stats`, `stats settings` and `stats reset`.

use crate::support::data::{MIB, key_on_each_shard, store_command};
use crate::support::driver::Driver;
use crate::support::server::{Server, THREAD_COUNTS};
use crate::support::time::{PATIENCE, unix_now, wait_until};

crate::on_each_driver!(
    stats_describe_the_process,
    counters_add_up_over_all_cores_until_a_reset,
    stats_include_earlier_commands_of_the_pipeline,
    items_and_bytes_follow_the_contents,
    connections_are_counted,
    settings_show_the_defaults_and_the_driver,
);

fn stats_describe_the_process(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    assert!(client.stat("time").abs_diff(unix_now()) <= PATIENCE.as_secs());
    assert!(client.stat("uptime") <= 2 * PATIENCE.as_secs());
    let stats = client.stats("stats");
    for name in ["rusage_user", "rusage_system"] {
        assert!(stats[name].parse::<f64>().is_ok(), "{name}");
    }
    client.check_stats(
        "stats",
        &[
            ("pid", &server.process.pid().to_string()),
            ("version", "1.6.45"),
            ("pointer_size", &usize::BITS.to_string()),
            ("threads", "4"),
            ("limit_maxbytes", "67108864"),
            ("evictions", "0"),
            ("corecache_version", env!("CARGO_PKG_VERSION")),
        ],
    );
}

/// Run once on a key, this adds [`COUNTED`] to the counters.
const WORKLOAD: &str = "get {}\r\ndelete {}\r\nincr {} 1\r\ndecr {} 1\r\ntouch {} 0\r\n\
    cas {} 0 0 1 1\r\n1\r\nms {} 1 E5\r\n1\r\ncas {} 0 0 1 6\r\n1\r\ncas {} 0 0 1 5\r\n1\r\n\
    incr {} 1\r\ndecr {} 1\r\nget {} {}\r\nmg {}\r\ntouch {} 0\r\ndelete {}\r\n";
const WORKLOAD_REPLY: &str = "END\r\nNOT_FOUND\r\nNOT_FOUND\r\nNOT_FOUND\r\nNOT_FOUND\r\n\
    NOT_FOUND\r\nHD\r\nEXISTS\r\nSTORED\r\n\
    2\r\n1\r\nVALUE {} 0 1\r\n1\r\nVALUE {} 0 1\r\n1\r\nEND\r\nHD\r\nTOUCHED\r\nDELETED\r\n";
const COUNTED: [(&str, usize); 17] = [
    ("cmd_get", 4),
    ("get_hits", 3),
    ("get_misses", 1),
    ("cmd_set", 4),
    ("total_items", 2),
    ("cas_misses", 1),
    ("cas_badval", 1),
    ("cas_hits", 1),
    ("cmd_touch", 2),
    ("touch_hits", 1),
    ("touch_misses", 1),
    ("incr_hits", 1),
    ("incr_misses", 1),
    ("decr_hits", 1),
    ("decr_misses", 1),
    ("delete_hits", 1),
    ("delete_misses", 1),
];

fn counters_add_up_over_all_cores_until_a_reset(driver: Driver) {
    for threads in THREAD_COUNTS {
        let server = Server::with_threads(driver, threads);
        for key in key_on_each_shard("k", threads) {
            let mut client = server.connect();
            client.check(WORKLOAD.replace("{}", &key), WORKLOAD_REPLY.replace("{}", &key));
        }
        let mut client = server.connect();
        for (name, count) in COUNTED {
            assert_eq!(client.stat(name), (count * threads) as u64, "{name}");
        }
        client.set("kept", "a");
        client.check("stats reset\r\n", "RESET\r\n");
        client.check_stats("stats", &COUNTED.map(|(name, _)| (name, "0")));
        assert_eq!(client.get("kept").unwrap(), b"a");
        client.check_stats("stats", &[("curr_items", "1"), ("get_hits", "1")]);
    }
}

fn stats_include_earlier_commands_of_the_pipeline(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    let sets: String = (0..100).map(|n| format!("ms k{n} 1 q\r\na\r\n")).collect();
    let expected = [("curr_items", "100"), ("cmd_set", "100")];
    client.check_stats(&format!("{sets}stats"), &expected);
}

fn items_and_bytes_follow_the_contents(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    for _ in 0..3 {
        client.set("k", [0; 10_000]);
    }
    client.check_stats("stats", &[("curr_items", "1"), ("total_items", "3")]);
    assert!((10_000..20_000).contains(&client.stat("bytes")));
    assert!(client.get("k").is_some());
    wait_until("the traffic is counted", || {
        client.stat("bytes_read") >= 30_000 && client.stat("bytes_written") >= 10_000
    });
    let error = "SERVER_ERROR object too large for cache\r\n";
    client.check(store_command("set", "k", &vec![0; MIB]), error);
    client.check_stats("stats", &[("curr_items", "0"), ("bytes", "0")]);
    client.check("flush_all\r\n", "OK\r\n");
    assert_eq!(client.stat("cmd_flush"), 1);
}

fn connections_are_counted(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    let total_before = client.stat("total_connections");
    let mut others: Vec<_> = (0..20).map(|_| server.connect()).collect();
    for other in &mut others {
        other.check("mn\r\n", "MN\r\n");
    }
    assert_eq!(client.stat("curr_connections"), 21);
    drop(others);
    wait_until("the closes are counted", || client.stat("curr_connections") == 1);
    assert_eq!(client.stat("total_connections"), total_before + 20);
}

fn settings_show_the_defaults_and_the_driver(driver: Driver) {
    let server = Server::start(driver);
    server.connect().check_stats(
        "stats settings",
        &[
            ("maxbytes", "67108864"),
            ("item_size_max", "1048576"),
            ("tcpport", &server.address.port().to_string()),
            ("num_threads", "4"),
            ("evictions", "on"),
            ("cas_enabled", "yes"),
            ("io_driver", driver.name()),
        ],
    );
}
