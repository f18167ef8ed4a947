//! The files of a report: one self-contained HTML page, its main plot, and the figures as JSON.

mod axis;
mod escape;
mod plot;
mod words;

use std::path::Path;
use std::{fmt, fs};

use super::results::{Comparison, P99, Series, THROUGHPUT};
use super::rows::OPEN_LOOP;
use crate::bench::error::{Error, shown_path};
use crate::bench::units::brief;
use axis::Axis;
use escape::Escaped;
use plot::{Line, Plot};

pub fn write_files(comparison: &Comparison, directory: &Path) -> Result<(), Error> {
    let write = |name: &str, text: String| {
        let path = directory.join(name);
        fs::write(&path, text).map_err(Error::system(format!("write {}", shown_path(&path))))
    };
    let json = serde_json::to_string_pretty(comparison).map_err(Error::system("write JSON"))?;
    write("results.json", json)?;
    write("report.html", Page(comparison).to_string())?;
    sweep_plot(comparison).map_or(Ok(()), |plot| write("p99.svg", plot.to_string()))
}

fn name_with_version(comparison: &Comparison, series: &Series) -> String {
    let known = comparison.versions.iter().find(|(name, _)| *name == series.server);
    known.map_or(series.server.clone(), |(name, version)| format!("{name} {version}"))
}

fn sweep_plot(comparison: &Comparison) -> Option<Plot> {
    let line = |curve: &Vec<Series>| Line {
        name: name_with_version(comparison, &curve[0]),
        points: curve
            .iter()
            .map(|series| (series.median(THROUGHPUT), series.median(P99), series.is_unreliable()))
            .collect(),
    };
    let lines: Vec<_> = comparison.sweep.iter().map(line).collect();
    let max = lines.iter().flat_map(|line| &line.points).map(|point| point.0).reduce(f64::max)?;
    let title = "p99 latency against throughput, open loop".into();
    Some(Plot::new(
        title,
        Axis::linear("requests/s answered (further right is better)", max),
        "p99 (log scale; lower is better)",
        lines,
    ))
}

fn percentile_plot(comparison: &Comparison) -> Option<Plot> {
    let servers = &comparison.row(OPEN_LOOP)?.servers;
    let line = |series: &Series| {
        let curve = series.runs[0].report.latency_curve_us.iter().enumerate();
        let median = |at: usize| series.median(|run| run.report.latency_curve_us[at].1);
        let points = curve
            .map(|(at, &(percentile, _))| (percentile, median(at), series.is_unreliable()))
            .collect();
        Line { name: name_with_version(comparison, series), points }
    };
    let title = format!(
        "Latency by percentile at {} requests/s",
        brief(servers[0].runs[0].report.rate?.into())
    );
    let lines = servers.iter().map(line).collect();
    Some(Plot::new(
        title,
        Axis::percentiles("percentile"),
        "latency (log scale; lower is better)",
        lines,
    ))
}

struct Page<'a>(&'a Comparison);

impl Page<'_> {
    fn write_summary(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sentences = words::summary(self.0);
        writeln!(f, "<p>{}</p>\n<ul>", Escaped(&sentences[0]))?;
        sentences[1..].iter().try_for_each(|it| writeln!(f, "<li>{}</li>", Escaped(it)))?;
        writeln!(f, "</ul>\n<h2>How to read it</h2>\n<dl>")?;
        for (term, meaning) in words::TERMS {
            writeln!(f, "<dt>{}</dt><dd>{}</dd>", Escaped(term), Escaped(meaning))?;
        }
        writeln!(f, "</dl>")
    }

    fn write_table(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "<h2>Results</h2>\n<div class='wide'><table>")?;
        for (index, line) in self.0.table(" *").iter().enumerate() {
            let tag = if index == 0 { "th" } else { "td" };
            f.write_str(if line[0].is_empty() { "<tr>" } else { "<tr class='first'>" })?;
            line.iter().try_for_each(|cell| write!(f, "<{tag}>{}</{tag}>", Escaped(cell)))?;
            writeln!(f, "</tr>")?;
        }
        writeln!(f, "</table></div>\n<ul>")?;
        for (row, caveats) in self.0.notes() {
            write!(f, "<li>{}<ul>", Escaped(&row))?;
            caveats.iter().try_for_each(|caveat| write!(f, "<li>{}</li>", Escaped(caveat)))?;
            writeln!(f, "</ul></li>")?;
        }
        writeln!(f, "</ul>")
    }

    /// Each server's command, beside the rows that it served.
    fn write_commands(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut commands: Vec<(&String, Vec<&str>)> = Vec::new();
        for row in &self.0.rows {
            for command in row.servers.iter().filter_map(|series| series.command.as_ref()) {
                match commands.iter_mut().find(|(known, _)| *known == command) {
                    Some((_, rows)) => rows.push(row.name),
                    None => commands.push((command, vec![row.name])),
                }
            }
        }
        writeln!(f, "<h2>Commands</h2>\n<p><code>{}</code></p>\n<ul>", Escaped(&self.0.command))?;
        for (command, rows) in commands {
            writeln!(
                f,
                "<li><code>{}</code> for {}</li>",
                Escaped(command),
                Escaped(&rows.join(", "))
            )?;
        }
        writeln!(f, "</ul>")
    }
}

impl fmt::Display for Page<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "<!doctype html>\n<html lang='en'>\n<meta charset='utf-8'>")?;
        writeln!(f, "<meta name='viewport' content='width=device-width, initial-scale=1'>")?;
        writeln!(f, "<title>corecache benchmarks</title>")?;
        writeln!(f, "<style>\n{}</style>", include_str!("style.css"))?;
        writeln!(f, "<h1>corecache benchmarks</h1>")?;
        self.write_summary(f)?;
        writeln!(f, "<h2>What was measured</h2>\n<dl>")?;
        for (label, fact) in self.0.facts() {
            writeln!(f, "<dt>{}</dt><dd>{}</dd>", Escaped(&label), Escaped(&fact))?;
        }
        writeln!(f, "</dl>")?;
        for plot in [sweep_plot(self.0), percentile_plot(self.0)].iter().flatten() {
            write!(f, "{plot}")?;
        }
        self.write_table(f)?;
        self.write_commands(f)?;
        writeln!(f, "</html>")
    }
}
