//! Starting and stopping.

use std::net::{Ipv4Addr, TcpListener};

use crate::support::data::{KIB, seeded_bytes};
use crate::support::driver::Driver;
use crate::support::server::{Server, corecache, refusal};

crate::on_each_driver!(
    one_line_says_what_has_started,
    a_signal_stops_a_server_that_has_just_started,
    a_signal_stops_a_server_whatever_its_clients_are_doing,
    a_restart_can_take_the_same_port_at_once,
    a_taken_port_is_an_error,
);

fn one_line_says_what_has_started(driver: Driver) {
    let server = Server::with_flags(driver, "-t 3 -m 32");
    let line = format!(
        "corecache {} listening on 127.0.0.1:{} with 3 threads, 32 MiB, io {}",
        env!("CARGO_PKG_VERSION"),
        server.address.port(),
        driver.name(),
    );
    assert_eq!(server.startup_line(), line);
}

fn a_signal_stops_a_server_that_has_just_started(driver: Driver) {
    for signal in [libc::SIGTERM, libc::SIGINT] {
        let mut server = Server::start(driver);
        server.process.signal(signal);
        assert_eq!(server.process.wait().code(), Some(0));
    }
}

fn a_signal_stops_a_server_whatever_its_clients_are_doing(driver: Driver) {
    for signal in [libc::SIGTERM, libc::SIGINT] {
        let mut server = Server::start(driver);
        let [mut idle, mut mid_value, mut not_reading] = [(); 3].map(|()| server.connect());
        idle.set("k", seeded_bytes(1, 500 * KIB));
        mid_value.send("mn\r\nset k 0 0 5\r\nab");
        mid_value.expect("MN\r\n");
        not_reading.send("get k\r\n".repeat(100));
        not_reading.expect("VALUE k ");
        server.process.signal(signal);
        assert_eq!(server.process.wait().code(), Some(0));
        idle.expect_last("");
    }
}

fn a_restart_can_take_the_same_port_at_once(driver: Driver) {
    let mut server = Server::start(driver);
    for signal in [libc::SIGTERM, libc::SIGKILL] {
        let mut client = server.connect();
        client.set("k", "a");
        server.process.signal(signal);
        server.process.wait();
        server = Server::with_flags(driver, &format!("-t 4 -l {}", server.address));
        assert_eq!(server.connect().get("k"), None);
    }
}

fn a_taken_port_is_an_error(driver: Driver) {
    let other_program = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    // SO_REUSEPORT alone would let a second corecache take half of the first one's connections.
    let other_corecache = Server::start(driver);
    for address in [other_program.local_addr().unwrap(), other_corecache.address] {
        let line = refusal(&mut corecache(&format!("--io {} -t 4 -l {address}", driver.name())));
        assert!(line.contains(&address.port().to_string()), "{line:?}");
    }
    other_corecache.connect().set("k", "still served");
}
