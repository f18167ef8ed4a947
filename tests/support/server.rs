//! Starts corecache on a free loopback port.

use std::net::{Ipv4Addr, SocketAddr};
use std::process::Command;

use socket2::{Domain, Socket, Type};

use super::binary::BinaryClient;
use super::client::Client;
use super::driver::Driver;
use super::process::Process;

/// Thread counts for tests in which routing matters: no hops, a pair, a few, more than the CPUs.
pub const THREAD_COUNTS: [usize; 4] = [1, 2, 4, 16];

pub struct Server {
    pub process: Process,
    pub address: SocketAddr,
}

impl Server {
    /// A server with four threads, so that most keys cross between cores.
    pub fn start(driver: Driver) -> Self {
        Self::with_threads(driver, 4)
    }

    pub fn with_threads(driver: Driver, threads: usize) -> Self {
        Self::with_flags(driver, &format!("-t {threads}"))
    }

    pub fn with_flags(driver: Driver, flags: &str) -> Self {
        Self::spawn(&mut corecache(&format!("--io {} {flags}", driver.name())))
    }

    /// Runs `command` and waits for its start-up line.
    pub fn spawn(command: &mut Command) -> Self {
        let mut process = Process::spawn(command);
        let address = loop {
            let line = process.next_log_line().expect("the server exited at start");
            if let Some((_, rest)) = line.split_once(" listening on ") {
                let address = rest.split([' ', ',']).next().unwrap_or(rest);
                break address.parse().expect("an address in the start-up line");
            }
        };
        Self { process, address }
    }

    pub fn startup_line(&self) -> &str {
        self.process.log().last().expect("the server has started")
    }

    /// Every address in the start-up line, as it is written there.
    pub fn addresses(&self) -> Vec<String> {
        let (_, rest) = self.startup_line().split_once(" listening on ").expect("the line");
        let (list, _) = rest.split_once(" with ").expect("the line");
        list.split(", ").map(str::to_owned).collect()
    }

    pub fn connect(&self) -> Client {
        Client::connect(self.address)
    }

    pub fn connect_binary(&self) -> BinaryClient {
        BinaryClient::new(self.connect())
    }
}

/// The server's command line. It listens on a free port unless `flags` say otherwise.
pub fn corecache(flags: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_corecache"));
    command.env("CORECACHE_LISTEN", "127.0.0.1:0").args(flags.split_whitespace());
    command
}

/// Checks that `command` fails with exactly one line on stderr, and returns that line.
#[track_caller]
pub fn refusal(command: &mut Command) -> String {
    let mut process = Process::spawn(command);
    let line = process.next_log_line().unwrap_or_default().to_owned();
    assert!(!line.contains(" listening on "), "{command:?} started");
    let status = process.wait();
    assert!(matches!(status.code(), Some(1..)), "{command:?}: {status}");
    assert_eq!(process.log().len(), 1, "stderr lines of {command:?}");
    line
}

/// An address that a server can listen on, and that the kernel gives to no one else meanwhile.
pub fn reserve_address() -> (Socket, SocketAddr) {
    let holder = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    holder.set_reuse_address(true).unwrap();
    holder.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, 0)).into()).unwrap();
    let address = holder.local_addr().unwrap().as_socket().unwrap();
    (holder, address)
}
