//! Whether memory moves to a new size of value.

use super::density::overfill_with;
use super::lab::{DAY_S, Lab, THREADS};
use crate::bench::error::Error;
use crate::bench::numbered::keys;
use crate::bench::replay::{Options, Record, play};
use crate::bench::table::{Row, Table};
use crate::bench::workload::ValueSizes;

const KEY_BYTES: u8 = 20;
const OLD_VALUE_BYTES: u32 = 100;
const NEW_VALUE_BYTES: u32 = 4000;
/// The new values take about half of the memory.
const NEW_KEYS_PER_MIB: u32 = 125;
const PASSES: usize = 4;

pub fn measure(lab: &mut Lab) -> Result<Table, Error> {
    let memory_mib = if lab.quick { 16 } else { 128 };
    let new_keys = NEW_KEYS_PER_MIB * memory_mib;
    let value_size = Some(ValueSizes::fixed(NEW_VALUE_BYTES));
    let options = Options { value_size, ttl_s: DAY_S, pipeline: 1, speed: None };
    let key = keys(KEY_BYTES);
    let hit_ratios = lab.run("shift of sizes", memory_mib, |client, _| {
        let first = overfill_with(client, KEY_BYTES, OLD_VALUE_BYTES, memory_mib)?;
        let pass = |_| {
            let records = (first..first + new_keys).map(|number| Ok(Record::get(key(number))));
            Ok(1.0 - play(client, records, &options)?.misses as f64 / f64::from(new_keys))
        };
        (0..PASSES).map(pass).collect::<Result<Vec<_>, Error>>()
    })?;
    let row = |pass: usize| {
        Row::new((pass + 1).to_string()).each("hit ratio", 3, &hit_ratios, |ratios| ratios[pass])
    };
    let mut notes = vec![format!(
        "`-m {memory_mib} -t {THREADS}` is filled with values of {OLD_VALUE_BYTES} bytes. Each pass \
         then goes cache-aside over {new_keys} keys of {NEW_VALUE_BYTES} bytes, with no pause."
    )];
    notes.append(&mut lab.notes);
    Ok(Table {
        title: "Shift of sizes",
        heading: "pass",
        rows: (0..PASSES).map(row).collect(),
        notes,
    })
}
