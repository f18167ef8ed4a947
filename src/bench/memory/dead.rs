//! Whether live items are evicted while expired ones hold memory.

use std::thread;
use std::time::Duration;

use super::lab::{DAY_S, Lab, THREADS};
use crate::bench::error::Error;
use crate::bench::numbered::{count_readable, keys};
use crate::bench::table::{Row, Table};

const KEY_BYTES: u8 = 20;
const VALUE_BYTES: u32 = 1000;
const SHORT_TTL_S: u32 = 2;
const SHORT_PER_LONG: u32 = 5;
/// A pause after each burst caps the rate, so the live set fits however fast the machine is.
const PAUSE: Duration = Duration::from_millis(100);
/// With the pause, short-lived items take up to an eighth of the memory a second.
const MIB_PER_LONG_IN_BURST: f64 = 0.4;

pub fn measure(lab: &mut Lab) -> Result<Table, Error> {
    let (memory_mib, bursts) = if lab.quick { (16, 10) } else { (64, 120) };
    let long_per_burst = (f64::from(memory_mib) / MIB_PER_LONG_IN_BURST) as u32;
    let long_items = bursts * long_per_burst;
    let key = keys(KEY_BYTES);
    let results = lab.run("dead items", memory_mib, |client, _| {
        for long in 0..long_items {
            client.store("set", &key(long), VALUE_BYTES, DAY_S)?;
            for short in long * SHORT_PER_LONG..(long + 1) * SHORT_PER_LONG {
                client.store("set", &key(long_items + short), VALUE_BYTES, SHORT_TTL_S)?;
            }
            if (long + 1) % long_per_burst == 0 {
                client.settle()?;
                thread::sleep(PAUSE);
            }
        }
        let kept = count_readable(client, 0..long_items, &key, VALUE_BYTES)?;
        Ok((client.stat("evictions")?, u64::from(long_items) - kept))
    })?;
    let row = Row::new(format!("{SHORT_TTL_S} s and 1 day"))
        .each("evictions", 0, &results, |&(evictions, _)| evictions as f64)
        .each("1-day items lost", 0, &results, |&(_, lost)| lost as f64);
    let mut notes = vec![format!(
        "`-m {memory_mib} -t {THREADS}` gets {long_items} values of {VALUE_BYTES} bytes that live \
         a day, mixed with {SHORT_PER_LONG} times as many that live {SHORT_TTL_S} s, over at least \
         {:?}. The live ones never take more than two thirds of the memory.",
        PAUSE * bursts
    )];
    notes.append(&mut lab.notes);
    Ok(Table { title: "Dead items", heading: "TTLs", rows: vec![row], notes })
}
