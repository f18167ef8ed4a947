//! Opens a node's connections, on the ports of its shards where it has them.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Mutex, PoisonError};

use xxhash_rust::xxh3::xxh3_64;

use crate::client::error::Error;
use crate::client::wire::{Address, Connection, Endpoint, in_time, stat};

const SHARDS_MAX: usize = 1024;

pub struct Dialer {
    pub endpoint: Endpoint,
    pub connections_opened: AtomicU64,
    lanes_min: usize,
    uses_shard_ports: bool,
    /// 1 until the server offers ports.
    shards: AtomicUsize,
    /// The server process whose ports lead elsewhere or nowhere, as behind NAT.
    unreachable_instance: Mutex<String>,
}

struct Offer {
    instance: String,
    ports: Vec<u16>,
}

impl Dialer {
    pub fn new(endpoint: Endpoint, lanes_min: usize, uses_shard_ports: bool) -> Self {
        Self {
            endpoint,
            connections_opened: 0.into(),
            lanes_min,
            uses_shard_ports,
            shards: 1.into(),
            unreachable_instance: Mutex::default(),
        }
    }

    /// Lane i leads to shard i modulo their number. Any lane serves any key, only more slowly.
    #[inline]
    pub fn lane_of(&self, key: &[u8]) -> usize {
        let shards = self.shards.load(Relaxed);
        if shards == 1 && self.lanes_min == 1 {
            return 0;
        }
        let hash = xxh3_64(key);
        let shard = ((u128::from(hash) * shards as u128) >> 64) as usize;
        shard + shards * (hash as usize % self.lanes_min.div_ceil(shards))
    }

    pub async fn open(&self, lane: usize) -> Result<Connection, Error> {
        let mut connection = Connection::open(&self.endpoint).await?;
        let offer = in_time(self.endpoint.timeout, async {
            // Without the meta protocol, a server would run each value as commands.
            if connection.ask(b"mn\r\n").await? != b"MN" {
                return Err(Error::refused("the server lacks the meta protocol of memcached 1.6"));
            }
            if self.uses_shard_ports { Offer::read(&mut connection).await } else { Ok(None) }
        });
        let offer = offer.await?.filter(|offer| offer.instance != *self.unreachable());
        self.connections_opened.fetch_add(1, Relaxed);
        if let Some(offer) = offer {
            if let Some(direct) = self.open_shard(&offer, lane).await {
                self.shards.store(offer.ports.len(), Relaxed);
                return Ok(direct);
            }
            log::info!("{}: its shard ports are out of reach", self.endpoint.address);
            *self.unreachable() = offer.instance;
        }
        self.shards.store(1, Relaxed);
        Ok(connection)
    }

    async fn open_shard(&self, offer: &Offer, lane: usize) -> Option<Connection> {
        let mut endpoint = self.endpoint.clone();
        let Address::Tcp { port, .. } = &mut endpoint.address else { return None };
        *port = offer.ports[lane % offer.ports.len()];
        // Half, so that the first request still succeeds if a firewall drops the attempt.
        let attempt = in_time(endpoint.timeout / 2, async {
            let mut connection = Connection::open(&endpoint).await?;
            let found = Offer::read(&mut connection).await?;
            Ok(found.is_some_and(|it| it.instance == offer.instance).then_some(connection))
        });
        attempt.await.ok().flatten()
    }

    fn unreachable(&self) -> std::sync::MutexGuard<'_, String> {
        self.unreachable_instance.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Offer {
    async fn read(connection: &mut Connection) -> Result<Option<Self>, Error> {
        Ok(Self::parse(&connection.stats_if_offered("shards").await?))
    }

    fn parse(page: &[(String, String)]) -> Option<Self> {
        stat(page, "shard_hash").filter(|&hash| hash == "xxh3_64")?;
        let shards =
            stat(page, "shards")?.parse().ok().filter(|it| (2..=SHARDS_MAX).contains(it))?;
        let port = |shard| stat(page, &format!("{shard}:port"))?.parse().ok();
        let ports = (0..shards).map(port).collect::<Option<_>>()?;
        Some(Self { instance: stat(page, "instance")?.into(), ports })
    }
}
