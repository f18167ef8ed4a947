//! What is worth telling about a server, and how bad it is.

use std::fmt::Display;
use std::time::{Duration, UNIX_EPOCH};

use serde::Serialize;

use super::args::Args;
use super::outliers::{self, Departure};
use crate::ctl::output::{amount, percent};
use crate::ctl::pool::Pool;
use crate::ctl::reading::{Activity, Sample, share};

const CONNECTIONS_WARNING: f64 = 0.8;
const CONNECTIONS_CRITICAL: f64 = 0.95;
const ODD_MINUTES_SHOWN: usize = 5;

/// From best to worst.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    #[default]
    Ok,
    Unknown,
    Warning,
    Critical,
}

impl Status {
    pub fn exit_code(self) -> u8 {
        match self {
            Self::Ok => 0,
            Self::Warning => 1,
            Self::Critical => 2,
            Self::Unknown => 3,
        }
    }

    pub fn name(self) -> &'static str {
        ["OK", "WARNING", "CRITICAL", "UNKNOWN"][usize::from(self.exit_code())]
    }
}

#[derive(Serialize)]
pub struct Finding {
    pub status: Status,
    kind: &'static str,
    pub message: String,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    departures: Vec<Departure>,
}

impl Finding {
    pub fn new(status: Status, kind: &'static str, message: impl Display) -> Self {
        Self { status, kind, message: message.to_string(), departures: Vec::new() }
    }

    pub fn odd_server(departures: Vec<Departure>) -> Option<Self> {
        Self::odd(Status::Warning, "odd_server", "departs from the pool", departures)
    }

    fn odd(
        status: Status,
        kind: &'static str,
        lead: &str,
        departures: Vec<Departure>,
    ) -> Option<Self> {
        let named: Vec<_> = departures.iter().map(|it| it.text.as_str()).collect();
        let message = format!("{lead}: {}", named.join(", "));
        (!departures.is_empty()).then_some(Self { status, kind, message, departures })
    }
}

/// Unless `is_recent`, the rates run from the server's start.
pub fn past_limits(now: &Activity, is_recent: bool, args: &Args) -> Vec<Finding> {
    let mut findings = Vec::new();
    let Activity { connections, connections_max, evictions_per_sec, .. } = *now;
    if let Some(taken @ CONNECTIONS_WARNING..) = share(connections as f64, connections_max as f64) {
        let status = if taken < CONNECTIONS_CRITICAL { Status::Warning } else { Status::Critical };
        let message = format!("{connections} of {connections_max} connections are taken");
        findings.push(Finding::new(status, "connections", message));
    }
    if is_recent && now.rejected_connections_per_sec > 0.0 {
        let rejected = amount((now.rejected_connections_per_sec * now.secs).round());
        let message = format!("connections turned away: {rejected}");
        findings.push(Finding::new(Status::Warning, "rejected_connections", message));
    }
    if let (Some(ratio), Some(least)) = (outliers::telling_hit_ratio(now), args.min_hit_ratio)
        && ratio < least
    {
        let message = format!("the hit ratio is {}, under {}", percent(ratio), percent(least));
        findings.push(Finding::new(Status::Warning, "hit_ratio", message));
    }
    if let Some(most) = args.max_evictions.filter(|&most| evictions_per_sec > most as f64) {
        let message = format!("{} evictions a second, over {most}", amount(evictions_per_sec));
        findings.push(Finding::new(Status::Warning, "evictions", message));
    }
    findings
}

/// What no single server of the pool shows.
pub fn of_fleet(pool: &Pool) -> Option<Finding> {
    let count = |name| pool.cluster_count(name);
    let message = match (count("silent_seeds"), count("unreachable_nodes")) {
        (Some(seeds @ 1..), _) if pool.endpoints.len() == 1 => {
            format!("the node is alone, and {seeds} of its seeds gave no answer; its log says why")
        }
        // A node of the first release counts them, but names none.
        (None, Some(nodes @ 1..)) => format!("nodes that have fallen silent: {nodes}"),
        _ => return None,
    };
    Some(Finding::new(Status::Warning, "fleet", message))
}

/// The latest first. Only those of this run, and the last one before it, are warnings: an alarm
/// must clear when the trouble has passed.
pub fn odd_minutes(samples: &[Sample], started_unix_ms: u64) -> Vec<Finding> {
    let minute = |pair: &[Sample]| Some((pair[1].at_unix_ms, pair[1].since(&pair[0])?));
    let (ends, minutes): (Vec<_>, Vec<_>) = samples.windows(2).filter_map(minute).unzip();
    let last_end = samples.last().map_or(0, |sample| sample.at_unix_ms);
    let finding = |(end, departures): (u64, _)| {
        let status = if end < started_unix_ms.min(last_end) { Status::Ok } else { Status::Warning };
        let end = humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_millis(end));
        let lead = format!("the minute up to {end} departs from the rest");
        Finding::odd(status, "odd_minute", &lead, departures)
    };
    let judged = ends.into_iter().zip(outliers::among_minutes(&minutes));
    judged.rev().filter_map(finding).take(ODD_MINUTES_SHOWN).collect()
}
