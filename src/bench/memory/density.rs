//! How many items a full server holds for the memory that it really takes.

use xxhash_rust::xxh3::xxh3_64;

use super::lab::{DAY_S, Lab, MIB, THREADS};
use crate::bench::error::Error;
use crate::bench::numbered::{count_readable, keys};
use crate::bench::replay::Client;
use crate::bench::table::{Row, Table};

/// No server spends less on an item beyond its key and value.
const LEAST_OVERHEAD_BYTES: u64 = 8;
const OVERFILL: f64 = 1.5;

#[derive(Clone, Copy)]
struct Shape {
    key_bytes: u8,
    /// The least and the most.
    value_bytes: (u32, u32),
}

const fn fixed(key_bytes: u8, value_bytes: u32) -> Shape {
    Shape { key_bytes, value_bytes: (value_bytes, value_bytes) }
}

const MIXED: Shape = Shape { key_bytes: 20, value_bytes: (16, 16_384) };
const QUICK_SHAPES: [Shape; 3] = [fixed(20, 273), fixed(23, 9497), MIXED];
const SHAPES: [Shape; 11] = [
    fixed(8, 1),
    fixed(20, 32),
    fixed(20, 100),
    fixed(20, 273),
    fixed(44, 1030),
    // Fills memcached's chunk of 1,184 bytes exactly.
    fixed(20, 1105),
    fixed(23, 9497),
    fixed(72, 20_134),
    fixed(20, 100 << 10),
    fixed(20, 900 << 10),
    MIXED,
];

impl Shape {
    fn label(self) -> String {
        match self.value_bytes {
            (least, most) if least == most => format!("{} + {least}", self.key_bytes),
            (least, most) => format!("{} + {least} to {most}", self.key_bytes),
        }
    }

    /// Each doubling of the size is as likely as the next.
    fn value_bytes(self, number: u32) -> u32 {
        let (least, most) = (f64::from(self.value_bytes.0), f64::from(self.value_bytes.1));
        let share = xxh3_64(&number.to_le_bytes()) as f64 / u64::MAX as f64;
        (least * (most / least).powf(share)) as u32
    }
}

struct Held {
    items: f64,
    peak_mib: f64,
}

pub fn measure(lab: &mut Lab) -> Result<Table, Error> {
    let (memory_mib, shapes) = if lab.quick { (16, &QUICK_SHAPES[..]) } else { (128, &SHAPES[..]) };
    let bound_mib = 1.05 * f64::from(memory_mib) + 16.0 + 32.0;
    let mut rows = Vec::new();
    for &shape in shapes {
        let held = lab.run(&shape.label(), memory_mib, |client, server| {
            let written = overfill(client, shape, memory_mib)?;
            let key = keys(shape.key_bytes);
            let items = count_readable(client, 0..written, key, shape.value_bytes.1)?;
            Ok(Held { items: items as f64, peak_mib: server.peak_memory()? as f64 / MIB as f64 })
        })?;
        for (server, _) in held.iter().filter(|(_, held)| held.peak_mib > bound_mib) {
            lab.notes.push(format!("{}: {server} went over the bound.", shape.label()));
        }
        let row = Row::new(shape.label())
            .compared("items/MiB", 2, &held, |held| held.items / held.peak_mib)
            .each("bytes/item", 1, &held, |held| held.peak_mib * MIB as f64 / held.items)
            .each("peak MiB", 1, &held, |held| held.peak_mib);
        rows.push(row);
    }
    let mut notes = vec![format!(
        "Items read back after overfilling `-m {memory_mib} -t {THREADS}`, against peak resident \
         memory. The bound on the peak is {bound_mib:.1} MiB (1.05 × `-m` + 16 + 32)."
    )];
    notes.append(&mut lab.notes);
    Ok(Table { title: "Density", heading: "key + value bytes", rows, notes })
}

/// Stores more than fits, under keys numbered from 0, and returns their count.
pub fn overfill_with(
    client: &mut Client,
    key_bytes: u8,
    value_bytes: u32,
    memory_mib: u32,
) -> Result<u32, Error> {
    overfill(client, fixed(key_bytes, value_bytes), memory_mib)
}

fn overfill(client: &mut Client, shape: Shape, memory_mib: u32) -> Result<u32, Error> {
    let key = keys(shape.key_bytes);
    let goal_bytes = (f64::from(memory_mib) * OVERFILL) as u64 * MIB;
    let (mut count, mut bytes) = (0, 0);
    while bytes < goal_bytes {
        let value_bytes = shape.value_bytes(count);
        client.store("set", &key(count), value_bytes, DAY_S)?;
        bytes += u64::from(shape.key_bytes) + u64::from(value_bytes) + LEAST_OVERHEAD_BYTES;
        count += 1;
    }
    client.settle()?;
    Ok(count)
}
