//! A database file, and a cache node that can go away and come back with its old items.

use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

use corecache::client::{Builder, Client, blocking};
use corecache::{Config, Server};
use rusqlite::Connection;
use tempfile::TempDir;

/// The bound on every wait. Only a failing test reaches it.
pub const PATIENCE: Duration = Duration::from_secs(30);

pub struct Site {
    server: Option<Server>,
    directory: TempDir,
}

impl Site {
    pub fn new() -> Self {
        let mut site = Self { server: None, directory: tempfile::tempdir().unwrap() };
        site.start_cache();
        site
    }

    /// On a Unix socket, since another test could take a port while the node is away.
    pub fn start_cache(&mut self) {
        let (socket, items) = (self.path("socket"), self.path("items"));
        let flags = ["-t", "1", "-s", socket.to_str().unwrap(), "-e", items.to_str().unwrap()];
        self.server = Some(Server::start(Config::from_args(flags).unwrap()).unwrap());
    }

    pub fn stop_cache(&mut self) {
        self.server = None;
    }

    pub fn builder(&self) -> Builder {
        let socket = self.path("socket");
        Client::builder(socket.to_str()).timeout(PATIENCE).breaker(3, Duration::from_millis(5))
    }

    /// A client that goes behind the back of the example.
    pub fn cache(&self) -> blocking::Client {
        self.builder().build_blocking().unwrap()
    }

    pub fn database_path(&self) -> PathBuf {
        self.path("database")
    }

    pub fn database(&self) -> Connection {
        let database = Connection::open(self.database_path()).unwrap();
        database.busy_timeout(PATIENCE).unwrap();
        database.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = OFF").unwrap();
        database
    }

    fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        thread::sleep(Duration::from_millis(2));
    }
}
