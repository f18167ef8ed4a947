//! `stats mrc` beside real replays at each of its sizes.

use std::net::TcpStream;

use super::lab::{DAY_S, Lab, MIB, THREADS};
use super::misses::Subject;
use crate::bench::error::Error;
use crate::bench::load::Control;
use crate::bench::load::connect::Link;
use crate::bench::replay::{Options, play};
use crate::bench::server::Server;
use crate::bench::table::{Row, Table};
use crate::bench::workload::ValueSizes;

const MEMORY_MIB: u32 = 16;
/// As `stats mrc` names them.
const SCALES: [f64; 5] = [0.25, 0.5, 1.0, 2.0, 4.0];
const PERCENTS: [u64; 2] = [5, 20];

pub fn measure(lab: &mut Lab, subjects: &[Subject]) -> Result<Table, Error> {
    let mut rows = Vec::new();
    for subject in subjects {
        for percent in PERCENTS.into_iter().skip(lab.quick.into()) {
            rows.extend(measure_sizes(lab, subject, percent)?);
        }
    }
    let notes = vec![format!(
        "The estimates come from the replay at `-m {MEMORY_MIB} -t {THREADS}`, with values of a size at \
         which the share of objects fits. A row without one had too few samples."
    )];
    Ok(Table { title: "Miss-ratio curve", heading: "trace, room, scale", rows, notes })
}

fn measure_sizes(lab: &mut Lab, subject: &Subject, percent: u64) -> Result<Vec<Row>, Error> {
    let value_bytes =
        (u64::from(MEMORY_MIB) * MIB / (subject.objects * percent / 100).max(32)) as u32;
    let options = Options {
        value_size: Some(ValueSizes::fixed(value_bytes)),
        ttl_s: DAY_S,
        pipeline: 1,
        speed: None,
    };
    let label = |scale| format!("{}, {percent}%, {scale}×", subject.name);
    let mut replays = Vec::new();
    for scale in SCALES {
        replays.push(lab.run_own(
            &[],
            &label(scale),
            (f64::from(MEMORY_MIB) * scale) as u32,
            |client, server| {
                let counts = play(client, subject.source.records()?, &options)?;
                let estimates = estimates(server).map_err(Error::system("read stats mrc"))?;
                Ok((100.0 - 100.0 * counts.misses as f64 / counts.gets as f64, estimates))
            },
        )?);
    }
    let row = |((scale, (real, _)), estimate): ((f64, &(f64, _)), Option<f64>)| {
        let row = Row::new(label(scale)).figure("hits, %", 1, *real);
        match estimate {
            Some(it) => row.figure("estimate", 1, it).figure("error", 1, it - real),
            None => row,
        }
    };
    Ok(SCALES.into_iter().zip(&replays).zip(replays[2].1).map(row).collect())
}

/// In percent.
fn estimates(server: &Server) -> std::io::Result<[Option<f64>; SCALES.len()]> {
    let link = Link { session: None, socket: TcpStream::connect(server.address)? };
    let stats = Control::new(link).stats("stats mrc")?;
    let percent =
        |scale| Some(100.0 * stats.get(&format!("{scale}:hit_ratio"))?.parse::<f64>().ok()?);
    Ok(SCALES.map(percent))
}
