//! A server with `--metrics`, and an HTTP client for it.

use std::collections::HashMap;
use std::net::SocketAddr;

use crate::support::client::Client;
use crate::support::server::{Server, corecache};
use crate::support::time::wait_until;

pub struct Site {
    pub server: Server,
    pub address: SocketAddr,
}

pub struct Reply {
    pub status: u16,
    pub head: String,
    pub body: String,
}

/// Samples by name and labels, as they are written.
pub type Scrape = HashMap<String, f64>;

impl Site {
    pub fn start(flags: &str) -> Self {
        let server = Server::spawn(&mut corecache(&format!("-t 4 --metrics 127.0.0.1:0 {flags}")));
        let logged = server.process.log().iter().find_map(|line| line.split_once(" at http://"));
        let address = logged.expect("the address is logged").1.trim_end_matches('/');
        Self { address: address.parse().unwrap(), server }
    }

    pub fn send(&self, request: impl AsRef<[u8]>) -> Reply {
        exchange(self.address, request)
    }

    /// Asks again while a core seems stuck, as one may on a loaded machine.
    pub fn insist(&self, request: &str) -> Reply {
        let mut reply = None;
        wait_until("every core answers", || {
            let reply = reply.insert(self.send(request));
            reply.status != 503 && !reply.body.contains("memcached_up 0")
        });
        reply.unwrap()
    }

    pub fn get(&self, path: &str) -> Reply {
        self.insist(&get(path))
    }

    pub fn scrape(&self) -> Scrape {
        self.get("/metrics").samples()
    }

    /// Reads `key` until `stats hotkeys` ranks it.
    pub fn heat(&self, key: &str) {
        let mut client = self.server.connect();
        client.set(key, "v");
        wait_until("the key is hot", || {
            client.check(format!("mg {key}\r\n").repeat(500), "HD\r\n".repeat(500));
            client.stats("stats hotkeys").contains_key("requests:1:key")
        });
    }
}

pub fn get(path: &str) -> String {
    format!("GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n")
}

pub fn exchange(address: SocketAddr, request: impl AsRef<[u8]>) -> Reply {
    let mut client = Client::connect(address);
    client.send(request);
    Reply::read(&mut client)
}

impl Reply {
    pub fn read(client: &mut Client) -> Self {
        let text = String::from_utf8(client.read_until_closed()).unwrap();
        let (head, body) = text.split_once("\r\n\r\n").expect("a response");
        let status = head.strip_prefix("HTTP/1.1 ").expect("a status line")[..3].parse().unwrap();
        Self { status, head: head.into(), body: body.into() }
    }

    pub fn header(&self, name: &str) -> &str {
        let value = self.head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "));
        value.unwrap_or_else(|| panic!("no {name} in {}", self.head))
    }

    pub fn samples(&self) -> Scrape {
        let mut samples = Scrape::new();
        for line in self.body.lines().filter(|line| !line.starts_with('#')) {
            let (series, value) = line.rsplit_once(' ').unwrap();
            assert_eq!(samples.insert(series.into(), value.parse().unwrap()), None, "{line}");
        }
        samples
    }
}
