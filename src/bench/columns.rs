//! Tables with a row for each result, and rows for the ratios between results.

use crate::bench::table::Row;

pub const MIB: f64 = (1 << 20) as f64;

pub struct Column<T> {
    name: &'static str,
    decimals: usize,
    /// NaN where a result has no such figure.
    figure: fn(&T) -> f64,
    is_compared: bool,
}

impl<T> Column<T> {
    pub const fn plain(name: &'static str, decimals: usize, figure: fn(&T) -> f64) -> Self {
        Self { name, decimals, figure, is_compared: false }
    }

    /// One that the rows of ratios fill too.
    pub const fn compared(name: &'static str, decimals: usize, figure: fn(&T) -> f64) -> Self {
        Self { name, decimals, figure, is_compared: true }
    }
}

pub fn rows<T>(columns: &[Column<T>], results: &[(&str, T)]) -> Vec<Row> {
    let row = |(label, result): &(&str, T)| {
        columns.iter().fold(Row::new((*label).into()), |row, column| {
            row.figure(column.name, column.decimals, (column.figure)(result))
        })
    };
    results.iter().map(row).collect()
}

/// The same, and then the first result divided by each of the others.
pub fn rows_and_ratios<T>(columns: &[Column<T>], results: &[(&str, T)]) -> Vec<Row> {
    let mut rows = rows(columns, results);
    let (first_label, first) = &results[0];
    for (label, other) in &results[1..] {
        let row = Row::new(format!("{first_label} ÷ {label}"));
        rows.push(columns.iter().fold(row, |row, column| {
            let ratio = (column.figure)(first) / (column.figure)(other);
            row.figure(column.name, 2, if column.is_compared { ratio } else { f64::NAN })
        }));
    }
    rows
}
