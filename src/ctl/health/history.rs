//! Samples that outlast a run.
//!
//! The file is JSON. Later releases must open it: add fields with defaults, and raise the version
//! only for a change that an older release would misread.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::path::Path;

use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;

use super::outliers::median;
use crate::ctl::error::Error;
use crate::ctl::input::read_up_to;
use crate::ctl::pool::SERVERS_MAX;
use crate::ctl::reading::{Reading, Sample};
use crate::curve::Curve;

const VERSION: u64 = 1;
const FILE_BYTES_MAX: u64 = 256 << 20;
const MINUTES_MAX: usize = 180;
const HOURS_MAX: usize = 30 * 24;
/// Under a minute, so that a run every minute is kept despite its jitter.
const MINUTE_MS_MIN: u64 = 50_000;
pub const HOUR_MS: u64 = 3_600_000;
const TREND_POINTS_MIN: usize = 10;

#[derive(Default, Serialize, Deserialize)]
pub struct History {
    corecache_ctl_history: u64,
    servers: BTreeMap<String, Past>,
}

/// Oldest first.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Past {
    pub minutes: Vec<Sample>,
    /// Unix milliseconds and used bytes, since the server's start.
    hours: Vec<(u64, u64)>,
    /// They outlast a restart.
    pub curves: Vec<Hour>,
}

/// The hours since 1970, the gets a second, the limit in bytes, and the curve at the hour's first reading.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Hour(pub u64, pub u64, pub u64, pub Curve);

impl History {
    /// A missing or empty file is an empty history.
    pub fn load(path: &Path) -> Result<Self, Error> {
        match File::open(path).and_then(|file| read_up_to(file, FILE_BYTES_MAX)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Self::default()),
            Ok(bytes) if bytes.is_empty() => Ok(Self::default()),
            read => read
                .and_then(|bytes| Self::parse(&bytes))
                .map_err(Error::cannot(format!("read {path:?}"))),
        }
    }

    fn parse(bytes: &[u8]) -> io::Result<Self> {
        #[derive(Deserialize)]
        struct Header {
            corecache_ctl_history: u64,
        }
        let damaged = |error: serde_json::Error| {
            let (line, column) = (error.line(), error.column());
            io::Error::other(format!("it is not a history (line {line}, column {column})"))
        };
        match serde_json::from_slice::<Header>(bytes).map_err(damaged)?.corecache_ctl_history {
            VERSION => serde_json::from_slice(bytes).map_err(damaged),
            other => Err(io::Error::other(format!(
                "it is of version {other}, and this release reads version {VERSION}"
            ))),
        }
    }

    /// Replaces the file in one step, so that a run beside this one never reads half of it.
    pub fn save(&mut self, path: &Path, now_unix_ms: u64) -> Result<(), Error> {
        self.corecache_ctl_history = VERSION;
        self.forget_departed_servers(now_unix_ms);
        let write = || {
            let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
            if path.exists() && !path.is_file() {
                return Err(io::Error::other("it is not a regular file"));
            }
            let mut file = NamedTempFile::new_in(path.parent().unwrap_or(&path))?;
            file.write_all(&serde_json::to_vec(self)?)?;
            file.as_file().sync_data()?;
            file.persist(&path).map(drop).map_err(|failure| failure.error)
        };
        write().map_err(Error::cannot(format!("write {path:?}")))
    }

    fn forget_departed_servers(&mut self, now_unix_ms: u64) {
        let last_seen = |past: &Past| past.minutes.last().map_or(0, |sample| sample.at_unix_ms);
        let oldest = now_unix_ms.saturating_sub(HOURS_MAX as u64 * HOUR_MS);
        let mut servers = Vec::from_iter(std::mem::take(&mut self.servers));
        servers.retain(|(_, past)| last_seen(past) >= oldest);
        servers.sort_by_key(|(_, past)| Reverse(last_seen(past)));
        self.servers.extend(servers.into_iter().take(SERVERS_MAX));
    }

    pub fn of(&self, server: &str) -> &Past {
        static NOTHING: Past = Past { minutes: Vec::new(), hours: Vec::new(), curves: Vec::new() };
        self.servers.get(server).unwrap_or(&NOTHING)
    }

    pub fn record(&mut self, server: &str, reading: &Reading) {
        let sample = reading.sample();
        let Past { minutes, hours, curves } = self.servers.entry(server.into()).or_default();
        let now = sample.at_unix_ms;
        // The clock may have been set back.
        minutes.retain(|earlier| earlier.at_unix_ms <= now);
        hours.retain(|&(at, _)| at <= now);
        curves.retain(|it| it.0 <= now / HOUR_MS && now / HOUR_MS - it.0 < HOURS_MAX as u64);
        let ratios = Vec::from_iter(reading.curve().iter().map(|it| it.hit_ratio)).try_into();
        if let (Ok(ratios), true) = (ratios, curves.last().is_none_or(|it| it.0 < now / HOUR_MS)) {
            let gets = sample.since_or_overall(minutes.last()).gets_per_sec.ceil() as u64;
            curves.push(Hour(now / HOUR_MS, gets, sample.limit_bytes, Curve(ratios)));
        }
        let has_restarted = minutes.last().is_some_and(|last| sample.has_restarted_since(last));
        if has_restarted {
            hours.clear();
        }
        if has_restarted || minutes.last().is_none_or(|it| now - it.at_unix_ms >= MINUTE_MS_MIN) {
            minutes.push(sample);
        }
        if hours.last().is_none_or(|&(at, _)| now - at >= HOUR_MS) {
            hours.push((now, sample.used_bytes));
        }
        minutes.drain(..minutes.len().saturating_sub(MINUTES_MAX));
        hours.drain(..hours.len().saturating_sub(HOURS_MAX));
    }
}

impl Past {
    /// The median slope between points half the record apart, which a flush or a spike barely moves.
    pub fn growth_bytes_per_day(&self) -> Option<f64> {
        let mut runs = self.minutes.chunk_by(|earlier, later| !later.has_restarted_since(earlier));
        let minutes: Vec<_> =
            runs.next_back()?.iter().map(|it| (it.at_unix_ms, it.used_bytes)).collect();
        let points = [&self.hours, &minutes].into_iter().find(|it| it.len() >= TREND_POINTS_MIN)?;
        let slope = |(from, to): (&(u64, u64), &(u64, u64))| {
            let days = to.0.saturating_sub(from.0).max(1) as f64 / (24 * HOUR_MS) as f64;
            (to.1 as f64 - from.1 as f64) / days
        };
        Some(median(points.iter().zip(&points[points.len() / 2..]).map(slope).collect()))
    }
}
