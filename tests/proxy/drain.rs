//! What SIGTERM does to the clients.

use std::net::TcpStream;
use std::thread;
use std::time::{Duration, Instant};

use crate::support::client::Client;
use crate::support::data::{KIB, hit, seeded_bytes};
use crate::support::proxy::{Proxy, nodes, pool};
use crate::support::server::reserve_address;
use crate::support::time::wait_until;

#[test]
fn a_drain_refuses_newcomers_and_finishes_what_is_under_way() {
    let ([node], (_held, metrics)) = (nodes(), reserve_address());
    let (directory, flags) =
        (tempfile::tempdir().unwrap(), format!("--drain-timeout 1m --metrics {metrics}"));
    let mut proxy = Proxy::start_in(directory, &pool([&node], ""), &flags);
    let status = |path| Client::connect(metrics).ask(format!("GET {path} HTTP/1.0\r\n\r\n"));
    let ([mut idle, mut writer, mut reader], value) =
        ([(); 3].map(|()| proxy.connect()), seeded_bytes(1, 500 * KIB));
    idle.set("big", &value);
    writer.send("mn\r\nset k 0 0 5\r\nab");
    writer.expect("MN\r\n");
    reader.send("get big\r\n".repeat(40));
    reader.expect("VALUE big ");
    assert!(status("/readyz").contains(" 200 "));

    proxy.server.process.signal(libc::SIGTERM);
    idle.expect_last("");
    assert!(status("/readyz").contains(" 503 ") && status("/healthz").contains(" 200 "));
    wait_until("newcomers are refused", || TcpStream::connect(proxy.server.address).is_err());
    writer.send("cde\r\n");
    writer.expect_last("STORED\r\n");
    let replies = [hit("big", &value), b"END\r\n".into()].concat().repeat(40);
    assert!(reader.read_until_closed() == replies["VALUE big ".len()..]);
    assert_eq!(proxy.server.process.wait().code(), Some(0));
    assert_eq!(node.connect().get("k").unwrap(), b"abcde");
}

#[test]
fn a_client_that_never_finishes_is_cut_off_at_the_limit_or_by_a_second_signal() {
    let [node] = nodes();
    for (limit, signals) in [("100ms", 1), ("1h", 2)] {
        let (directory, flags) = (tempfile::tempdir().unwrap(), format!("--drain-timeout {limit}"));
        let mut proxy = Proxy::start_in(directory, &pool([&node], ""), &flags);
        let [mut idle, mut stuck] = [(); 2].map(|()| proxy.connect());
        idle.check("mn\r\n", "MN\r\n");
        stuck.send("mn\r\nset k 0 0 5\r\nab");
        stuck.expect("MN\r\n");
        proxy.server.process.signal(libc::SIGTERM);
        idle.expect_last("");
        (1..signals).for_each(|_| proxy.server.process.signal(libc::SIGINT));
        proxy.server.process.wait_for_line("still busy");
        assert_eq!(proxy.server.process.wait().code(), Some(0));
    }
}

#[test]
fn a_new_connection_has_a_while_for_its_first_request() {
    let [node] = nodes();
    let mut proxy =
        Proxy::start_in(tempfile::tempdir().unwrap(), &pool([&node], ""), "--drain-timeout 1m");
    let mut silent = proxy.connect();
    wait_until("it is accepted", || proxy.figure("curr_connections") >= 2.0);
    let signalled = Instant::now();
    proxy.server.process.signal(libc::SIGTERM);
    silent.expect_last("");
    assert!(signalled.elapsed() >= Duration::from_millis(250));
}

#[test]
fn in_a_crowd_every_request_that_took_effect_was_answered() {
    let [node] = nodes();
    let directory = tempfile::tempdir().unwrap();
    let mut proxy = Proxy::start_in(directory, &pool([&node], ""), "--drain-timeout 1m");
    let mut direct = node.connect();
    direct.set("n", "0");
    let count_until_closed = |mut client: Client| {
        let mut is_answered = || {
            // A client that is never between requests would be served until the limit.
            thread::sleep(Duration::from_millis(1));
            let has_reply = client.try_send("incr n 1\r\n").is_ok() && client.has_reply();
            has_reply && client.read_line().parse::<u64>().is_ok()
        };
        (0..).take_while(|_| is_answered()).count() as u64
    };
    let answered: u64 = thread::scope(|scope| {
        let start = |client| scope.spawn(move || count_until_closed(client));
        let crowd: Vec<_> = (0..32).map(|_| proxy.connect()).map(start).collect();
        wait_until("they are busy", || direct.stat("incr_hits") > 1000);
        proxy.server.process.signal(libc::SIGTERM);
        crowd.into_iter().map(|it| it.join().unwrap()).sum()
    });
    assert_eq!(proxy.server.process.wait().code(), Some(0));
    assert_eq!(direct.stat("incr_hits"), answered);
}
