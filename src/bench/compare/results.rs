//! What a comparison measured, and the table that sums it up.

use std::fmt;

use serde::Serialize;

use super::placement::Placement;
use super::rows::{SWEEP, SWEEP_ABOUT};
use crate::bench::markdown::write_markdown;
use crate::bench::report::Report;
use crate::bench::units::{brief, rounded};

pub const LABELS: usize = 2;

#[derive(Serialize)]
pub struct Comparison {
    pub machine: String,
    pub command: String,
    #[serde(flatten)]
    pub placement: Placement,
    pub remote: bool,
    /// Each program's name and version, in the order met.
    pub versions: Vec<(String, String)>,
    pub corecache_startup: Option<String>,
    pub rows: Vec<RowResult>,
    /// For each server, a series at each offered rate, lowest first.
    pub sweep: Vec<Vec<Series>>,
}

#[derive(Serialize)]
pub struct RowResult {
    pub name: &'static str,
    pub about: &'static str,
    pub servers: Vec<Series>,
}

/// The runs of one server on one row. There is at least one.
#[derive(Serialize)]
pub struct Series {
    pub server: String,
    /// Whether others are divided by this one.
    pub is_baseline: bool,
    /// What started the server, unless it is remote.
    pub command: Option<String>,
    pub runs: Vec<Run>,
}

#[derive(Serialize)]
pub struct Run {
    /// Unknown for a remote server.
    pub server_cpu_s: Option<f64>,
    pub others_cpu_s: Option<f64>,
    #[serde(flatten)]
    pub report: Report,
}

/// NaN where the figure is unknown.
type Metric = fn(&Run) -> f64;

pub const THROUGHPUT: Metric = |run| run.report.requests_per_s;
pub const P99: Metric = |run| run.report.latency_us.p99;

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
    Column::Compared("p99 µs", P99, rounded),
    Column::Spread(P99),
    Column::Compared("p99.9 µs", |run| run.report.latency_us.p99_9, rounded),
    Column::Percent("server CPU", |run| {
        run.server_cpu_s.unwrap_or(f64::NAN) / run.report.duration_s
    }),
    Column::Percent("load busy", |run| run.report.generator.busy),
];

type Caveat = (&'static str, fn(&Run) -> bool);

const CAVEATS: [Caveat; 5] = [
    ("writes were refused for want of memory", |run| run.report.errors > 0),
    ("other work took over 10% of a CPU", |run| {
        run.others_cpu_s > Some(run.report.duration_s * 0.1)
    }),
    ("the load generator may have been the limit", |run| run.report.generator.is_limit),
    ("the rate was not kept up", |run| {
        let offered = f64::from(run.report.rate.unwrap_or(0));
        run.report.requests_per_s < offered * 0.98
    }),
    ("preloaded keys were missing", |run| run.report.hit_ratio.is_some_and(|ratio| ratio < 1.0)),
];

fn cpu_us_per_request(run: &Run) -> f64 {
    run.server_cpu_s.unwrap_or(f64::NAN) * 1e6 / run.report.requests.max(1) as f64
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
            Self::Compared(_, metric, _) | Self::Percent(_, metric)
                if series.median(metric).is_nan() =>
            {
                "-".into()
            }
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
    pub fn median(&self, metric: impl Fn(&Run) -> f64) -> f64 {
        median(&self.sorted(metric))
    }

    /// Some caveat holds for most runs, and so for the median.
    pub fn is_unreliable(&self) -> bool {
        self.caveats().any(|(_, runs)| 2 * runs > self.runs.len())
    }

    pub fn sorted(&self, metric: impl Fn(&Run) -> f64) -> Vec<f64> {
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

pub fn median(sorted: &[f64]) -> f64 {
    (sorted[(sorted.len() - 1) / 2] + sorted[sorted.len() / 2]) / 2.0
}

/// Half the range, relative to the median.
pub fn spread(sorted: &[f64]) -> f64 {
    (sorted[sorted.len() - 1] - sorted[0]) / 2.0 / median(sorted)
}

fn line(row: &str, server: &str, cell: impl Fn(&Column) -> String) -> Vec<String> {
    [row.to_owned(), server.to_owned()].into_iter().chain(COLUMNS.iter().map(cell)).collect()
}

impl Comparison {
    pub fn row(&self, name: &str) -> Option<&RowResult> {
        self.rows.iter().find(|row| row.name == name)
    }

    /// To `version`, corecache names the memcached that it matches. Its own is in this line.
    pub fn note_startup(&mut self, line: String) {
        // Without its time.
        let line = line[line.find("corecache ").unwrap_or(0)..].to_owned();
        let own = line.strip_prefix("corecache ").and_then(|rest| rest.split_once(" listening"));
        let known = self.versions.iter_mut().find(|(name, _)| name == "corecache");
        if let Some(((own, _), (_, version))) = own.zip(known) {
            *version = own.into();
        }
        self.corecache_startup = Some(line);
    }

    /// What was measured on what, as pairs of a label and a fact.
    pub fn facts(&self) -> Vec<(String, String)> {
        let mut facts = vec![("machine".into(), self.machine.clone())];
        facts.extend(self.versions.iter().cloned());
        facts.extend(self.corecache_startup.iter().map(|line| ("start-up".into(), line.clone())));
        let Placement { server_cpus, load_cpus } = &self.placement;
        let cpus = match (self.remote, self.placement.is_shared()) {
            (true, _) => format!("load on {load_cpus}; the servers are remote"),
            (_, true) => format!("server on {server_cpus}, load on {load_cpus} (shared)"),
            _ => format!("server on {server_cpus}, load on {load_cpus}"),
        };
        facts.push(("CPUs".into(), cpus));
        if let Some(row) = self.rows.first() {
            let runs = &row.servers[0].runs;
            let Report { workload, connections, duration_s, .. } = &runs[0].report;
            facts.push((
                "workload".into(),
                format!("{workload}, {connections} connections (of {})", row.name),
            ));
            facts.push(("runs".into(), format!("median of {}, {duration_s:.1}s each", runs.len())));
        }
        facts
    }

    /// The cells of the table, heading first. The first [`LABELS`] of a line are not figures.
    /// `mark` follows the name of a series that is unreliable.
    pub fn table(&self, mark: &str) -> Vec<Vec<String>> {
        let marked = |label: &str, series: &Series| {
            format!("{label}{}", if series.is_unreliable() { mark } else { "" })
        };
        let mut lines = vec![line("row", "server", |column| column.heading().into())];
        for row in &self.rows {
            for (index, series) in row.servers.iter().enumerate() {
                let name = if index == 0 { row.name } else { "" };
                lines.push(line(name, &marked(&series.server, series), |column| {
                    column.cell(series)
                }));
            }
            for ours in row.servers.iter().filter(|series| !series.is_baseline) {
                for baseline in row.servers.iter().filter(|series| series.is_baseline) {
                    let label = format!("{} ÷ {}", ours.server, baseline.server);
                    lines.push(line("", &label, |column| column.ratio(ours, baseline)));
                }
            }
        }
        for curve in &self.sweep {
            for (index, series) in curve.iter().enumerate() {
                let offered = brief(series.runs[0].report.rate.unwrap_or(0).into());
                let label = marked(&format!("{} at {offered}", series.server), series);
                lines.push(line(if index == 0 { SWEEP } else { "" }, &label, |column| {
                    column.cell(series)
                }));
            }
        }
        lines
    }

    /// For each row, what it is and the caveats that hold for it.
    pub fn notes(&self) -> Vec<(String, Vec<String>)> {
        let caveats = |series: &Series, at: String| -> Vec<String> {
            let (server, of) = (&series.server, series.runs.len());
            let describe =
                |(caveat, runs)| format!("with {server}{at}, {caveat} in {runs} of {of} runs");
            series.caveats().map(describe).collect()
        };
        let mut notes = Vec::new();
        for row in &self.rows {
            let all = row.servers.iter().flat_map(|series| caveats(series, String::new()));
            notes.push((format!("{}: {}", row.name, row.about), all.collect()));
        }
        if !self.sweep.is_empty() {
            let at = |series: &Series| {
                format!(" at {}", brief(series.runs[0].report.rate.unwrap_or(0).into()))
            };
            let all = self.sweep.iter().flatten().flat_map(|series| caveats(series, at(series)));
            notes.push((format!("{SWEEP}: {SWEEP_ABOUT}"), all.collect()));
        }
        notes
    }
}

impl fmt::Display for Comparison {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (label, fact) in self.facts() {
            writeln!(f, "{label:<10} {fact}")?;
        }
        writeln!(f)?;
        write_markdown(f, &self.table(""), LABELS)?;
        writeln!(f)?;
        for (row, caveats) in self.notes() {
            writeln!(f, "{row}")?;
            caveats.iter().try_for_each(|caveat| writeln!(f, "  {caveat}"))?;
        }
        Ok(())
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
