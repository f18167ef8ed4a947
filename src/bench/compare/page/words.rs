//! What the page says in words: the outcome, and how to read the rest.

use crate::bench::compare::results::{Comparison, P99, RowResult, Series, THROUGHPUT};

/// Each term with its meaning.
pub const TERMS: [(&str, &str); 8] = [
    ("requests/s", "The requests answered in a second. Higher is better."),
    (
        "p50, p99, p99.9",
        "Half, 99% and 99.9% of the requests took at most this long. Lower is better.",
    ),
    ("CPU µs/req", "The server's CPU time for one request. Lower is better."),
    (
        "÷",
        "One server's figure divided by the other's. Over 1× is better for requests/s, and under 1× for times.",
    ),
    (
        "spread",
        "Half the range of the runs, as a share of their median. A smaller difference may be noise.",
    ),
    (
        "floor",
        "A server that answers without storing anything. It shows the most that this machine and load allow.",
    ),
    (
        "load busy",
        "The share of its time that the load generator worked. Near 100%, the server may be faster than shown.",
    ),
    (
        "* and hollow points",
        "Unreliable: a note under the table holds for most of the runs behind this figure.",
    ),
];

/// Whole sentences.
pub fn summary(comparison: &Comparison) -> Vec<String> {
    let pairs: Vec<_> = comparison.rows.iter().filter_map(Pair::of).collect();
    let Some(first) = pairs.first() else {
        return vec![
            "There was no second server to compare with, so the table has only plain figures."
                .into(),
        ];
    };
    let rated = || pairs.iter().filter(|it| !it.is_paced());
    let count = |verdict| rated().filter(|it| it.verdict() == verdict).count();
    let mut sentences = vec![format!(
        "Of the {} loads at full speed, {} is faster than {} on {}, slower on {}, and within the noise on {}.",
        rated().count(),
        first.ours.server,
        first.baseline.server,
        count(Some(true)),
        count(Some(false)),
        count(None),
    )];
    sentences.extend(pairs.iter().map(Pair::sentence));
    sentences
}

struct Pair<'a> {
    row: &'a RowResult,
    ours: &'a Series,
    baseline: &'a Series,
}

impl<'a> Pair<'a> {
    fn of(row: &'a RowResult) -> Option<Self> {
        let ours = row.servers.first().filter(|it| !it.is_baseline)?;
        // The floor and corecache's own variants are no rivals.
        let is_rival = |it: &&Series| {
            it.is_baseline && it.server != "floor" && !it.server.starts_with("corecache")
        };
        Some(Self { row, ours, baseline: row.servers.iter().find(is_rival)? })
    }

    fn is_paced(&self) -> bool {
        self.ours.runs[0].report.rate.is_some()
    }

    /// Whether ours is faster. `None` if the runs of the two overlap, or are too few to tell.
    fn verdict(&self) -> Option<bool> {
        let ([ours, theirs], runs) =
            ([self.ours, self.baseline].map(|it| it.sorted(THROUGHPUT)), self.ours.runs.len());
        let (is_faster, is_slower) = (ours.first() > theirs.last(), ours.last() < theirs.first());
        (runs > 1 && (is_faster || is_slower)).then_some(is_faster)
    }

    fn sentence(&self) -> String {
        let [rate, p99] =
            [THROUGHPUT, P99].map(|it| self.ours.median(it) / self.baseline.median(it));
        let rate = if self.is_paced() {
            String::new()
        } else {
            format!("it answers {rate:.2} times as many requests, and ")
        };
        let doubt = if self.ours.is_unreliable() || self.baseline.is_unreliable() {
            " These figures are unreliable."
        } else {
            ""
        };
        format!(
            "In the row {} ({}), {rate}its p99 is {p99:.2} times that of {}.{doubt}",
            self.row.name, self.row.about, self.baseline.server
        )
    }
}
