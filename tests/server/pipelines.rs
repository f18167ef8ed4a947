//! Input split anywhere, deep pipelines and wide multigets.

use std::collections::HashMap;
use std::thread;
use std::time::Duration;

use crate::support::data::{KIB, hit, key_on_each_shard, quiet_set, seeded_bytes, store_command};
use crate::support::driver::Driver;
use crate::support::server::{Server, THREAD_COUNTS};

crate::on_each_driver!(
    input_may_be_split_at_any_byte,
    a_partial_line_holds_back_no_reply,
    a_deep_pipeline_is_answered_in_order,
    a_client_may_write_megabytes_before_it_reads,
    a_client_that_does_not_read_stalls_nobody_and_loses_nothing,
    multigets_of_any_width_keep_the_order_of_their_keys,
    a_wide_gat_touches_every_key,
);

/// Visits every state of the parser, and gets the same reply each time it is run.
const SCRIPT: &str = "set a 1 0 4\r\n\r\n\r\n\r\nms b 1 q\r\n7\r\nget a c b\r\nincr b 5 noreply\n\
    set a x 0 4\r\nmn\r\n\r\nbogus\r\nset a 0 0 1\r\nxyzset c 0 -1 0\r\n\r\nmg b v k\r\n";
const SCRIPT_REPLY: &str = "STORED\r\nVALUE a 1 4\r\n\r\n\r\n\r\nVALUE b 0 1\r\n7\r\nEND\r\n\
    CLIENT_ERROR bad command line format\r\nERROR\r\nCLIENT_ERROR bad data chunk\r\nSTORED\r\n\
    VA 2 kb\r\n12\r\n";

/// Long enough that an idle server reads the bytes so far on their own.
fn pause() {
    thread::sleep(Duration::from_millis(1));
}

fn input_may_be_split_at_any_byte(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    for at in 1..SCRIPT.len() {
        let (head, tail) = SCRIPT.split_at(at);
        client.send(head);
        pause();
        client.check(tail, SCRIPT_REPLY);
    }
    for byte in SCRIPT.bytes() {
        client.send([byte]);
        pause();
    }
    client.expect(SCRIPT_REPLY);
}

fn a_partial_line_holds_back_no_reply(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    for key in key_on_each_shard("k", 4) {
        client.send(format!("get {key}\r\nset {key} 0 0"));
        client.expect("END\r\n");
        client.send(" 2\r\nab\r\nget");
        client.expect("STORED\r\n");
        client.check(format!(" {key}\r\n"), format!("VALUE {key} 0 2\r\nab\r\nEND\r\n"));
    }
}

fn a_deep_pipeline_is_answered_in_order(driver: Driver) {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut model = HashMap::new();
    let (mut request, mut reply) = (Vec::new(), Vec::new());
    for step in 0..30_000 {
        let key = format!("k{}", rng.u8(..100));
        match rng.u8(..10) {
            0..3 => {
                let len = if rng.u8(..200) == 0 { 40 * KIB } else { 100 };
                let value = seeded_bytes(step, rng.usize(..len));
                request.extend(store_command("set", &key, &value));
                reply.extend(b"STORED\r\n");
                model.insert(key, value);
            }
            3 => {
                request.extend(format!("delete {key} noreply\r\n").bytes());
                model.remove(&key);
            }
            // Answered without any shard, so it could overtake a reply from another core.
            4 => {
                request.extend(b"bogus\r\n");
                reply.extend(b"ERROR\r\n");
            }
            _ => {
                request.extend(format!("get {key}\r\n").bytes());
                reply.extend(model.get(&key).into_iter().flat_map(|value| hit(&key, value)));
                reply.extend(b"END\r\n");
            }
        }
    }
    for threads in THREAD_COUNTS {
        let server = Server::with_threads(driver, threads);
        server.connect().check_duplex(&request, &reply);
    }
}

fn a_client_may_write_megabytes_before_it_reads(driver: Driver) {
    // The replies fit in the socket buffers; beyond that any server has to push back.
    const SETS: u64 = 4000;
    let value = |n| seeded_bytes(n, 2 * KIB);
    let request: Vec<u8> =
        (0..SETS).flat_map(|n| store_command("set", &format!("k{n}"), &value(n))).collect();
    for threads in THREAD_COUNTS {
        let server = Server::with_threads(driver, threads);
        let mut client = server.connect();
        client.check(&request, "STORED\r\n".repeat(SETS as usize));
        for n in (0..SETS).step_by(97) {
            assert!(client.get(&format!("k{n}")) == Some(value(n)), "k{n}");
        }
    }
}

fn a_client_that_does_not_read_stalls_nobody_and_loses_nothing(driver: Driver) {
    const GETS: usize = 200;
    for threads in [1, 4] {
        let server = Server::with_threads(driver, threads);
        let keys = key_on_each_shard("k", threads);
        let value = seeded_bytes(1, 200 * KIB);
        let mut slow = server.connect();
        for key in &keys {
            slow.set(key, &value);
        }
        let asked = || keys.iter().cycle().take(GETS);
        slow.send(asked().map(|key| format!("get {key}\r\n")).collect::<String>());
        thread::sleep(Duration::from_millis(100));
        for key in key_on_each_shard("other", threads).iter().cycle().take(20) {
            server.connect().set(key, "served");
        }
        for key in asked() {
            slow.expect(hit(key, &value));
            slow.expect("END\r\n");
        }
    }
}

fn multigets_of_any_width_keep_the_order_of_their_keys(driver: Driver) {
    const KEYS: usize = 10_000;
    let key = |n: usize| format!("some:key:{n}");
    let is_stored = |n: &usize| !n.is_multiple_of(3);
    let sets: String = (0..KEYS).filter(is_stored).map(|n| quiet_set(&key(n), n)).collect();
    for threads in THREAD_COUNTS {
        let server = Server::with_threads(driver, threads);
        let mut client = server.connect();
        client.check(&sets, "");
        let mut rng = fastrand::Rng::with_seed(1);
        for width in (1..=40).chain([255, 256, 257, 1000, KEYS]) {
            // Drawn with replacement: a key that is asked for twice comes back twice.
            let asked: Vec<_> = (0..width).map(|_| rng.usize(..KEYS)).collect();
            let keys: Vec<_> = asked.iter().copied().map(key).collect();
            let hits = asked.into_iter().filter(is_stored);
            let mut reply: Vec<u8> =
                hits.flat_map(|n| hit(&key(n), n.to_string().as_bytes())).collect();
            reply.extend(b"END\r\n");
            client.check_duplex(format!("get {}\r\n", keys.join(" ")).as_bytes(), &reply);
        }
    }
}

fn a_wide_gat_touches_every_key(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    let keys: Vec<_> = (0..10_000).map(|n| format!("k{n}")).collect();
    client.check(keys.iter().map(|key| quiet_set(key, "a")).collect::<String>(), "");
    client.send(format!("gats -1 {}\r\n", keys.join(" ")));
    let items = client.read_items();
    assert!(items.iter().map(|item| &item.key).eq(&keys));
    assert!(items.iter().all(|item| item.cas.is_some()));
    client.check(format!("gets {}\r\n", keys.join(" ")), "END\r\n");
}
