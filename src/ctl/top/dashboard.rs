//! The figures that `top` shows, worked out from successive readings.

use std::collections::VecDeque;

use serde::Serialize;
use serde_json::{Value, json};

use crate::client::wire::WANTS_LOGIN;
use crate::ctl::error::Error;
use crate::ctl::output::escaped;
use crate::ctl::page::Page;
use crate::ctl::reading::{Activity, CurvePoint, Reading};
use crate::protocol::listing::percent_decoded;

/// More than a terminal has columns.
const TRAIL_MAX: usize = 512;
pub(super) const HOT_KEYS_MAX: usize = 10;

pub struct Dashboard {
    pub(super) servers: Vec<Server>,
    pub(super) selected: usize,
}

pub(super) struct Server {
    pub name: String,
    pub figures: Result<Figures, Fault>,
    /// Requests a second, the latest first.
    pub trail: VecDeque<u64>,
    previous: Option<Reading>,
}

/// Why a server has no figures.
#[derive(Clone)]
pub struct Fault {
    /// One word, for the table.
    pub(super) state: &'static str,
    pub(super) message: String,
}

impl From<&str> for Fault {
    fn from(message: &str) -> Self {
        Self { state: "down", message: message.into() }
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        let state = match &error {
            Error::Unreachable(_) => "down",
            Error::Refused(message) if message == WANTS_LOGIN => "login",
            Error::Refused(_) | Error::Local(_) => "refused",
        };
        Self { state, message: error.to_string() }
    }
}

#[derive(Serialize)]
pub(super) struct Figures {
    #[serde(flatten)]
    pub activity: Activity,
    /// The upper bound of the bucket that holds it.
    pub get_p99_us: Option<u64>,
    pub hot_by_requests: Vec<HotKey>,
    pub hot_by_bytes: Vec<HotKey>,
    /// The keys that each shard ran.
    pub shard_loads: Vec<u64>,
    pub curve: Vec<CurvePoint>,
}

#[derive(Serialize)]
pub(super) struct HotKey {
    /// Escaped.
    pub key: String,
    pub count: u64,
}

impl Dashboard {
    pub fn new(names: Vec<String>) -> Self {
        let mut dashboard = Self { servers: Vec::new(), selected: 0 };
        dashboard.set_servers(names);
        dashboard
    }

    /// Those that stay keep their past.
    pub(super) fn set_servers(&mut self, names: Vec<String>) {
        let mut known = std::mem::take(&mut self.servers);
        let server = |name| match known.iter().position(|server| server.name == name) {
            Some(position) => known.remove(position),
            None => {
                let fault = Fault { state: "", message: "connecting".into() };
                Server { name, figures: Err(fault), trail: [].into(), previous: None }
            }
        };
        self.servers = names.into_iter().map(server).collect();
        self.select(0);
    }

    /// Takes a reading, or the reason for having none, for each server.
    pub fn update(&mut self, round: Vec<Result<Reading, Fault>>) {
        for (server, reading) in self.servers.iter_mut().zip(round) {
            let previous = server.previous.take();
            server.figures = reading
                .map(|reading| Figures::new(server.previous.insert(reading), previous.as_ref()));
            let rate = server.figures.as_ref().map_or(0.0, |it| it.activity.requests_per_sec);
            server.trail.push_front(rate as u64);
            server.trail.truncate(TRAIL_MAX);
        }
    }

    pub fn select(&mut self, step: isize) {
        let last = self.servers.len().saturating_sub(1);
        self.selected = self.selected.saturating_add_signed(step).min(last);
    }

    /// One for each server that is up.
    pub(super) fn activities(&self) -> Vec<Activity> {
        self.servers.iter().flat_map(|server| &server.figures).map(|it| it.activity).collect()
    }

    pub(super) fn json(&self) -> Value {
        let server = |server: &Server| {
            let mut json = match &server.figures {
                Ok(figures) => json!(figures),
                Err(error) => json!({ "error": error.message }),
            };
            json["server"] = server.name.as_str().into();
            json
        };
        let servers: Vec<_> = self.servers.iter().map(server).collect();
        json!({ "pool": Activity::of_pool(&self.activities()), "servers": servers })
    }
}

impl Figures {
    /// With nothing to compare, the figures run from the server's start.
    fn new(now: &Reading, previous: Option<&Reading>) -> Self {
        let (sample, start) = (now.sample(), Reading::default());
        let previous = previous.filter(|previous| sample.since(&previous.sample()).is_some());
        let earlier = previous.unwrap_or(&start);
        Self {
            activity: sample.since_or_overall(previous.map(Reading::sample).as_ref()),
            get_p99_us: get_p99_us(&now.latency, &earlier.latency),
            hot_by_requests: hot_keys(&now.hotkeys, "requests"),
            hot_by_bytes: hot_keys(&now.hotkeys, "bytes"),
            shard_loads: (0..)
                .map_while(|shard| rise(&now.shards, &earlier.shards, &format!("{shard}:load")))
                .collect(),
            curve: now.curve(),
        }
    }
}

fn rise(now: &Page, earlier: &Page, counter: &str) -> Option<u64> {
    Some(now.count(counter)?.saturating_sub(earlier.count(counter).unwrap_or(0)))
}

/// The server's own percentiles run from its start, and would hide what happens now.
fn get_p99_us(now: &Page, earlier: &Page) -> Option<u64> {
    let gets = rise(now, earlier, "get:count").filter(|&gets| gets > 0)?;
    let bound_us = |(name, _): &(String, String)| {
        let bound = name.strip_prefix("get:le_")?.strip_suffix("us")?.parse().ok()?;
        (rise(now, earlier, name)? >= gets - gets / 100).then_some(bound)
    };
    now.0.iter().filter_map(bound_us).min().or_else(|| now.count("get:max_us"))
}

fn hot_keys(page: &Page, ranking: &str) -> Vec<HotKey> {
    let hot_key = |rank| {
        let key = escaped(percent_decoded(page.text(&format!("{ranking}:{rank}:key"))?.as_bytes()));
        Some(HotKey { key, count: page.count(&format!("{ranking}:{rank}:count"))? })
    };
    (1..=HOT_KEYS_MAX).map_while(hot_key).collect()
}
