//! A server with its flash file, and the clients that fill it and read it back.

use std::thread;
use std::time::{Duration, Instant};

use super::file::FlashFile;
use super::values::Stamped;
use crate::bench::error::Error;
use crate::bench::load::connect::Link;
use crate::bench::load::{Control, Plan};
use crate::bench::numbered::{find_missing, keys};
use crate::bench::replay::Client;
use crate::bench::server::Server;
use crate::bench::workload::{Popularity, ValueSizes, Workload};

pub const KEY_BYTES: u8 = 20;
const BURST_BYTES: u32 = 64_000;
/// Making up for a longer stall would be a flood, which is not the pace asked for.
const MAX_CATCH_UP: Duration = Duration::from_millis(50);
const QUIET_PERIODS_LIMIT: u32 = 8;

/// Keys numbered from 0, with values of one size.
#[derive(Clone, Copy)]
pub struct Items {
    pub count: u32,
    pub value_bytes: u32,
}

impl Items {
    /// Uniform gets of them.
    pub fn workload(self) -> Workload {
        Workload {
            keys: self.count,
            key_size: KEY_BYTES,
            distribution: Popularity::Uniform,
            value_size: ValueSizes::fixed(self.value_bytes),
            set_share: 0.0,
            multiget: 1,
        }
    }
}

pub struct Subject {
    // Ahead of `file`, so that the server has ended when its file is removed.
    pub server: Server,
    pub file: FlashFile,
    pub client: Client,
    /// Gets of the items, on one connection.
    pub plan: Plan,
    items: Items,
    control: Control,
    /// How long the server must have flushed nothing to count as done.
    quiet_period: Duration,
}

impl Subject {
    pub fn connect(
        server: Server,
        file: FlashFile,
        items: Items,
        quiet_period: Duration,
    ) -> Result<Self, Error> {
        let plan = Plan::plain(server.address.to_string(), items.workload());
        let link = Link::first(&plan).map_err(Error::system(format!("reach {}", server.name)))?;
        let values = Stamped::new(KEY_BYTES, items.value_bytes);
        let client = Client::connect(&plan.server, plan.timeout)?.with_values(values);
        Ok(Self { server, file, client, plan, items, control: Control::new(link), quiet_period })
    }

    /// Names the server in an error of `work`, or tells of its death if that was the cause.
    pub fn run<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T, Error>) -> Result<T, Error> {
        work(self).map_err(|error| self.server.blame(error))
    }

    /// Writes these items at a steady pace and lets the server flush. Returns the MB/s reached.
    pub fn write(
        &mut self,
        numbers: impl IntoIterator<Item = u32>,
        mb_per_s: u32,
    ) -> Result<f64, Error> {
        let (key, value_bytes) = (keys(KEY_BYTES), self.items.value_bytes);
        let per_burst = BURST_BYTES.div_ceil(value_bytes);
        let interval = Duration::from_micros((per_burst * value_bytes).into()) / mb_per_s;
        let start = Instant::now();
        let (mut due, mut written) = (start, 0u32);
        for number in numbers {
            self.client.store("set", &key(number), value_bytes, 0)?;
            written += 1;
            if written.is_multiple_of(per_burst) {
                self.client.settle()?;
                let now = Instant::now();
                due = (due + interval).max(now - MAX_CATCH_UP);
                thread::sleep(due.saturating_duration_since(now));
            }
        }
        self.client.settle()?;
        let megabytes = f64::from(written) * f64::from(value_bytes) / 1e6;
        let reached = megabytes / start.elapsed().as_secs_f64();
        self.await_flush().map(|()| reached)
    }

    fn await_flush(&mut self) -> Result<(), Error> {
        for _ in 0..QUIET_PERIODS_LIMIT {
            let before = self.stat("extstore_objects_written")?;
            thread::sleep(self.quiet_period);
            let after = self.stat("extstore_objects_written")?;
            if after == before || after.is_nan() {
                break;
            }
        }
        Ok(())
    }

    /// Reads all items back, and returns the numbers of those not found.
    pub fn missing(&mut self) -> Result<Vec<u32>, Error> {
        let Items { count, value_bytes } = self.items;
        find_missing(&mut self.client, 0..count, keys(KEY_BYTES), value_bytes)
    }

    /// NaN if the server has no such statistic, which a table shows as a dash.
    pub fn stat(&mut self, name: &str) -> Result<f64, Error> {
        let stats = self.control.stats("stats").map_err(Error::system("read stats"))?;
        Ok(stats.get(name).and_then(|value| value.parse().ok()).unwrap_or(f64::NAN))
    }
}
