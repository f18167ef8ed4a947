//! Requests and replies in datagrams.

use std::io::ErrorKind;
use std::net::{Ipv4Addr, UdpSocket};
use std::thread;
use std::time::Duration;

use crate::support::data::{KIB, hit, key_on_each_shard, seeded_bytes, store_command};
use crate::support::driver::Driver;
use crate::support::server::{Server, corecache, refusal};
use crate::support::time::{PATIENCE, wait_until};

crate::on_each_driver!(
    every_core_answers_with_the_request_id,
    a_long_reply_is_one_message_in_many_datagrams,
    a_bad_datagram_gets_no_reply_and_leaves_nothing_behind,
    a_burst_beyond_the_limit_in_flight_is_answered,
    a_reply_over_the_limit_becomes_an_error,
    datagrams_do_not_count_as_connections,
    a_quiet_socket_lets_the_core_sleep,
);

struct Client(UdpSocket);

fn start(driver: Driver, flags: &str) -> Server {
    Server::with_flags(driver, &format!("-U -1 {flags}"))
}

fn udp_address(server: &Server) -> String {
    server.addresses()[1].strip_prefix("udp:").expect("UDP follows TCP").to_owned()
}

impl Client {
    fn connect(server: &Server) -> Self {
        let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        socket.connect(udp_address(server)).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(socket)
    }

    fn send(&self, id: u16, commands: impl AsRef<[u8]>) {
        let header = [id, 0, 1, 0].map(u16::to_be_bytes);
        self.0.send(&[header.as_flattened(), commands.as_ref()].concat()).unwrap();
    }

    /// The numbers of the header, and the payload.
    fn receive(&self) -> ([u16; 4], Vec<u8>) {
        let mut buffer = [0; 2 * KIB];
        let bytes = loop {
            match self.0.recv(&mut buffer) {
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                result => break result.expect("a datagram"),
            }
        };
        let header = [0, 2, 4, 6].map(|at| u16::from_be_bytes([buffer[at], buffer[at + 1]]));
        (header, buffer[8..bytes].to_vec())
    }

    #[track_caller]
    fn check(&self, id: u16, commands: impl AsRef<[u8]>, reply: &str) {
        self.send(id, commands);
        let (header, payload) = self.receive();
        assert_eq!((header, &*String::from_utf8_lossy(&payload)), ([id, 0, 1, 0], reply));
    }
}

fn every_core_answers_with_the_request_id(driver: Driver) {
    let server = start(driver, "-t 4");
    Client::connect(&server).check(0xfffe, "set n 0 0 1\r\n0\r\n", "STORED\r\n");
    // The sender's port picks the core.
    for count in 1..=40 {
        Client::connect(&server).check(count, "incr n 1\r\nmn\r\n", &format!("{count}\r\nMN\r\n"));
    }
    assert_eq!(server.connect().get("n").unwrap(), b"40");
}

fn a_long_reply_is_one_message_in_many_datagrams(driver: Driver) {
    let server = start(driver, "-t 2");
    let client = Client::connect(&server);
    let (keys, value) = (key_on_each_shard("k", 2), seeded_bytes(1, 20 * KIB));
    for key in &keys {
        client.check(1, store_command("set", key, &value), "STORED\r\n");
    }
    client.send(7, format!("get {}\r\n", keys.join(" ")));
    let reply = [hit(&keys[0], &value), hit(&keys[1], &value), b"END\r\n".to_vec()].concat();
    let payloads = reply.chunks(1400 - 8);
    let count = payloads.len() as u16;
    // Loopback keeps the order unless the sender changes CPU.
    let mut received: Vec<_> = (0..count).map(|_| client.receive()).collect();
    received.sort();
    let expected = (0..).zip(payloads).map(|(at, payload)| ([7, at, count, 0], payload.to_vec()));
    assert!(received.into_iter().eq(expected));
}

fn a_bad_datagram_gets_no_reply_and_leaves_nothing_behind(driver: Driver) {
    let server = start(driver, "-t 1");
    let client = Client::connect(&server);
    let in_two_parts = b"\0\x01\0\0\0\x02\0\0set k 0 0 1\r\nv\r\n";
    for datagram in [&b""[..], b"get", b"\0\x01\0\0\0\x01\0\0", in_two_parts] {
        client.0.send(datagram).unwrap();
    }
    for commands in ["set k 0 0 10\r\ncut", "get k", "quit\r\n", "set q 0 0 1 noreply\r\nv\r\n"] {
        client.send(2, commands);
    }
    let mut tcp = server.connect();
    wait_until("the quiet set takes effect", || tcp.get("q").is_some());
    client.check(3, "get k\r\n", "END\r\n");
}

fn a_burst_beyond_the_limit_in_flight_is_answered(driver: Driver) {
    const BURST: u16 = 150;
    let mut server = start(driver, "-t 2");
    let client = Client::connect(&server);
    server.process.signal(libc::SIGSTOP);
    (0..BURST).for_each(|id| client.send(id, format!("get k{id}\r\n")));
    server.process.signal(libc::SIGCONT);
    let mut ids: Vec<_> = (0..BURST).map(|_| client.receive().0[0]).collect();
    ids.sort_unstable();
    assert!(ids.into_iter().eq(0..BURST));
}

fn a_reply_over_the_limit_becomes_an_error(driver: Driver) {
    let server = start(driver, "-t 2");
    server.connect().set("big", seeded_bytes(1, 800 * KIB));
    let client = Client::connect(&server);
    client.check(0, "set n 0 0 1\r\n0\r\n", "STORED\r\n");
    // Repeated, since a leak in the core's budget would refuse the last reply too.
    for id in 1..=5 {
        let error = "SERVER_ERROR reply too large for UDP\r\n";
        client.check(id, "get big big big\r\nincr n 1\r\n", error);
    }
    client.check(6, "mg n v\r\n", "VA 1\r\n5\r\n");
}

fn datagrams_do_not_count_as_connections(driver: Driver) {
    let server = start(driver, "-t 2 -c 1");
    let mut tcp = server.connect();
    tcp.set("k", "v");
    Client::connect(&server).check(1, "mg k v\r\n", "VA 1\r\nv\r\n");
    assert_eq!(tcp.stat("total_connections"), 1);
}

fn a_quiet_socket_lets_the_core_sleep(driver: Driver) {
    const QUIET: Duration = Duration::from_millis(400);
    let server = start(driver, "-t 1");
    let (client, mut tcp) = (Client::connect(&server), server.connect());
    let mut cpu_secs = || -> f64 {
        let stats = tcp.stats("stats");
        ["rusage_user", "rusage_system"]
            .iter()
            .map(|&name| stats[name].parse::<f64>().unwrap())
            .sum()
    };
    client.check(1, "mn\r\n", "MN\r\n");
    let before = cpu_secs();
    thread::sleep(QUIET);
    let used = cpu_secs() - before;
    assert!(used < QUIET.as_secs_f64() / 4.0, "{used} s of CPU");
    client.check(2, "mn\r\n", "MN\r\n");
}

#[test]
fn a_taken_port_is_an_error() {
    let other_corecache = start(Driver::Epoll, "-t 2");
    let address = udp_address(&other_corecache);
    let line = refusal(&mut corecache(&format!("-t 2 -p 0 -U -1 -l {address}")));
    assert!(line.contains(&format!("cannot listen on udp:{address}")), "{line:?}");
}
