//! `watch`

use crate::on_each_driver;
use crate::support::client::Client;
use crate::support::data::quiet_set;
use crate::support::driver::Driver;
use crate::support::server::Server;
use crate::support::time::wait_until;

on_each_driver!(
    a_watcher_that_sent_more_and_closed_is_let_go,
    each_kind_of_event_is_reported,
    a_slow_watcher_skips_lines_and_holds_nobody_up
);

fn watcher(server: &Server, kinds: &str) -> Client {
    let mut watcher = server.connect();
    assert_eq!(watcher.ask(format!("watch {kinds}\r\n")), "OK");
    watcher
}

#[track_caller]
fn expect_event(watcher: &mut Client, event: &str) {
    let line = watcher.read_bare_line();
    assert!(line.starts_with("ts=") && line.contains(&format!(" type={event}")), "{line}");
}

fn each_kind_of_event_is_reported(driver: Driver) {
    let server = Server::with_flags(driver, "-t 4 -m 4");
    let mut client = server.connect();
    let mut requests = watcher(&server, "fetchers mutations deletions");
    let mut evictions = watcher(&server, "evictions");
    let mut connections = watcher(&server, "connevents");
    client.check("get a/b\r\n", "END\r\n");
    expect_event(&mut requests, "item_get key=a%2Fb status=not_found clsid=0 cfd=");
    client.check("add k 0 60 2\r\nhi\r\n", "STORED\r\n");
    expect_event(&mut requests, "item_get key=k status=not_found");
    expect_event(&mut requests, "item_store key=k status=stored cmd=add ttl=60 clsid=1 cfd=");
    client.check("mg k v\r\n", "VA 2\r\nhi\r\n");
    expect_event(&mut requests, "item_get key=k status=found clsid=1 cfd=");
    client.check("delete k\r\n", "DELETED\r\n");
    expect_event(&mut requests, "deleted key=k cmd=delete clsid=1 size=2");

    drop(server.connect());
    expect_event(&mut connections, "conn_new rip=127.0.0.1 rport=");
    expect_event(&mut connections, "conn_close rip=127.0.0.1 rport=");
    (0..60).for_each(|n| client.set(&format!("large{n}"), [b'v'; 100_000]));
    expect_event(&mut evictions, "eviction key=large");

    assert_eq!(client.stat("log_watchers"), 3);
    drop((requests, evictions, connections));
    wait_until("the watchers are gone", || client.stat("log_watchers") == 0);
}

fn a_slow_watcher_skips_lines_and_holds_nobody_up(driver: Driver) {
    let server = Server::with_threads(driver, 2);
    let mut watcher = watcher(&server, "mutations");
    let sets = quiet_set(&"k".repeat(250), "v").repeat(100_000);
    server.connect().check(sets, "");
    assert!((0..100_000).any(|_| watcher.read_bare_line().starts_with("skipped=")));
}

fn a_watcher_that_sent_more_and_closed_is_let_go(driver: Driver) {
    let server = Server::with_threads(driver, 2);
    let mut observer = server.connect();
    for _ in 0..25 {
        let mut client = server.connect();
        client.send(format!("stats\r\nwatch evictions\r\n{}", "get k\r\n".repeat(15_000)));
        while client.read_line() != "OK" {}
        drop(client);
        wait_until("the watcher is gone", || observer.stat("curr_connections") == 1);
    }
    assert_eq!(observer.stat("log_watchers"), 0);
}
