//! Results with the servers side by side, as Markdown or JSON.

use std::collections::BTreeMap;
use std::fmt;

use serde::Serialize;

use crate::bench::markdown::write_markdown;

#[derive(Serialize)]
pub struct Tables {
    pub machine: String,
    pub servers: BTreeMap<&'static str, String>,
    pub tables: Vec<Table>,
}

#[derive(Serialize)]
pub struct Table {
    pub title: &'static str,
    /// What the labels of the rows are.
    #[serde(skip)]
    pub heading: &'static str,
    /// At least one, all with the same columns.
    pub rows: Vec<Row>,
    pub notes: Vec<String>,
}

#[derive(Serialize)]
pub struct Row {
    label: String,
    #[serde(flatten, serialize_with = "by_column")]
    cells: Vec<Cell>,
}

struct Cell {
    column: String,
    figure: Option<f64>,
    shown: String,
}

impl Row {
    pub fn new(label: String) -> Self {
        Self { label, cells: Vec::new() }
    }

    pub fn figure(mut self, column: &str, decimals: usize, figure: f64) -> Self {
        let figure = Some(figure).filter(|figure| figure.is_finite());
        let shown = figure.map_or("-".into(), |figure| format!("{figure:.decimals$}"));
        self.cells.push(Cell { column: column.into(), figure, shown });
        self
    }

    /// A column for each server.
    pub fn each<T>(
        self,
        column: &str,
        decimals: usize,
        results: &[(&str, T)],
        figure: impl Fn(&T) -> f64,
    ) -> Self {
        results.iter().fold(self, |row, (server, result)| {
            row.figure(&format!("{server} {column}"), decimals, figure(result))
        })
    }

    /// A column for each server, and one for corecache's figure divided by memcached's.
    pub fn compared<T>(
        self,
        column: &str,
        decimals: usize,
        results: &[(&str, T)],
        figure: impl Fn(&T) -> f64,
    ) -> Self {
        let row = self.each(column, decimals, results, &figure);
        match results {
            [(_, ours), (_, baseline)] => row.figure("ratio", 3, figure(ours) / figure(baseline)),
            _ => row,
        }
    }

    fn ratio(&self) -> Option<f64> {
        self.cells.iter().find(|cell| cell.column == "ratio")?.figure
    }
}

/// Of the rows' ratios, if every row has one.
pub fn geometric_mean(rows: &[Row]) -> Option<f64> {
    let logs: Option<f64> = rows.iter().map(|row| Some(row.ratio()?.ln())).sum();
    Some((logs? / rows.len() as f64).exp())
}

fn by_column<S: serde::Serializer>(cells: &[Cell], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_map(cells.iter().map(|cell| (&cell.column, cell.figure)))
}

impl fmt::Display for Tables {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "- machine: {}", self.machine)?;
        for (server, version) in &self.servers {
            writeln!(f, "- {server}: {version}")?;
        }
        self.tables.iter().try_for_each(|table| write!(f, "\n{table}"))
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = |label: &str, row: &Row, text: fn(&Cell) -> String| -> Vec<String> {
            [label.replace('|', "\\|")].into_iter().chain(row.cells.iter().map(text)).collect()
        };
        let mut lines = vec![line(self.heading, &self.rows[0], |cell| cell.column.clone())];
        lines.extend(self.rows.iter().map(|row| line(&row.label, row, |cell| cell.shown.clone())));
        writeln!(f, "### {}\n", self.title)?;
        write_markdown(f, &lines, 1)?;
        self.notes.iter().try_for_each(|note| writeln!(f, "\n{note}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn row(results: &[(&str, f64)]) -> Row {
        Row::new("row".into()).compared("misses", 0, results, |&misses| misses)
    }

    #[test]
    fn ratios_are_ours_over_the_baseline_and_average_geometrically() {
        let rows = [row(&[("a", 1.0), ("b", 8.0)]), row(&[("a", 6.0), ("b", 3.0)])];
        assert!((geometric_mean(&rows).unwrap() - 0.5).abs() < 1e-9);
        assert_eq!(geometric_mean(&[row(&[("a", 1.0)])]), None);
        assert_eq!(row(&[("a", 1.0), ("b", 0.0)]).ratio(), None);
    }
}
