//! Stampede control: leases on a miss, early recache, and serving stale items.

use crate::support::driver::Driver;
use crate::support::server::Server;

crate::on_each_driver!(
    the_first_miss_wins_the_lease,
    a_lease_has_the_ttl_asked_for,
    a_delete_voids_the_lease,
    one_client_wins_an_early_recache,
    an_invalidated_item_is_served_stale,
    a_late_write_can_be_stored_as_stale,
);

fn the_first_miss_wins_the_lease(driver: Driver) {
    let server = Server::start(driver);
    let (mut winner, mut other) = (server.connect(), server.connect());
    winner.check("mg k v N100\r\n", "VA 0 W\r\n\r\n");
    other.check("mg k v N100\r\n", "VA 0 Z\r\n\r\n");
    other.check("mg k s\r\n", "HD s0 Z\r\n");
    winner.check("ms k 5\r\nfresh\r\n", "HD\r\n");
    other.check("mg k v N100\r\n", "VA 5\r\nfresh\r\n");
}

fn a_lease_has_the_ttl_asked_for(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    let reply = client.ask("mg k N100 t\r\n");
    assert!(["HD t100 W", "HD t99 W"].contains(&&*reply), "{reply:?}");
    client.check("mg forever N0 t\r\n", "HD t-1 W\r\n");
    client.check("mg past N-1\r\nmg past N-1\r\n", "HD W\r\nHD W\r\n");
}

fn a_delete_voids_the_lease(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.check("mg k N100\r\n", "HD W\r\n");
    let (_, lease) = client.gets("k");
    let late_fill = format!("ms k 3 C{lease}\r\nold\r\n");
    client.check("md k\r\n", "HD\r\n");
    client.check(&late_fill, "NF\r\n");
    client.check("mg k N100\r\n", "HD W\r\n");
    client.check(&late_fill, "EX\r\n");
}

fn one_client_wins_an_early_recache(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.check("ms k 1 T200\r\na\r\n", "HD\r\n");
    client.check("mg k v R100\r\n", "VA 1\r\na\r\n");
    client.check("mg k v R300\r\n", "VA 1 W\r\na\r\n");
    client.check("mg k v R300\r\n", "VA 1 Z\r\na\r\n");
    // An item that never expires is never due.
    client.check("ms k 1\r\nb\r\nmg k R300\r\n", "HD\r\nHD\r\n");
}

fn an_invalidated_item_is_served_stale(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.check("md k I\r\n", "NF\r\n");
    client.set("k", "old");
    client.check("md k I\r\n", "HD\r\n");
    // A classic get cannot be told of a win, so it does not use one up.
    assert_eq!(client.get("k").unwrap(), b"old");
    client.check("mg k v t\r\n", "VA 3 t-1 X W\r\nold\r\n");
    client.check("mg k v\r\n", "VA 3 Z X\r\nold\r\n");
    client.check("md k I q\r\nmg k\r\n", "HD X W\r\n");
    client.check("ms k 3\r\nnew\r\nmg k v\r\n", "HD\r\nVA 3\r\nnew\r\n");
    client.check("md k I T-1\r\nmg k\r\n", "HD\r\nEN\r\n");
}

fn a_late_write_can_be_stored_as_stale(driver: Driver) {
    let server = Server::start(driver);
    let mut client = server.connect();
    client.set("k", "a");
    let outdated = client.cas_of("k");
    client.check("md k I\r\n", "HD\r\n");
    client.check(format!("ms k 1 C{outdated}\r\nb\r\n"), "EX\r\n");
    client.check(format!("ms k 1 I C{outdated} T100\r\nc\r\n"), "HD\r\n");
    client.check("mg k v t\r\n", "VA 1 t-1 X W\r\nc\r\n");
    client.check(format!("ms k 1 I C{outdated}\r\nd\r\n"), "HD\r\n");
    client.check("mg k v\r\n", "VA 1 Z X\r\nd\r\n");
    let (_, current) = client.gets("k");
    client.check(format!("ms k 1 I C{}\r\ne\r\n", current + 1), "EX\r\n");
    client.check(format!("ms k 1 I C{current}\r\nf\r\n"), "HD\r\n");
    client.check("mg k v\r\n", "VA 1\r\nf\r\n");
}
