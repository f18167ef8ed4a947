//! A fleet on loopback.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::process::Command;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use tempfile::{TempDir, tempdir};

use crate::support::client::Client;
use crate::support::data::store_command;
use crate::support::server::{Server, corecache};
use crate::support::time::wait_until;

/// More than a log holds.
pub const OVERFLOW: usize = 8300;

pub const TENANTS: &str = r#"
[tenants.web]
memory = 4
password = "web-secret"

[tenants.jobs]
memory = 4
password = "jobs-secret"
"#;

/// Each has a loopback address of its own, so a node's ports stay free while it is down.
pub struct Site {
    directory: TempDir,
    ip: Ipv4Addr,
}

impl Site {
    pub fn new() -> Self {
        static SITES: AtomicU8 = AtomicU8::new(1);
        let [.., high, low] = std::process::id().to_be_bytes();
        let ip = Ipv4Addr::new(127, SITES.fetch_add(1, Relaxed), high, low);
        let site = Self { directory: tempdir().unwrap(), ip };
        site.write("key", new_key());
        site
    }

    pub fn write(&self, name: &str, text: impl AsRef<[u8]>) {
        fs::write(self.directory.path().join(name), text).unwrap();
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.directory.path().join(name)).unwrap()
    }

    pub fn address(&self, node: u16) -> SocketAddr {
        (self.ip, 11_000 + node).into()
    }

    pub fn gossip_address(&self, node: u16) -> SocketAddr {
        (self.ip, 12_000 + node).into()
    }

    /// With no cluster flags.
    pub fn command(&self, flags: &str) -> Command {
        let mut command = corecache(&format!("-t 2 -m 32 {flags}"));
        command.current_dir(&self.directory);
        command
    }

    pub fn start(&self, node: u16, flags: &str) -> Server {
        Server::spawn(&mut self.member(node, flags))
    }

    /// Node 0 is the seed of all.
    pub fn member(&self, node: u16, flags: &str) -> Command {
        let (address, gossip, seed) =
            (self.address(node), self.gossip_address(node), self.gossip_address(0));
        self.command(&format!(
            "-l {address} --cluster-listen {gossip} --cluster-seed {seed} --cluster-key-file key {flags}"
        ))
    }

    /// Returns once each lists all, unless that takes a login. In `flags`, `#` stands for the node's number.
    pub fn start_all<const N: usize>(&self, flags: &str) -> [Server; N] {
        let start = |node: usize| self.start(node as u16, &flags.replace('#', &node.to_string()));
        let servers = std::array::from_fn(start);
        if !flags.contains("--tenants") {
            wait_for_agreement(&servers.each_ref());
        }
        servers
    }
}

pub fn new_key() -> String {
    format!("{:032x}{:032x}\n", fastrand::u128(..), fastrand::u128(..))
}

/// The version and the nodes of `config get cluster`.
pub fn discover(client: &mut Client) -> (u64, Vec<SocketAddr>) {
    let head = client.ask("config get cluster\r\n");
    let length = head.strip_prefix("CONFIG cluster 0 ").expect(&head).parse().unwrap();
    let body = String::from_utf8(client.read_block(length)).unwrap();
    client.expect("END\r\n");
    let (version, nodes) = body.strip_suffix('\n').unwrap().split_once('\n').unwrap();
    let node = |text: &str| match text.split('|').collect::<Vec<_>>()[..] {
        [host, ip, port] if host == ip => {
            SocketAddr::new(ip.parse().unwrap(), port.parse().unwrap())
        }
        _ => panic!("{text:?} is no node"),
    };
    (version.parse().unwrap(), nodes.split(' ').map(node).collect())
}

/// Until each lists exactly these, under one version, which is returned.
#[track_caller]
pub fn wait_for_agreement(servers: &[&Server]) -> u64 {
    let mut addresses: Vec<_> = servers.iter().map(|server| server.address).collect();
    addresses.sort();
    let mut clients: Vec<_> = servers.iter().map(|server| server.connect()).collect();
    let mut version = 0;
    wait_until("all nodes agree on the list", || {
        let views: Vec<_> = clients.iter_mut().map(discover).collect();
        version = views[0].0;
        views.iter().all(|view| view.0 == version && view.1 == addresses)
    });
    version
}

#[track_caller]
pub fn cluster_stat(client: &mut Client, name: &str) -> u64 {
    client.stats("stats cluster")[name].parse().unwrap()
}

#[track_caller]
pub fn wait_for_miss(client: &mut Client, key: &str) {
    wait_until(&format!("{key} is flushed"), || client.get(key).is_none());
}

/// Stores `doomed` and `kept`.
pub fn stock(mut client: Client) -> Client {
    client.set("doomed", "old");
    client.set("kept", "old");
    client
}

/// Waits for `doomed` to go, and checks that it went by its own flush.
#[track_caller]
pub fn wait_for_exact_flush(client: &mut Client) {
    wait_for_miss(client, "doomed");
    assert_eq!(cluster_stat(client, "self_flushes"), 0);
    assert!(client.get("kept").is_some(), "the flush took too much");
}

pub fn log_in(server: &Server, tenant: &str) -> Client {
    let mut client = server.connect();
    let login = store_command("set", "auth", format!("{tenant} {tenant}-secret").as_bytes());
    client.check(login, "STORED\r\n");
    client
}

/// Returns once the process has stopped, and answers nothing more.
pub fn freeze(server: &mut Server) {
    server.process.signal(libc::SIGSTOP);
    let is_stopped = |task: std::io::Result<fs::DirEntry>| {
        let status = fs::read_to_string(task.unwrap().path().join("status"));
        status.is_ok_and(|status| status.contains("State:\tT") || status.contains("iou-"))
    };
    let tasks = format!("/proc/{}/task", server.process.pid());
    wait_until("the process is frozen", || fs::read_dir(&tasks).unwrap().all(is_stopped));
}

pub fn stop(mut server: Server) {
    server.process.signal(libc::SIGTERM);
    assert!(server.process.wait().success());
}
