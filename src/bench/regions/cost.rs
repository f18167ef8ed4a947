//! The rate of sets on a node whose keys are replicated, whose other keys are, and in no region.

use super::lab::{Lab, count};
use crate::bench::error::Error;
use crate::bench::load::Plan;
use crate::bench::rounds::{run_load, take_turns};
use crate::bench::table::{Row, Table};

const CASES: [(&str, &str, u32); 4] = [
    ("replicated keys", "bench:=copies", 1),
    ("replicated keys, 16 per write", "bench:=copies", 16),
    ("other keys", "session:=copies", 1),
    ("other keys, 16 per write", "session:=copies", 16),
];

struct Run {
    per_s: f64,
    withheld_percent: f64,
}

pub fn measure(lab: &Lab) -> Result<Table, Error> {
    let mut rows = Vec::new();
    for (label, rule, pipeline) in CASES {
        let results = take_turns(
            (&lab.progress, lab.args.runs),
            label,
            &["region", "none"],
            |index, seed| {
                let buses = lab.buses()?;
                let server = lab.node("eu", &buses, (index == 0).then_some(rule))?;
                let tally =
                    run_load(&Plan { pipeline, ..lab.sets(&server, seed) }, lab.args.duration)?;
                let (sets, withheld) =
                    (tally.requests as f64, count(&server, &["values_withheld"])?);
                Ok(Run {
                    per_s: sets / tally.elapsed.as_secs_f64(),
                    withheld_percent: 100.0 * withheld / sets,
                })
            },
        )?;
        let row = Row::new(label.into())
            .compared("sets/s", 0, &results, |runs| runs.median(|it| it.per_s))
            .each("±%", 0, &results, |runs| runs.spread_percent(|it| it.per_s))
            .figure("% sent as deletes", 1, results[0].1.median(|it| it.withheld_percent));
        rows.push(row);
    }
    let notes = vec![
        "64 connections. The node's bus runs on the CPUs of the load, and nobody reads it.".into(),
    ];
    Ok(Table { title: "The cost to writes", heading: "load", rows, notes })
}
