//! What a soak found.

use std::{fmt, fs, io};

use serde::Serialize;

use super::client::Counts;
use super::request::Wrong;
use crate::bench::markdown::write_markdown;
use crate::bench::units::brief;

const MIB: f64 = (1 << 20) as f64;

#[derive(Serialize)]
pub struct Report {
    pub machine: String,
    /// Its command, or the address of one that was running.
    pub server: String,
    pub seconds: f64,
    pub operations: u64,
    #[serde(flatten)]
    pub counts: Counts,
    /// Since the server started.
    pub evictions: Option<u64>,
    pub peak_resident_bytes: Option<u64>,
    /// The slope of a line fitted to the samples of the second half, when the cache is full.
    pub resident_bytes_per_minute: Option<f64>,
    pub samples: Vec<Sample>,
}

/// The server's process at one moment.
#[derive(Serialize)]
pub struct Sample {
    pub seconds: f64,
    pub operations: u64,
    pub resident_bytes: u64,
    pub descriptors: usize,
}

impl Sample {
    pub fn take(process_id: u32, seconds: f64, operations: u64) -> io::Result<Self> {
        let statm = fs::read_to_string(format!("/proc/{process_id}/statm"))?;
        let pages = statm.split(' ').nth(1).and_then(|pages| pages.parse::<u64>().ok());
        let pages = pages.ok_or(io::ErrorKind::InvalidData)?;
        Ok(Self {
            seconds,
            operations,
            resident_bytes: pages * rustix::param::page_size() as u64,
            descriptors: fs::read_dir(format!("/proc/{process_id}/fd"))?.count(),
        })
    }
}

/// Bytes a minute over the second half of `samples`, by least squares.
pub fn late_trend(samples: &[Sample]) -> Option<f64> {
    let late = &samples[samples.len() / 2..];
    let mean = |of: &dyn Fn(&Sample) -> f64| late.iter().map(of).sum::<f64>() / late.len() as f64;
    let middle = mean(&|sample| sample.seconds);
    let variance = mean(&|sample| (sample.seconds - middle).powi(2));
    let covariance = mean(&|sample| (sample.seconds - middle) * sample.resident_bytes as f64);
    (late.len() > 1).then(|| covariance / variance * 60.0)
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Counts { hits, misses, changes, connections, wrong, .. } = &self.counts;
        writeln!(f, "{}\n{}\n", self.server, self.machine)?;
        let rate = brief(self.operations as f64 / self.seconds);
        writeln!(f, "operations    {} in {:.0} s, {rate}/s", self.operations, self.seconds)?;
        writeln!(f, "              {hits} hits, {misses} misses, {changes} changes")?;
        writeln!(f, "connections   {connections}")?;
        if let Some(evictions) = self.evictions {
            writeln!(f, "evictions     {evictions}")?;
        }
        let kinds = Wrong::ALL.map(|kind| format!("{} {kind}", wrong.get(&kind).unwrap_or(&0)));
        writeln!(f, "wrong values  {}", kinds.join(", "))?;
        if let (Some(peak), Some(trend)) =
            (self.peak_resident_bytes, self.resident_bytes_per_minute)
        {
            let (peak, trend) = (peak as f64 / MIB, trend / 1024.0);
            writeln!(
                f,
                "resident      peak {peak:.1} MiB; {trend:+.0} KiB/min in the second half"
            )?;
        }
        if self.samples.is_empty() {
            return Ok(());
        }
        let heading = ["seconds", "operations", "resident MiB", "descriptors"].map(String::from);
        let rows = self.samples.iter().map(|sample| {
            vec![
                format!("{:.1}", sample.seconds),
                sample.operations.to_string(),
                format!("{:.1}", sample.resident_bytes as f64 / MIB),
                sample.descriptors.to_string(),
            ]
        });
        writeln!(f)?;
        write_markdown(f, &[heading.to_vec()].into_iter().chain(rows).collect::<Vec<_>>(), 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_trend_leaves_out_the_filling_of_the_cache() {
        let sample = |(minute, resident_bytes)| Sample {
            seconds: f64::from(minute) * 60.0,
            operations: 0,
            resident_bytes,
            descriptors: 0,
        };
        let samples: Vec<_> = (0..).zip([0, 500, 900, 1000, 1010, 1020]).map(sample).collect();
        assert_eq!(late_trend(&samples).map(f64::round), Some(10.0));
        assert_eq!(late_trend(&samples[..2]), None);
    }
}
