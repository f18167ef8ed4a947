//! Several TCP listeners, and IPv6.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};

use crate::support::client::Client;
use crate::support::driver::{Driver, skip};
use crate::support::server::{Server, corecache, refusal};

crate::on_each_driver!(
    every_listener_serves_the_same_cache,
    ipv6_is_served_beside_ipv4,
    the_connection_limit_spans_the_listeners,
);

fn addresses(server: &Server) -> Vec<SocketAddr> {
    server.addresses().iter().map(|address| address.parse().unwrap()).collect()
}

fn every_listener_serves_the_same_cache(driver: Driver) {
    let server = Server::with_flags(driver, "-t 3 -b 16 -l 127.0.0.1:0,127.0.0.2:0 -l 127.0.0.1:0");
    let addresses = addresses(&server);
    let hosts: Vec<_> = addresses.iter().map(|address| address.ip().to_string()).collect();
    assert_eq!(hosts, ["127.0.0.1", "127.0.0.2", "127.0.0.1"]);
    assert_ne!(addresses[0], addresses[2]);
    server.connect().set("n", "0");
    // Enough connections to reach every core's socket of each listener.
    for (count, address) in (1..=60).zip(addresses.iter().cycle()) {
        assert_eq!(Client::connect(*address).ask("incr n 1\r\n"), count.to_string());
    }
}

fn ipv6_is_served_beside_ipv4(driver: Driver) {
    if let Err(error) = TcpListener::bind((Ipv6Addr::LOCALHOST, 0)) {
        return skip(&format!("no IPv6 loopback: {error}"));
    }
    let server = Server::with_flags(driver, "-t 2 -l [::1]:0,127.0.0.1:0");
    let addresses = addresses(&server);
    assert!(addresses[0].is_ipv6() && addresses[1].is_ipv4(), "{addresses:?}");
    Client::connect(addresses[0]).set("k", "v");
    assert_eq!(Client::connect(addresses[1]).get("k").unwrap(), b"v");
}

fn the_connection_limit_spans_the_listeners(driver: Driver) {
    let server = Server::with_flags(driver, "-t 2 -c 1 -l 127.0.0.1:0,127.0.0.1:0");
    let mut first = server.connect();
    first.set("k", "v");
    Client::connect(addresses(&server)[1]).expect_last("ERROR Too many open connections\r\n");
}

#[test]
fn one_taken_port_among_several_is_an_error() {
    let other_program = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let taken = other_program.local_addr().unwrap();
    let line = refusal(&mut corecache(&format!("-l 127.0.0.1:0,{taken}")));
    assert!(line.contains(&format!("cannot listen on {taken}")), "{line:?}");
}
