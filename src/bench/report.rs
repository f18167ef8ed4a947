//! The result of one run, for people and as JSON.

use std::fmt;

use hdrhistogram::Histogram;
use serde::Serialize;

use super::conversation::Protocol;
use super::load::Plan;
use super::tally::Tally;
use super::units::{brief, rounded};
use super::workload::Workload;

/// A generator with less slack than this cannot show that the server has none.
const BUSY_LIMIT: f64 = 0.9;
/// The generator's own lateness is worth a warning from this share of the p99.
const LAG_LIMIT: f64 = 0.5;
const CURVE: [f64; 14] =
    [10.0, 30.0, 50.0, 70.0, 80.0, 90.0, 95.0, 98.0, 99.0, 99.5, 99.8, 99.9, 99.97, 99.99];

#[derive(Serialize)]
pub struct Report {
    server: String,
    pub workload: Workload,
    protocol: Protocol,
    tls: bool,
    shard_ports: bool,
    idle: u32,
    pub connections: u32,
    pipeline: u32,
    pub rate: Option<u32>,
    pub duration_s: f64,
    pub requests: u64,
    pub requests_per_s: f64,
    gets: u64,
    sets: u64,
    hits: u64,
    misses: u64,
    pub hit_ratio: Option<f64>,
    pub errors: u64,
    unanswered: u64,
    unsent: u64,
    pub latency_us: Percentiles,
    /// Pairs of a percentile and its latency, for plots.
    pub latency_curve_us: Vec<(f64, f64)>,
    pub generator: Generator,
    warnings: Vec<String>,
    first_error: Option<String>,
    failure: Option<String>,
}

#[derive(Serialize)]
pub struct Percentiles {
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
    pub p99_9: f64,
    pub max: f64,
}

#[derive(Serialize)]
pub struct Generator {
    io: &'static str,
    threads: u32,
    pub busy: f64,
    send_lag_p99_us: Option<f64>,
    /// Whether the figures may say more about the generator than about the server.
    pub is_limit: bool,
}

impl Report {
    pub fn new(plan: &Plan, io: &'static str, tally: &Tally) -> Self {
        let duration_s = tally.elapsed.as_secs_f64();
        let lookups = tally.hits + tally.misses;
        let latency_us = Percentiles::in_micros(&tally.latency_ns);
        let send_lag_p99_us = plan.rate.map(|_| Percentiles::in_micros(&tally.send_lag_ns).p99);

        let mut warnings = Vec::new();
        if tally.busy >= BUSY_LIMIT {
            warnings.push(format!(
                "the generator was busy {:.0}% of the time and may be the limit; \
                 give it more --threads and CPUs",
                tally.busy * 100.0
            ));
        }
        if let Some(lag_us) = send_lag_p99_us.filter(|lag_us| *lag_us > latency_us.p99 * LAG_LIMIT)
        {
            warnings.push(format!(
                "the generator itself sent late, by {} µs at p99; give it a CPU of its own",
                rounded(lag_us)
            ));
        }
        let is_limit = !warnings.is_empty();
        if tally.unsent > 0 || tally.unanswered > 0 {
            warnings.push(format!(
                "{} requests were never sent and {} never answered; \
                 they count with the time they had waited, so true latency is higher",
                tally.unsent, tally.unanswered
            ));
        }

        Self {
            server: plan.server.clone(),
            workload: plan.workload.clone(),
            protocol: plan.protocol,
            tls: plan.tls.is_some(),
            shard_ports: plan.shard_ports,
            idle: plan.idle,
            connections: plan.connections,
            pipeline: plan.pipeline,
            rate: plan.rate,
            duration_s,
            requests: tally.requests,
            requests_per_s: tally.requests as f64 / duration_s,
            gets: tally.requests - tally.sets,
            sets: tally.sets,
            hits: tally.hits,
            misses: tally.misses,
            hit_ratio: (lookups > 0).then(|| tally.hits as f64 / lookups as f64),
            errors: tally.errors,
            unanswered: tally.unanswered,
            unsent: tally.unsent,
            latency_us,
            latency_curve_us: CURVE
                .map(|percentile| {
                    (percentile, tally.latency_ns.value_at_percentile(percentile) as f64 / 1000.0)
                })
                .into(),
            generator: Generator {
                io,
                threads: plan.threads,
                busy: tally.busy,
                send_lag_p99_us,
                is_limit,
            },
            warnings,
            first_error: tally.first_error.clone(),
            failure: tally.failure.as_ref().map(ToString::to_string),
        }
    }
}

impl Percentiles {
    pub fn in_micros(histogram_ns: &Histogram<u64>) -> Self {
        let at = |quantile| histogram_ns.value_at_quantile(quantile) as f64 / 1000.0;
        Self { p50: at(0.5), p90: at(0.9), p99: at(0.99), p99_9: at(0.999), max: at(1.0) }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "server      {}", self.server)?;
        writeln!(f, "workload    {}", self.workload)?;
        match self.rate {
            Some(rate) => write!(f, "load        open loop at {rate} requests/s")?,
            None => write!(f, "load        closed loop")?,
        }
        write!(f, ", connections {}, pipeline {}", self.connections, self.pipeline)?;
        let idle = format!("{} idle connections", self.idle);
        let extras = [
            (self.protocol == Protocol::Meta, "meta protocol"),
            (self.protocol == Protocol::Binary, "binary protocol"),
            (self.tls, "TLS"),
            (self.shard_ports, "routed by shard"),
            (self.idle > 0, &idle),
        ];
        for (_, extra) in extras.iter().filter(|(applies, _)| *applies) {
            write!(f, ", {extra}")?;
        }
        writeln!(f)?;

        write!(f, "throughput  {} requests/s", brief(self.requests_per_s))?;
        if self.workload.multiget > 1 {
            let keys = self.hits + self.misses + self.sets;
            write!(f, ", {} keys/s", brief(keys as f64 / self.duration_s))?;
        }
        writeln!(f, " ({} requests in {:.2}s)", self.requests, self.duration_s)?;
        match self.hit_ratio {
            Some(ratio) => writeln!(f, "hit ratio   {:.2}%", ratio * 100.0)?,
            None => writeln!(f, "hit ratio   no gets")?,
        }
        writeln!(f, "errors      {}", self.errors)?;
        writeln!(f, "latency µs  {}", self.latency_us)?;
        writeln!(f, "generator   {}", self.generator)?;
        for warning in &self.warnings {
            writeln!(f, "warning     {warning}")?;
        }
        Ok(())
    }
}

impl fmt::Display for Percentiles {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [p50, p90, p99, p99_9, max] =
            [self.p50, self.p90, self.p99, self.p99_9, self.max].map(rounded);
        write!(f, "p50 {p50}  p90 {p90}  p99 {p99}  p99.9 {p99_9}  max {max}")
    }
}

impl fmt::Display for Generator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let busy = self.busy * 100.0;
        write!(f, "{}, threads {}, busy {busy:.0}%", self.io, self.threads)?;
        match self.send_lag_p99_us {
            Some(lag_us) => write!(f, ", p99 send lag {} µs", rounded(lag_us)),
            None => Ok(()),
        }
    }
}
