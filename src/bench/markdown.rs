//! Tables that read well both on a terminal and as Markdown.

use std::fmt;

/// The first line is the heading. The first `labels` columns align left, and the figures right.
pub fn write_markdown(
    f: &mut fmt::Formatter<'_>,
    lines: &[Vec<String>],
    labels: usize,
) -> fmt::Result {
    let width = |column: usize| {
        let widths = lines.iter().map(|line| line[column].chars().count());
        widths.max().unwrap_or(0)
    };
    for (index, line) in lines.iter().enumerate() {
        for (column, cell) in line.iter().enumerate() {
            match column {
                _ if column < labels => write!(f, "| {cell:<0$} ", width(column))?,
                _ => write!(f, "| {cell:>0$} ", width(column))?,
            }
        }
        writeln!(f, "|")?;
        if index == 0 {
            for column in 0..line.len() {
                let end = if column < labels { '-' } else { ':' };
                write!(f, "|{}{end}", "-".repeat(width(column) + 1))?;
            }
            writeln!(f, "|")?;
        }
    }
    Ok(())
}
