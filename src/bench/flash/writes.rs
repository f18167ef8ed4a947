//! Whether a server loses items under steady writes while its flash has room.

use super::lab::Lab;
use super::subject::{Items, Subject};
use crate::bench::columns::{Column, rows};
use crate::bench::error::Error;
use crate::bench::table::Table;

const MB_PER_S: u32 = 60;
const VALUE_BYTES: u32 = 4000;
const DROP_REASONS: [&str; 5] = ["full", "busy", "budget", "memory", "errors"];

struct Outcome {
    mb_per_s: f64,
    refused: f64,
    lost: f64,
    lost_share: f64,
    amplification: f64,
    /// Those of corecache's counts of dropped items that are not zero.
    drops: Vec<String>,
}

const COLUMNS: [Column<Outcome>; 5] = [
    Column::plain("MB/s reached", 1, |it| it.mb_per_s),
    Column::plain("lost", 0, |it| it.lost),
    Column::plain("lost %", 2, |it| it.lost_share * 100.0),
    Column::plain("of those, refused", 0, |it| it.refused),
    Column::plain("write amplification", 2, |it| it.amplification),
];

pub fn measure(lab: &mut Lab) -> Result<Table, Error> {
    let count = if lab.settings.quick { 7500 } else { 225_000 };
    let items = Items { count, value_bytes: VALUE_BYTES };
    let results = lab.run("writes", items, |subject| write_and_read_back(subject, count))?;
    let mut notes = vec![format!(
        "{} gets {count} new values of {VALUE_BYTES} bytes at {MB_PER_S} MB/s, and all are read \
         back.",
        lab.flags()
    )];
    for (server, outcome) in results.iter().filter(|(_, outcome)| !outcome.drops.is_empty()) {
        notes.push(format!("{server} counted {}.", outcome.drops.join(", ")));
    }
    Ok(Table { title: "Writes", heading: "server", rows: rows(&COLUMNS, &results), notes })
}

fn write_and_read_back(subject: &mut Subject, count: u32) -> Result<Outcome, Error> {
    let mb_per_s = subject.write(0..count, MB_PER_S)?;
    // Before the reading, which may bring items up to RAM and so cause more writes.
    let amplification = subject.stat("flash_write_amplification")?;
    let lost = subject.missing()?.len() as f64;
    let mut drops = Vec::new();
    for name in DROP_REASONS.map(|reason| format!("flash_dropped_{reason}")) {
        let dropped = subject.stat(&name)?;
        drops.extend((dropped > 0.0).then(|| format!("{dropped} in `{name}`")));
    }
    let (refused, lost_share) = (subject.client.refused as f64, lost / f64::from(count));
    Ok(Outcome { mb_per_s, refused, lost, lost_share, amplification, drops })
}
