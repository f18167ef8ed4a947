//! Look-aside: a read fills the cache from the database, and a write deletes its key.

use std::io;
use std::path::Path;
use std::time::Duration;

use tokio::sync::RwLock;

use super::args::Scenario;
use super::database::{Database, Verdict};
use super::nodes::Nodes;
use super::stock::Stock;
use crate::bench::error::Error;
use crate::bench::load::Control;
use crate::bench::load::connect::Link;
use crate::client::{self, Client, Lifetime, Policy, Raw};

pub const LEASE: Duration = Duration::from_secs(1);
const FAILURES_TO_OPEN: u32 = 3;
const WARMING_TIMEOUT: Duration = Duration::from_secs(10);
const MISSED_BYTES_MAX: usize = 16 << 20;
const ROW_LOCKS: usize = 4096;

pub struct Application {
    cache: Cache,
    database: Database,
}

enum Cache {
    Own(Client, Policy),
    /// It has no leases. The locks keep a late fill from undoing a write, so that any stale read is
    /// the cache's doing.
    Stock(Box<Stock>, Vec<RwLock<()>>),
}

pub struct Read {
    pub has_loaded: bool,
    pub verdict: Verdict,
}

impl Application {
    /// Stores every row on all of its owners.
    pub async fn start(
        nodes: &Nodes<'_>,
        scenario: Scenario,
        python: Option<&Path>,
    ) -> Result<Self, Error> {
        let failed = |error| Error::system("fill the cache")(io::Error::other(error));
        let database = Database::new(scenario.keys, scenario.database_latency);
        let rows = (0..scenario.keys).map(|row| (key(row), database.value(row, 0)));
        let filler =
            Client::builder(nodes.pool()).replicas(nodes.setup.replicas()).timeout(WARMING_TIMEOUT);
        filler
            .build()
            .await
            .map_err(failed)?
            .warm(rows, Lifetime::FOREVER)
            .await
            .map_err(failed)?;
        let cache = match python.filter(|_| nodes.setup.has_proxy()) {
            Some(python) => {
                let stock = Stock::start(python, nodes, scenario)?;
                stock
                    .call("get", &key(0), b"")
                    .await
                    .map_err(Error::system("use the Python client"))?;
                Cache::Stock(stock.into(), (0..ROW_LOCKS).map(|_| ().into()).collect())
            }
            None => {
                let policy = Policy::new(Lifetime::FOREVER).lease(LEASE);
                Cache::Own(own_client(nodes, scenario).await.map_err(failed)?, policy)
            }
        };
        Ok(Self { cache, database })
    }

    pub async fn read(&self, row: u32) -> io::Result<Read> {
        let (least, mut has_loaded) = (self.database.finished_version(row), false);
        let value = match &self.cache {
            Cache::Own(cache, policy) => {
                let load = async {
                    has_loaded = true;
                    Ok::<_, client::Error>(self.database.load(row).await)
                };
                cache.get_or_compute(key(row), policy, load).await.map_err(io::Error::other)?
            }
            Cache::Stock(cache, locks) => match cache.call("get", &key(row), b"").await? {
                Some(bytes) => Raw { bytes, flags: 0 },
                None => {
                    has_loaded = true;
                    let value = self.database.load(row).await;
                    let _filling = locks[row as usize % ROW_LOCKS].read().await;
                    if self.database.is_current(row, &value) {
                        cache.call("set", &key(row), &value.bytes).await?;
                    }
                    value
                }
            },
        };
        Ok(Read { has_loaded, verdict: self.database.judge(row, &value, least) })
    }

    pub async fn write(&self, row: u32) {
        let version = self.database.write(row).await;
        // The write stands if the delete fails. What that costs shows as stale reads.
        match &self.cache {
            Cache::Own(cache, _) => drop(cache.delete(key(row)).await),
            Cache::Stock(cache, locks) => {
                drop(locks[row as usize % ROW_LOCKS].write().await);
                drop(cache.call("delete", &key(row), b"").await);
            }
        }
        self.database.finish_write(row, version);
    }

    /// The calls that have timed out, and those that went to the gutter.
    pub fn counts(&self) -> io::Result<[u64; 2]> {
        match &self.cache {
            Cache::Own(cache, _) => {
                let stats = cache.stats();
                let in_gutter = stats.iter().filter(|it| it.is_gutter).map(|it| it.requests);
                Ok([stats.iter().map(|node| node.timeouts).sum(), in_gutter.sum()])
            }
            Cache::Stock(cache, _) => {
                let socket = std::net::TcpStream::connect(cache.proxy_address)?;
                socket.set_read_timeout(Some(WARMING_TIMEOUT))?;
                let stats = Control::new(Link { socket, session: None }).stats("stats")?;
                let timeouts = stats.iter().filter(|(name, _)| name.ends_with(":timeouts"));
                Ok([timeouts.filter_map(|(_, count)| count.parse::<u64>().ok()).sum(), 0])
            }
        }
    }
}

async fn own_client(nodes: &Nodes<'_>, scenario: Scenario) -> Result<Client, client::Error> {
    let builder = Client::builder(nodes.pool()).replicas(nodes.setup.replicas());
    let mut builder =
        builder.timeout(scenario.timeout).breaker(FAILURES_TO_OPEN, scenario.probe_interval);
    if let Some(gutter) = nodes.gutter() {
        builder = builder.gutter([gutter], scenario.gutter_ttl);
    }
    if !scenario.no_repair {
        builder = builder.repair_missed_writes(MISSED_BYTES_MAX);
    }
    builder.build().await
}

fn key(row: u32) -> String {
    format!("row:{row}")
}
