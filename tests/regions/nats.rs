//! A `nats-server` that keeps its port and its store when it is killed.

use std::fs;
use std::net::SocketAddr;
use std::process::Command;

use socket2::Socket;
use tempfile::{TempDir, tempdir};

use crate::support::client::Client;
use crate::support::process::Process;
use crate::support::server::reserve_address;

pub struct Nats {
    pub address: SocketAddr,
    process: Option<Process>,
    directory: TempDir,
    _reservation: Socket,
}

impl Nats {
    pub fn start(settings: &str) -> Self {
        let ((_reservation, address), directory) = (reserve_address(), tempdir().unwrap());
        let settings =
            format!("listen: \"{address}\"\njetstream {{ store_dir: store }}\n{settings}\n");
        fs::write(directory.path().join("settings"), settings).unwrap();
        let mut nats = Self { address, process: None, directory, _reservation };
        nats.revive();
        nats
    }

    pub fn revive(&mut self) {
        let mut command = Command::new("nats-server");
        command.env("PATH", format!("{}:/usr/sbin", std::env::var("PATH").unwrap()));
        let process = Process::spawn(command.args(["-c", "settings"]).current_dir(&self.directory));
        self.process.insert(process).wait_for_line("Server is ready");
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    pub fn signal(&mut self, signal: libc::c_int) {
        self.process.as_mut().unwrap().signal(signal);
    }

    /// Runs a shell command among its files, while it is down.
    pub fn tamper(&self, script: &str) {
        assert!(
            Command::new("sh")
                .args(["-ec", script])
                .current_dir(&self.directory)
                .status()
                .unwrap()
                .success()
        );
    }

    /// Returns the answer of JetStream.
    pub fn request(&self, subject: &str, body: &str) -> serde_json::Value {
        let mut client = Client::connect(self.address);
        client.send(format!("CONNECT {{\"verbose\":false}}\r\nSUB answer 1\r\nPUB {subject} answer {}\r\n{body}\r\n", body.len()));
        while !client.read_line().starts_with("MSG ") {}
        let answer: serde_json::Value = serde_json::from_str(&client.read_line()).unwrap();
        assert!(answer["error"].is_null(), "{answer}");
        answer
    }
}
