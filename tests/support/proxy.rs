//! Starts corecache-proxy, and nodes that keep their ports while they are dead.

use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;

use socket2::Socket;
use tempfile::{TempDir, tempdir};

use super::client::Client;
use super::server::{Server, corecache, reserve_address};
use super::time::wait_until;

pub fn proxy_command(flags: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_corecache-proxy"));
    command.args(flags.split_whitespace());
    command
}

/// With two threads, on a free port, and with the settings of a file that can be changed.
pub struct Proxy {
    pub server: Server,
    pub directory: TempDir,
}

impl Proxy {
    pub fn start(settings: &str) -> Self {
        Self::start_in(tempdir().unwrap(), settings, "")
    }

    pub fn start_in(directory: TempDir, settings: &str, flags: &str) -> Self {
        let file = directory.path().join("proxy.toml");
        fs::write(&file, settings).unwrap();
        let mut command = proxy_command(&format!("-t 2 -p 0 {flags} --config"));
        Self { server: Server::spawn(command.arg(file)), directory }
    }

    pub fn file(&self) -> PathBuf {
        self.directory.path().join("proxy.toml")
    }

    pub fn connect(&self) -> Client {
        self.server.connect()
    }

    /// Returns the line that says how it went.
    pub fn reload(&mut self, settings: &str) -> String {
        fs::write(self.file(), settings).unwrap();
        self.server.process.signal(libc::SIGHUP);
        loop {
            let line = self.server.process.next_log_line().expect("the proxy has exited");
            if line.starts_with("reloaded") || line.contains("keeping the old settings") {
                return line.into();
            }
        }
    }

    pub fn figure(&self, name: &str) -> f64 {
        let stats = self.connect().stats("stats");
        stats.get(name).unwrap_or_else(|| panic!("no {name} in {stats:?}")).parse().unwrap()
    }

    /// Of a node of the pool `main`.
    pub fn figure_of(&self, node: &Node, name: &str) -> f64 {
        self.figure(&format!("member:main:{}:{name}", node.address))
    }
}

/// The pool `main`. Its timeout is long, unless `settings` have one.
pub fn pool<'a>(nodes: impl IntoIterator<Item = &'a Node>, settings: &str) -> String {
    let timeout = if settings.contains("timeout") { "" } else { "timeout = 30" };
    format!("[pools.main]\nnodes = {}\n{timeout}\n{settings}\n", list(nodes))
}

pub fn list<'a>(nodes: impl IntoIterator<Item = &'a Node>) -> String {
    format!("{:?}", Vec::from_iter(nodes.into_iter().map(|node| node.address.to_string())))
}

pub struct Node {
    pub address: SocketAddr,
    server: Option<Server>,
    flags: String,
    _reservation: Socket,
}

pub fn nodes<const N: usize>() -> [Node; N] {
    std::array::from_fn(|_| Node::start(""))
}

impl Node {
    pub fn start(flags: &str) -> Self {
        let (_reservation, address) = reserve_address();
        let flags = format!("-t 1 -m 256 --io epoll -l {address} {flags}");
        let mut node = Self { address, server: None, flags, _reservation };
        node.revive();
        node
    }

    pub fn revive(&mut self) {
        self.server = Some(Server::spawn(&mut corecache(&self.flags)));
    }

    pub fn kill(&mut self) {
        self.server = None;
    }

    pub fn freeze(&mut self) {
        let process = &mut self.server.as_mut().expect("it runs").process;
        process.signal(libc::SIGSTOP);
        let is_stopped = |task: std::io::Result<fs::DirEntry>| {
            fs::read_to_string(task.unwrap().path().join("status")).unwrap().contains("(stopped)")
        };
        let tasks = format!("/proc/{}/task", process.pid());
        wait_until("every thread has stopped", || fs::read_dir(&tasks).unwrap().all(is_stopped));
    }

    pub fn thaw(&mut self) {
        self.server.as_mut().expect("it runs").process.signal(libc::SIGCONT);
    }

    pub fn connect(&self) -> Client {
        Client::connect(self.address)
    }
}
