//! How many items a full server holds for the memory that it really takes.

use super::lab::{Lab, Tier};
use super::subject::{Items, KEY_BYTES, Subject};
use crate::bench::columns::{Column, MIB, rows_and_ratios};
use crate::bench::error::Error;
use crate::bench::table::Table;

const VALUE_BYTES: u32 = 1000;

struct Held {
    flushed: f64,
    /// Before the reading, which may bring items up to RAM at the cost of others.
    reported: f64,
    readable: f64,
    resident_mib: f64,
    cached_mib: f64,
}

const COLUMNS: [Column<Held>; 7] = [
    Column::plain("written to flash", 0, |it| it.flushed),
    Column::plain("curr_items", 0, |it| it.reported),
    Column::compared("readable", 0, |it| it.readable),
    Column::compared("resident MiB", 1, |it| it.resident_mib),
    Column::plain("page cache MiB", 1, |it| it.cached_mib),
    Column::compared("items/resident MiB", 0, |it| it.readable / it.resident_mib),
    Column::compared("with page cache", 0, |it| it.readable / (it.resident_mib + it.cached_mib)),
];

pub fn measure(lab: &mut Lab) -> Result<Table, Error> {
    // Each is more than fits, even at no overhead.
    let counts = if lab.settings.quick { [85_000, 25_000] } else { [2_200_000, 130_000] };
    let [items, ram_items] = counts.map(|count| Items { count, value_bytes: VALUE_BYTES });
    let pace = lab.settings.fill_mb_per_s;
    let mut results = lab.run("density", items, |subject| {
        let held = overfill(subject, items.count, pace)?;
        Ok(Held { cached_mib: subject.file.cached_mib()?, ..held })
    })?;
    let in_ram = lab.run_own(Tier::RamOnly, "density without flash", ram_items, |subject| {
        overfill(subject, ram_items.count, pace)
    })?;
    results.extend(in_ram.map(|held| ("corecache without flash", held)));
    let notes = vec![format!(
        "{} gets {} items of {KEY_BYTES} + {VALUE_BYTES} bytes at up to {pace} MB/s, and all are \
         read back. Resident memory is the peak.",
        lab.flags(),
        items.count
    )];
    let rows = rows_and_ratios(&COLUMNS, &results);
    Ok(Table { title: "Density", heading: "server", rows, notes })
}

fn overfill(subject: &mut Subject, count: u32, mb_per_s: u32) -> Result<Held, Error> {
    subject.write(0..count, mb_per_s)?;
    Ok(Held {
        flushed: subject.stat("extstore_objects_written")?,
        reported: subject.stat("curr_items")?,
        readable: f64::from(count) - subject.missing()?.len() as f64,
        resident_mib: subject.server.peak_memory()? as f64 / MIB,
        cached_mib: 0.0,
    })
}
