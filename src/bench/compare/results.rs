//! What a comparison measured, and the table that sums it up.

use std::fmt;

use serde::Serialize;

use super::placement::Placement;
use crate::bench::markdown::write_markdown;
use crate::bench::report::Report;
use crate::bench::units::{brief, rounded};

#[derive(Serialize)]
pub struct Comparison {
    pub machine: String,
    #[serde(flatten)]
    pub placement: Placement,
    pub corecache_startup: Option<String>,
    pub memcached_version: Option<String>,
    pub rows: Vec<RowResult>,
}

#[derive(Serialize)]
pub struct RowResult {
    pub name: &'static str,
    pub about: &'static str,
    /// corecache, then memcached if there is one. The last is the baseline.
    pub servers: Vec<Series>,
}

/// The runs of one server on one row. There is at least one.
#[derive(Serialize)]
pub struct Series {
    pub server: &'static str,
    pub runs: Vec<Run>,
}

#[derive(Serialize)]
pub struct Run {
    pub server_cpu_s: f64,
    pub others_cpu_s: f64,
    #[serde(flatten)]
    pub report: Report,
}

type Metric = fn(&Run) -> f64;

pub const THROUGHPUT: Metric = |run| run.report.requests_per_s;

enum Column {
    /// A median, and the ratio of the servers' medians.
    Compared(&'static str, Metric, fn(f64) -> String),
    Spread(Metric),
    Percent(&'static str, Metric),
}

const COLUMNS: [Column; 9] = [
    Column::Compared("requests/s", THROUGHPUT, brief),
    Column::Spread(THROUGHPUT),
    Column::Compared("CPU µs/req", cpu_us_per_request, rounded),
    Column::Compared("p50 µs", |run| run.report.latency_us.p50, rounded),
    Column::Compared("p99 µs", |run| run.report.latency_us.p99, rounded),
    Column::Spread(|run| run.report.latency_us.p99),
    Column::Compared("p99.9 µs", |run| run.report.latency_us.p99_9, rounded),
    Column::Percent("server CPU", |run| run.server_cpu_s / run.report.duration_s),
    Column::Percent("load busy", |run| run.report.generator.busy),
];

type Caveat = (&'static str, fn(&Run) -> bool);

const CAVEATS: [Caveat; 4] = [
    ("other work took over 10% of a CPU", |run| run.others_cpu_s > run.report.duration_s * 0.1),
    ("the load generator may have been the limit", |run| run.report.generator.is_limit),
    ("the rate was not kept up", |run| {
        let offered = f64::from(run.report.rate.unwrap_or(0));
        run.report.requests_per_s < offered * 0.98
    }),
    ("preloaded keys were missing", |run| run.report.hit_ratio.is_some_and(|ratio| ratio < 1.0)),
];

fn cpu_us_per_request(run: &Run) -> f64 {
    run.server_cpu_s * 1e6 / run.report.requests.max(1) as f64
}

impl Column {
    fn heading(&self) -> &'static str {
        match self {
            Self::Compared(heading, ..) | Self::Percent(heading, _) => heading,
            Self::Spread(_) => "spread",
        }
    }

    fn cell(&self, series: &Series) -> String {
        match *self {
            Self::Compared(_, metric, show) => show(series.median(metric)),
            Self::Spread(_) if series.runs.len() == 1 => "-".into(),
            Self::Spread(metric) => format!("±{:.0}%", spread(&series.sorted(metric)) * 100.0),
            Self::Percent(_, metric) => format!("{:.0}%", series.median(metric) * 100.0),
        }
    }

    fn ratio(&self, ours: &Series, baseline: &Series) -> String {
        match *self {
            Self::Compared(_, metric, _) if baseline.median(metric) > 0.0 => {
                format!("{:.2}×", ours.median(metric) / baseline.median(metric))
            }
            _ => String::new(),
        }
    }
}

impl Series {
    pub fn median(&self, metric: Metric) -> f64 {
        median(&self.sorted(metric))
    }

    fn sorted(&self, metric: Metric) -> Vec<f64> {
        let mut values: Vec<f64> = self.runs.iter().map(metric).collect();
        values.sort_by(f64::total_cmp);
        values
    }

    /// Reasons not to take the figures at face value, each with the number of runs it holds for.
    fn caveats(&self) -> impl Iterator<Item = (&'static str, usize)> {
        CAVEATS.iter().filter_map(|&(caveat, holds)| {
            let runs = self.runs.iter().filter(|run| holds(run)).count();
            (runs > 0).then_some((caveat, runs))
        })
    }
}

fn median(sorted: &[f64]) -> f64 {
    (sorted[(sorted.len() - 1) / 2] + sorted[sorted.len() / 2]) / 2.0
}

/// Half the range, relative to the median.
fn spread(sorted: &[f64]) -> f64 {
    (sorted[sorted.len() - 1] - sorted[0]) / 2.0 / median(sorted)
}

impl Comparison {
    fn write_table(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = |row: &str, server: &str, cell: &dyn Fn(&Column) -> String| -> Vec<String> {
            let labels = [row.to_owned(), server.to_owned()];
            labels.into_iter().chain(COLUMNS.iter().map(cell)).collect()
        };
        let mut lines = vec![line("row", "server", &|column| column.heading().into())];
        for row in &self.rows {
            for (index, series) in row.servers.iter().enumerate() {
                let name = if index == 0 { row.name } else { "" };
                lines.push(line(name, series.server, &|column| column.cell(series)));
            }
            if let [ours, baseline] = &row.servers[..] {
                lines.push(line("", "ratio", &|column| column.ratio(ours, baseline)));
            }
        }
        write_markdown(f, &lines, 2)
    }

    fn write_notes(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for row in &self.rows {
            writeln!(f, "{}: {}", row.name, row.about)?;
            for series in &row.servers {
                for (caveat, runs) in series.caveats() {
                    let (server, of) = (series.server, series.runs.len());
                    writeln!(f, "  with {server}, {caveat} in {runs} of {of} runs")?;
                }
            }
        }
        Ok(())
    }
}

impl fmt::Display for Comparison {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "machine    {}", self.machine)?;
        if let Some(startup) = &self.corecache_startup {
            writeln!(f, "corecache  {startup}")?;
        }
        match &self.memcached_version {
            Some(version) => writeln!(f, "memcached  {version}")?,
            None => writeln!(f, "memcached  none, so corecache is measured alone")?,
        }
        let cpus = &self.placement;
        let shared = if cpus.is_shared() { " (shared)" } else { "" };
        writeln!(
            f,
            "CPUs       server on {}, load on {}{shared}",
            cpus.server_cpus, cpus.load_cpus
        )?;
        if let Some(series) = self.rows.first().and_then(|row| row.servers.first()) {
            let first = &series.runs[0].report;
            writeln!(f, "workload   {}, {} connections", first.workload, first.connections)?;
            writeln!(
                f,
                "runs       median of {}, {:.1}s each",
                series.runs.len(),
                first.duration_s
            )?;
        }
        writeln!(f)?;
        self.write_table(f)?;
        writeln!(f)?;
        self.write_notes(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn median_and_spread_of_odd_and_even_counts() {
        assert_eq!(median(&[80.0, 100.0, 130.0]), 100.0);
        assert_eq!(median(&[1.0, 2.0, 4.0, 9.0]), 3.0);
        assert_eq!(spread(&[80.0, 100.0, 130.0]), 0.25);
    }
}
