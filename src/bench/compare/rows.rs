//! The workloads that servers are compared on. To add one, add an entry to [`ROWS`].

use std::sync::LazyLock;

use crate::bench::workload::{Popularity, ValueSizes, Workload};

pub struct Row {
    pub name: &'static str,
    pub about: &'static str,
    pub workload: Workload,
    pub connections: u32,
    pub pipeline: u32,
    pub pace: Pace,
}

pub enum Pace {
    Closed,
    /// A share of what the baseline server reached in an earlier row.
    Open {
        share: f64,
        of_row: &'static str,
    },
}

const WORKLOAD: Workload = Workload {
    keys: 1_000_000,
    key_size: 20,
    distribution: Popularity::Uniform,
    value_size: ValueSizes::fixed(100),
    set_share: 0.1,
    multiget: 1,
};

pub static ROWS: LazyLock<Vec<Row>> = LazyLock::new(|| {
    vec![
        Row {
            name: "unpipelined",
            about: "one command per write",
            workload: WORKLOAD,
            connections: 64,
            pipeline: 1,
            pace: Pace::Closed,
        },
        Row {
            name: "pipelined",
            about: "16 commands per write",
            workload: WORKLOAD,
            connections: 64,
            pipeline: 16,
            pace: Pace::Closed,
        },
        Row {
            name: "multiget",
            about: "32 keys per get",
            workload: Workload { multiget: 32, ..WORKLOAD },
            connections: 64,
            pipeline: 1,
            pace: Pace::Closed,
        },
        Row {
            name: "open-loop",
            about: "70% of the unpipelined peak of memcached, or of corecache when alone",
            workload: WORKLOAD,
            connections: 64,
            pipeline: 1,
            pace: Pace::Open { share: 0.7, of_row: "unpipelined" },
        },
    ]
});

/// The rows named, with those that they take their rate from. No names means all rows.
pub fn select(names: &[String]) -> Vec<&'static Row> {
    let is_named = |row: &Row| names.is_empty() || names.iter().any(|name| name == row.name);
    let is_needed = |row: &Row| {
        ROWS.iter().any(|other| {
            is_named(other) && matches!(other.pace, Pace::Open { of_row, .. } if of_row == row.name)
        })
    };
    ROWS.iter().filter(|row| is_named(row) || is_needed(row)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_open_row_brings_the_row_that_sets_its_rate_and_runs_after_it() {
        for row in ROWS.iter() {
            let selected = select(&[row.name.to_owned()]);
            let names: Vec<_> = selected.iter().map(|row| row.name).collect();
            match row.pace {
                Pace::Closed => assert_eq!(names, [row.name]),
                Pace::Open { of_row, .. } => assert_eq!(names, [of_row, row.name]),
            }
        }
    }
}
