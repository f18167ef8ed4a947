//! Servers, and clients that do not time out by accident.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use corecache::client::{Builder, Client, FailedWrite, Node, Placement};

use crate::relay::{Mode, Relay};
use crate::support::server::{Server, corecache};
use crate::support::time::PATIENCE;

pub const HOUR: Duration = Duration::from_secs(3600);

pub fn server(flags: &str) -> Server {
    let threads = if flags.contains("-t ") { "" } else { "-t 1" };
    Server::spawn(&mut corecache(&format!("{threads} {flags}")))
}

pub fn builder(nodes: impl IntoIterator<Item: Into<Node>>) -> Builder {
    Client::builder(nodes).timeout(PATIENCE)
}

pub async fn client(address: SocketAddr) -> Client {
    builder([address]).build().await.unwrap()
}

/// A server that the client under test reaches through a relay.
pub struct Host {
    pub server: Server,
    pub relay: Relay,
    /// Bypasses the relay.
    pub direct: Client,
}

impl Host {
    pub async fn start() -> Self {
        let server = server("");
        Self {
            relay: Relay::start(server.address).await,
            direct: client(server.address).await,
            server,
        }
    }

    pub fn node(&self) -> Node {
        self.relay.address.into()
    }

    pub async fn holds(&self, key: &str) -> Option<u64> {
        self.direct.get(key).await.unwrap()
    }

    /// Returns once `cache` has seen it, so that its next call fails before it is sent.
    pub async fn cut(&self, cache: &Client) {
        self.relay.set(Mode::Cut);
        let address = self.relay.address.to_string();
        eventually("the breaker opens", async || {
            cache.get_many::<u64>((0..64).map(|number| format!("probe{number}"))).await;
            cache.stats().iter().any(|node| node.address == address && !node.is_available)
        })
        .await;
    }
}

/// Every key goes to the first nodes of the list.
pub struct InOrder(usize);

pub fn in_order(nodes: &[Node]) -> InOrder {
    InOrder(nodes.len())
}

impl Placement for InOrder {
    fn owners(&self, _: &[u8], count: usize) -> Vec<usize> {
        (0..count.min(self.0)).collect()
    }
}

#[derive(Clone, Default)]
pub struct Failures(Arc<Mutex<Vec<FailedWrite>>>);

impl Failures {
    pub fn callback(&self) -> impl Fn(FailedWrite) + use<> {
        let list = self.0.clone();
        move |failed| list.lock().unwrap().push(failed)
    }

    pub fn take(&self) -> Vec<FailedWrite> {
        std::mem::take(&mut self.0.lock().unwrap())
    }
}

pub async fn eventually(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition().await {
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

/// Seconds left, by the server.
pub fn ttl_of(server: &Server, key: &str) -> i64 {
    let line = server.connect().ask(format!("me {key}\r\n"));
    line.split(' ').find_map(|field| field.strip_prefix("exp=")).expect(&line).parse().unwrap()
}

pub fn numbered(count: u64) -> impl Iterator<Item = (String, u64)> + Clone {
    (0..count).map(|number| (format!("key{number}"), number))
}

/// How many of the [`numbered`] keys hit. Each hit must have the right value.
pub async fn hits(cache: &Client, count: u64) -> u64 {
    let results = cache.get_many::<u64>(numbered(count).map(|(key, _)| key)).await;
    let found = results.into_iter().zip(0..).filter_map(|(it, number)| Some((it.ok()??, number)));
    found.inspect(|(value, number)| assert_eq!(value, number)).count() as u64
}
