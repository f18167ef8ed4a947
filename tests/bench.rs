//! `corecache-bench` against mock servers, good and bad, on each transport.

mod bench_support;

use std::net::{SocketAddr, TcpListener};
use std::process::Command;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use bench_support::State;
use serde_json::Value;
use socket2::{Domain, Socket, Type};
use xxhash_rust::xxh3::xxh3_64;

/// `auto` is io_uring wherever the tests are allowed to use it.
const TRANSPORTS: [&str; 2] = ["auto", "epoll"];
/// An open loop of 200 gets. Their number is fixed, however slow the machine is.
const GETS: &str = "--rate 2000 --duration 100ms --set-share 0 --connections 1 --pipeline 200";

struct Outcome {
    code: Option<i32>,
    stdout: String,
    stderr: String,
}

impl Outcome {
    fn report(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|_| panic!("no report: {}", self.stderr))
    }

    fn count(&self, field: &str) -> u64 {
        self.report()[field].as_u64().unwrap()
    }

    fn latency_ms(&self, percentile: &str) -> f64 {
        self.report()["latency_us"][percentile].as_f64().unwrap() / 1000.0
    }

    #[track_caller]
    fn assert_passed(&self) {
        assert_eq!((self.code, self.stderr.as_str()), (Some(0), ""));
    }

    #[track_caller]
    fn assert_failed_with(&self, message: &str) {
        assert_eq!(self.code, Some(1), "{}", self.stderr);
        assert_eq!(self.stderr.lines().count(), 1, "{}", self.stderr);
        assert!(self.stderr.contains(message), "{}", self.stderr);
    }
}

fn bench(server: SocketAddr, args: &str) -> Outcome {
    let mut command = Command::new(env!("CARGO_BIN_EXE_corecache-bench"));
    command.args(["--server", &server.to_string(), "--spin", "0"]);
    for (option, default) in [("--keys", "50"), ("--warmup", "0"), ("--timeout", "60s")] {
        if !args.contains(option) {
            command.args([option, default]);
        }
    }
    let output = command.args(args.split_whitespace()).output().unwrap();
    Outcome {
        code: output.status.code(),
        stdout: String::from_utf8(output.stdout).unwrap(),
        stderr: String::from_utf8(output.stderr).unwrap(),
    }
}

fn listen() -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

fn good_server() -> (SocketAddr, Arc<Mutex<State>>) {
    let (listener, address) = listen();
    (address, bench_support::serve(listener, |_, _| true))
}

/// Runs on each transport against a fresh server that meddles with its tenth get.
fn with_tenth_get(args: &str, meddle: fn(&mut Vec<u8>) -> bool) -> [Outcome; 2] {
    TRANSPORTS.map(|io| {
        let (listener, address) = listen();
        bench_support::serve(listener, move |get, reply| get != 10 || meddle(reply));
        bench(address, &format!("--json --io {io} {args}"))
    })
}

#[test]
fn a_closed_loop_counts_what_the_server_saw() {
    for io in TRANSPORTS {
        let (address, state) = good_server();
        let load = "-d 1s -t 3 -c 7 -p 8 -m 5 --key-size 33 --distribution zipf";
        let outcome = bench(address, &format!("--json --io {io} --value-size 0-300 {load}"));
        outcome.assert_passed();
        let state = state.lock().unwrap();
        assert_eq!(state.items.len(), 50);
        assert!(state.items.keys().all(|key| key.len() == 33));
        assert!(outcome.count("sets") > 0);
        assert_eq!(outcome.count("gets"), state.gets as u64);
        assert_eq!(outcome.count("hits"), state.gets as u64 * 5);
        assert_eq!(outcome.report()["hit_ratio"], 1.0);
    }
}

#[test]
fn an_open_loop_sends_exactly_its_rate_and_sees_misses() {
    for io in TRANSPORTS {
        let load = "--rate 1001 -d 200ms -t 2 -c 2 -p 200 --set-share 0 --no-preload";
        let outcome = bench(good_server().0, &format!("--json --io {io} {load}"));
        outcome.assert_passed();
        assert_eq!(outcome.count("requests"), 201);
        assert_eq!(outcome.count("misses"), 201);
    }
}

#[test]
fn values_larger_than_every_buffer_get_through() {
    for io in TRANSPORTS {
        let load = "--keys 2 --value-size 12m --rate 100 -d 80ms -c 1 -p 8 --set-share 50%";
        let outcome = bench(good_server().0, &format!("--json --io {io} {load}"));
        outcome.assert_passed();
        assert_eq!(outcome.count("requests"), 8);
        assert!(outcome.count("hits") > 0 && outcome.count("sets") > 0);
    }
}

#[test]
fn values_left_by_a_run_with_other_sizes_are_not_errors() {
    let (address, _) = good_server();
    bench(address, &format!("{GETS} --value-size 5000")).assert_passed();
    let outcome = bench(address, &format!("{GETS} --no-preload"));
    outcome.assert_passed();
    for expected in ["requests/s", "hit ratio   100.00%", "errors      0", "p99.9"] {
        assert!(outcome.stdout.contains(expected), "{}", outcome.stdout);
    }
}

#[test]
fn one_wrong_value_fails_the_run_even_in_the_warm_up() {
    let corrupt_value = |reply: &mut Vec<u8>| {
        *reply.iter_mut().nth_back(20).unwrap() ^= 1;
        true
    };
    for warm_up in ["0", "50ms"] {
        for outcome in with_tenth_get(&format!("{GETS} --warmup {warm_up}"), corrupt_value) {
            outcome.assert_failed_with("wrong value for key \"bench:");
            assert_eq!((outcome.count("errors"), outcome.count("requests")), (1, 200));
        }
    }
}

#[test]
fn an_error_reply_is_counted_and_shown_escaped() {
    let refuse = |reply: &mut Vec<u8>| {
        *reply = b"SERVER_ERROR \x1b[2Jbusy\r\n".to_vec();
        true
    };
    for outcome in with_tenth_get(GETS, refuse) {
        outcome.assert_failed_with(r#""SERVER_ERROR \x1b[2Jbusy""#);
        assert_eq!((outcome.count("errors"), outcome.count("requests")), (1, 200));
    }
}

#[test]
fn a_stall_is_charged_to_every_request_that_fell_due_in_it() {
    // One slow reply among 200 would leave the median alone, were the others timed from sending.
    let stall = |_: &mut Vec<u8>| {
        thread::sleep(Duration::from_millis(400));
        true
    };
    for outcome in with_tenth_get("--rate 2000 -d 100ms -c 1 --set-share 0", stall) {
        outcome.assert_passed();
        assert_eq!(outcome.count("requests") + outcome.count("unsent"), 200);
        assert!(outcome.latency_ms("p50") >= 300.0);
    }
}

#[test]
fn requests_unanswered_or_unsent_at_the_end_stay_in_the_result() {
    let hang = |_: &mut Vec<u8>| {
        thread::sleep(Duration::from_secs(600));
        false
    };
    let load = "--rate 2000 -d 100ms -c 1 -p 20 --set-share 0 --timeout 2s --no-preload";
    for outcome in with_tenth_get(load, hang) {
        outcome.assert_failed_with("no reply within 2s");
        let [answered, unanswered, unsent] =
            ["requests", "unanswered", "unsent"].map(|field| outcome.count(field));
        assert_eq!((answered, unanswered + unsent), (9, 191));
        assert!(unanswered > 0 && unsent > 0);
        assert!(outcome.latency_ms("p50") >= 1900.0);
    }
}

#[test]
fn a_closed_connection_stops_every_thread() {
    for outcome in with_tenth_get("-d 1h -t 2 -c 2", |_| false) {
        outcome.assert_failed_with("the server closed a connection");
    }
}

#[test]
fn another_protocol_is_quoted() {
    let babble = |reply: &mut Vec<u8>| {
        *reply = b"HTTP/1.1 400 Bad Request\r\n".to_vec();
        true
    };
    for outcome in with_tenth_get(GETS, babble) {
        outcome.assert_failed_with("unexpected reply \"HTTP/1.1 400");
    }
}

#[test]
fn a_silent_server_gives_one_line() {
    for io in TRANSPORTS {
        let (_never_accepting, address) = listen();
        let outcome = bench(address, &format!("--io {io} -c 2 --timeout 500ms"));
        outcome.assert_failed_with("no reply within 500ms");
        assert_eq!(outcome.stdout, "");
    }
}

#[test]
fn a_refusing_server_gives_one_line() {
    // Bound but not listening, so that the port refuses and nobody else can take it.
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
    let address = socket.local_addr().unwrap().as_socket().unwrap();
    bench(address, "").assert_failed_with(&format!("cannot connect to {address}"));
}

#[test]
fn bad_options_are_refused_by_name() {
    let (address, _) = good_server();
    for args in [
        "--threads 3 --connections 2",
        "--value-size 1024m",
        "--duration 0",
        "--rate 0",
        "--key-size 251",
        "--set-share 2",
        "--distribution zipf:nan",
    ] {
        let outcome = bench(address, args);
        assert_eq!(outcome.code, Some(2), "{args}");
        let option = args.split(' ').next().unwrap();
        assert!(outcome.stderr.contains(option), "{}", outcome.stderr);
    }
}

#[test]
fn routing_sends_each_key_to_the_port_of_its_shard() {
    let shards = [(); 3].map(|()| good_server());
    let mut stats = String::from("STAT shards 3\r\nSTAT shard_hash xxh3_64\r\n");
    for (shard, (address, _)) in shards.iter().enumerate() {
        stats += &format!("STAT {shard}:port {}\r\n", address.port());
    }
    let (address, state) = good_server();
    let load = "--json --shard-ports --no-preload --set-share 1 -r 2000 -d 100ms -p 200 -t 2";
    bench(address, &format!("{load} -c 7")).assert_failed_with("start it with --shard-ports");
    state.lock().unwrap().shard_stats = stats;
    assert_eq!(bench(address, &format!("{load} -c 5")).code, Some(2));
    bench(address, &format!("{load} -c 7")).assert_passed();
    for (shard, (_, state)) in shards.iter().enumerate() {
        let owner = |key: &String| (u128::from(xxh3_64(key.as_bytes())) * 3) >> 64;
        let items = &state.lock().unwrap().items;
        assert!(!items.is_empty() && items.keys().all(|key| owner(key) == shard as u128));
    }
    // One key leaves two shards with nothing to do.
    let one_key = bench(address, &format!("{load} -c 7 --keys 1"));
    one_key.assert_passed();
    assert!(one_key.count("sets") > 0);
}
