//! Look-aside: a read fills the cache from the database, and a write deletes its key.

use std::time::Duration;

use super::args::Scenario;
use super::database::{Database, Verdict};
use super::nodes::Nodes;
use super::repairs::Repairs;
use crate::client::{Client, Error, Lifetime, Policy};

pub const LEASE: Duration = Duration::from_secs(1);
const FAILURES_TO_OPEN: u32 = 3;
const WARMING_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Application {
    pub cache: Client,
    database: Database,
    policy: Policy,
}

pub struct Read {
    pub has_loaded: bool,
    pub verdict: Verdict,
}

impl Application {
    /// Stores every row on all of its owners.
    pub async fn start(nodes: &Nodes<'_>, scenario: Scenario) -> Result<Self, Error> {
        let database = Database::new(scenario.keys, scenario.database_latency);
        let pool = || Client::builder(nodes.pool()).replicas(nodes.setup.replicas());
        let rows = (0..scenario.keys).map(|row| (key(row), database.value(row, 0)));
        pool().timeout(WARMING_TIMEOUT).build().await?.warm(rows, Lifetime::FOREVER).await?;

        let mut builder =
            pool().timeout(scenario.timeout).breaker(FAILURES_TO_OPEN, scenario.probe_interval);
        if let Some(gutter) = nodes.gutter() {
            builder = builder.gutter([gutter], scenario.gutter_ttl);
        }
        let repairs = (!scenario.no_repair).then(Repairs::default);
        if let Some(repairs) = repairs.clone() {
            builder = builder.on_failed_write(move |failed| repairs.note(failed));
        }
        let cache = builder.build().await?;
        if let Some(repairs) = repairs {
            tokio::spawn(repairs.keep_up(cache.clone()));
        }
        Ok(Self { cache, database, policy: Policy::new(Lifetime::FOREVER).lease(LEASE) })
    }

    pub async fn read(&self, row: u32) -> Result<Read, Error> {
        let (least, mut has_loaded) = (self.database.finished_version(row), false);
        let load = async {
            has_loaded = true;
            Ok::<_, Error>(self.database.load(row).await)
        };
        let value = self.cache.get_or_compute(key(row), &self.policy, load).await?;
        Ok(Read { has_loaded, verdict: self.database.judge(row, &value, least) })
    }

    pub async fn write(&self, row: u32) {
        let version = self.database.write(row).await;
        // The write stands if this fails. What that costs shows as stale reads.
        let _ = self.cache.delete(key(row)).await;
        self.database.finish_write(row, version);
    }
}

fn key(row: u32) -> String {
    format!("row:{row}")
}
