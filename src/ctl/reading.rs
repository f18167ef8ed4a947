//! What a server says of itself at one moment, and the rates between two such moments.

use std::time::{SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use super::error::Error;
use super::page::Page;
use super::pool::{Pool, side_by_side};
use super::session::Session;
use crate::client::wire::Endpoint;
use crate::curve;

pub const WRITES: [&str; 8] = [
    "cmd_set",
    "cmd_touch",
    "delete_hits",
    "delete_misses",
    "incr_hits",
    "incr_misses",
    "decr_hits",
    "decr_misses",
];

/// Pages that a server lacks, or that were not asked for, are empty.
#[derive(Clone, Default)]
pub struct Reading {
    pub at_unix_ms: u64,
    pub general: Page,
    pub latency: Page,
    pub mrc: Page,
    pub hotkeys: Page,
    pub shards: Page,
}

/// The hit ratio to expect with `factor` times the memory.
#[derive(Clone, Copy, Serialize)]
pub struct CurvePoint {
    pub factor: f64,
    pub bytes: u64,
    pub hit_ratio: f64,
}

impl Reading {
    pub fn sample(&self) -> Sample {
        let count = |name| self.general.count(name).unwrap_or(0);
        Sample {
            at_unix_ms: self.at_unix_ms,
            uptime_secs: count("uptime"),
            hits: count("get_hits"),
            misses: count("get_misses"),
            writes: WRITES.map(count).into_iter().fold(0, u64::saturating_add),
            evictions: count("evictions"),
            rejected_connections: count("rejected_connections"),
            timed_gets: self.latency.count("get:count").unwrap_or(0),
            timed_gets_us: self.latency.count("get:sum_us").unwrap_or(0),
            items: count("curr_items"),
            used_bytes: self.general.used_bytes(),
            limit_bytes: count("limit_maxbytes"),
            connections: count("curr_connections"),
            connections_max: count("max_connections"),
        }
    }

    /// Empty until the server has enough samples.
    pub fn curve(&self) -> Vec<CurvePoint> {
        let point = |factor| {
            let bytes = self.mrc.count(&format!("{factor}:bytes"))?;
            let hit_ratio = self.mrc.ratio(&format!("{factor}:hit_ratio"))?;
            Some(CurvePoint { factor, bytes, hit_ratio })
        };
        curve::SCALES.into_iter().map(point).collect::<Option<_>>().unwrap_or_default()
    }
}

/// Counters, then gauges. History files hold these, so the names must stay.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Sample {
    pub at_unix_ms: u64,
    pub uptime_secs: u64,
    pub hits: u64,
    pub misses: u64,
    pub writes: u64,
    pub evictions: u64,
    pub rejected_connections: u64,
    pub timed_gets: u64,
    pub timed_gets_us: u64,
    pub items: u64,
    pub used_bytes: u64,
    pub limit_bytes: u64,
    pub connections: u64,
    pub connections_max: u64,
}

impl Sample {
    pub fn has_restarted_since(&self, earlier: &Self) -> bool {
        // The slack is for the two clocks' rounding and drift.
        let gap_secs = self.at_unix_ms.saturating_sub(earlier.at_unix_ms) / 1000;
        self.uptime_secs < earlier.uptime_secs || self.uptime_secs.saturating_add(5) < gap_secs
    }

    /// `None` across a restart, a `stats reset` or a step back of the clock.
    pub fn since(&self, earlier: &Self) -> Option<Activity> {
        let millis = self.at_unix_ms.checked_sub(earlier.at_unix_ms).filter(|&ms| ms > 0)?;
        self.over(millis as f64 / 1000.0, earlier).filter(|_| !self.has_restarted_since(earlier))
    }

    pub fn since_or_overall(&self, earlier: Option<&Self>) -> Activity {
        let overall = || self.over(self.uptime_secs.max(1) as f64, &Self::default());
        earlier.and_then(|earlier| self.since(earlier)).or_else(overall).unwrap_or_default()
    }

    fn over(&self, secs: f64, earlier: &Self) -> Option<Activity> {
        let rise = |counter: fn(&Self) -> u64| {
            counter(self).checked_sub(counter(earlier)).map(|rise| rise as f64)
        };
        let (hits, timed_gets) = (rise(|it| it.hits)?, rise(|it| it.timed_gets)?);
        let gets = hits + rise(|it| it.misses)?;
        Some(Activity {
            secs,
            requests_per_sec: (gets + rise(|it| it.writes)?) / secs,
            gets_per_sec: gets / secs,
            hit_ratio: share(hits, gets),
            evictions_per_sec: rise(|it| it.evictions)? / secs,
            rejected_connections_per_sec: rise(|it| it.rejected_connections)? / secs,
            get_mean_us: share(rise(|it| it.timed_gets_us)?, timed_gets),
            items: self.items,
            used_bytes: self.used_bytes,
            limit_bytes: self.limit_bytes,
            connections: self.connections,
            connections_max: self.connections_max,
        })
    }
}

/// Rates over `secs`, and the gauges at their end.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Activity {
    pub secs: f64,
    pub requests_per_sec: f64,
    pub gets_per_sec: f64,
    pub hit_ratio: Option<f64>,
    pub evictions_per_sec: f64,
    pub rejected_connections_per_sec: f64,
    pub get_mean_us: Option<f64>,
    pub items: u64,
    pub used_bytes: u64,
    pub limit_bytes: u64,
    pub connections: u64,
    pub connections_max: u64,
}

impl Activity {
    pub fn of_pool(servers: &[Self]) -> Self {
        let rate = |of: fn(&Self) -> f64| servers.iter().map(of).fold(0.0, |sum, it| sum + it);
        let gauge = |of: fn(&Self) -> u64| servers.iter().map(of).fold(0, u64::saturating_add);
        let mean_per_get = |of: fn(&Self) -> Option<f64>| {
            let known = servers.iter().filter_map(|it| Some((of(it)?, it.gets_per_sec)));
            let weighted = known.clone().map(|(figure, gets)| figure * gets).sum();
            share(weighted, known.map(|(_, gets)| gets).sum())
        };
        Self {
            secs: servers.iter().map(|it| it.secs).fold(0.0, f64::max),
            requests_per_sec: rate(|it| it.requests_per_sec),
            gets_per_sec: rate(|it| it.gets_per_sec),
            hit_ratio: mean_per_get(|it| it.hit_ratio),
            evictions_per_sec: rate(|it| it.evictions_per_sec),
            rejected_connections_per_sec: rate(|it| it.rejected_connections_per_sec),
            get_mean_us: mean_per_get(|it| it.get_mean_us),
            items: gauge(|it| it.items),
            used_bytes: gauge(|it| it.used_bytes),
            limit_bytes: gauge(|it| it.limit_bytes),
            connections: gauge(|it| it.connections),
            connections_max: gauge(|it| it.connections_max),
        }
    }

    pub fn memory_share(&self) -> Option<f64> {
        share(self.used_bytes as f64, self.limit_bytes as f64)
    }
}

pub fn share(part: f64, whole: f64) -> Option<f64> {
    (whole > 0.0).then(|| part / whole)
}

/// Takes readings over connections that it keeps.
pub struct Monitor {
    servers: Vec<(Endpoint, Option<Session>)>,
    with_details: bool,
}

impl Monitor {
    /// The details are hot keys and shards.
    pub fn new(pool: &Pool, with_details: bool) -> Self {
        Self { servers: pool.endpoints.iter().map(|it| (it.clone(), None)).collect(), with_details }
    }

    pub fn read(&mut self) -> Vec<Result<Reading, Error>> {
        let with_details = self.with_details;
        side_by_side(&mut self.servers, |(endpoint, kept)| {
            let read = |mut server| Ok((take_reading(&mut server, with_details)?, server));
            // A kept connection may have been closed as idle, which is no fault of the server.
            let (reading, server) = match kept.take().map(read) {
                Some(Ok(success)) => success,
                _ => Session::open(endpoint).and_then(read)?,
            };
            *kept = Some(server);
            Ok(reading)
        })
    }
}

fn take_reading(server: &mut Session, with_details: bool) -> Result<Reading, Error> {
    let general = server.stats(&[])?;
    let mut reading = Reading { at_unix_ms: unix_now_ms(), general, ..Reading::default() };
    if reading.general.text("corecache_version").is_some() {
        reading.latency = server.stats_if_offered("latency")?;
        reading.mrc = server.stats_if_offered("mrc")?;
        if with_details {
            reading.hotkeys = server.stats_if_offered("hotkeys")?;
            reading.shards = server.stats_if_offered("shards")?;
        }
    }
    Ok(reading)
}

pub fn unix_now_ms() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
}

pub fn unix_now() -> u64 {
    unix_now_ms() / 1000
}
