//! Miss ratios at equal `-m`, with room for a share of a trace's objects.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use xxhash_rust::xxh3::xxh3_64;

use super::lab::{DAY_S, Lab, THREADS};
use super::room::Room;
use super::synthetic;
use crate::bench::error::{Error, shown_path};
use crate::bench::replay::{Options, Record, Trace, play};
use crate::bench::table::{Row, Table, geometric_mean};
use crate::bench::workload::ValueSizes;

const PERCENTS: [u64; 3] = [1, 10, 30];
const QUICK_PERCENTS: [u64; 1] = [30];
const QUICK_REQUESTS: usize = 20_000;
/// Gets go out together only while they are a tiny part of what the cache holds.
const ITEMS_PER_PIPELINED_GET: u64 = 200;
const MAX_PIPELINE: u64 = 16;

type Records<'a> = Box<dyn Iterator<Item = Result<Record, Error>> + 'a>;

pub enum Source {
    File { path: PathBuf, max_requests: usize },
    Numbers(Vec<u32>),
}

impl Source {
    pub fn records(&self) -> Result<Records<'_>, Error> {
        Ok(match self {
            Self::File { path, max_requests } => {
                Box::new(Trace::open(path, None)?.take(*max_requests))
            }
            Self::Numbers(numbers) => {
                Box::new(numbers.iter().map(|number| Ok(Record::get(number.to_string().into()))))
            }
        })
    }
}

/// A trace whose objects have been counted.
pub struct Subject {
    pub name: String,
    pub source: Source,
    pub objects: u64,
    mean_key_bytes: u32,
}

impl Subject {
    pub fn from_file(path: &Path, quick: bool) -> Result<Self, Error> {
        let name = shown_path(path.file_name().map_or(path, Path::new));
        let max_requests = if quick { QUICK_REQUESTS } else { usize::MAX };
        Self::survey(name, Source::File { path: path.into(), max_requests })
    }

    pub fn synthetic(quick: bool) -> Result<Vec<Self>, Error> {
        let traces = synthetic::traces(if quick { 1000 } else { 20_000 }).into_iter();
        traces.map(|(name, numbers)| Self::survey(name.into(), Source::Numbers(numbers))).collect()
    }

    fn survey(name: String, source: Source) -> Result<Self, Error> {
        let (mut seen, mut key_bytes) = (HashSet::new(), 0);
        for record in source.records()? {
            let key = record?.key;
            if seen.insert(xxh3_64(&key)) {
                key_bytes += key.len() as u64;
            }
        }
        let objects = seen.len() as u64;
        Ok(Self { name, source, objects, mean_key_bytes: (key_bytes / objects) as u32 })
    }
}

pub fn measure(
    lab: &mut Lab,
    title: &'static str,
    subjects: &[Subject],
    least_mib: u32,
) -> Result<Table, Error> {
    let percents = if lab.quick { &QUICK_PERCENTS[..] } else { &PERCENTS[..] };
    let mut rows = Vec::new();
    for subject in subjects {
        for &percent in percents {
            rows.push(measure_row(lab, subject, percent, least_mib)?);
        }
    }
    let mean =
        geometric_mean(&rows).map(|mean| format!("Geometric mean of the ratios: {mean:.3}."));
    let mut notes = Vec::from_iter(mean);
    notes.push(format!(
        "Both servers run with the same `-m` and `-t {THREADS}`. Items lie in the middle of the \
         smallest memcached class, from 1 KiB up, in which the share of objects fills at least \
         {least_mib} pages, and `-m` is that number of pages. `held` counts items at the end."
    ));
    notes.append(&mut lab.notes);
    Ok(Table { title, heading: "trace, room", rows, notes })
}

fn measure_row(
    lab: &mut Lab,
    subject: &Subject,
    percent: u64,
    least_mib: u32,
) -> Result<Row, Error> {
    let items = subject.objects * percent / 100;
    let room = Room::for_items(items, subject.mean_key_bytes, least_mib).ok_or_else(|| {
        let problem =
            format!("{percent}% of {} objects cannot fill {least_mib} MiB", subject.objects);
        Error::Trace { place: subject.name.clone(), problem }
    })?;
    let options = Options {
        value_size: Some(ValueSizes::fixed(room.value_bytes)),
        ttl_s: DAY_S,
        pipeline: (items / ITEMS_PER_PIPELINED_GET).clamp(1, MAX_PIPELINE) as usize,
        speed: None,
    };
    let label = format!("{}, {percent}%", subject.name);
    let results = lab.run(&label, room.memory_mib, |client, _| {
        let counts = play(client, subject.source.records()?, &options)?;
        Ok((counts.misses as f64 / counts.gets as f64, client.stat("curr_items")?))
    })?;
    Ok(Row::new(label)
        .figure("-m", 0, room.memory_mib.into())
        .figure("value bytes", 0, room.value_bytes.into())
        .each("held", 0, &results, |&(_, held)| held as f64)
        .compared("miss ratio", 4, &results, |&(miss_ratio, _)| miss_ratio))
}
