//! Hits in the near cache of `corecache::client`.

use std::time::Instant;
use std::{io, thread};

use futures_lite::future::block_on;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::bench::columns::{Column, rows};
use crate::bench::cpus::Cpus;
use crate::bench::error::Error;
use crate::bench::proxy::Lab;
use crate::bench::rounds::{Runs, take_turns};
use crate::bench::table::Table;
use crate::bench::wire::PATIENCE;
use crate::client::{self, Client, Lifetime, NearCache, Raw};

/// Each with its prefix, its keys, their bytes, and whether it has a thread on every CPU.
const CASES: [(&str, &str, usize, usize, bool); 7] = [
    ("1,000 keys, 1 thread", "plain", 1000, 100, false),
    ("1,000 keys, all CPUs", "plain", 1000, 100, true),
    ("1 key, 1 thread", "plain", 1, 100, false),
    ("1 key, all CPUs", "plain", 1, 100, true),
    ("1,000 encrypted keys, 1 thread", "secret", 1000, 100, false),
    ("1,000 keys of 4 kB, 1 thread", "plain-large", 1000, 4000, false),
    ("1,000 encrypted keys of 4 kB, 1 thread", "secret-large", 1000, 4000, false),
];
const CALLS_PER_LOOK: u32 = 1000;

struct Run {
    per_s: f64,
    nanos: f64,
}

const COLUMNS: [Column<Runs<Run>>; 3] = [
    Column::plain("hits/s", 0, |runs| runs.median(|it| it.per_s)),
    Column::plain("±%", 0, |runs| runs.spread_percent(|it| it.per_s)),
    Column::plain("ns a hit", 0, |runs| runs.median(|it| it.nanos)),
];

pub fn measure(lab: &Lab) -> Result<Table, Error> {
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build();
    let runtime = runtime.map_err(Error::system("start a runtime"))?;
    let failed = |error: client::Error| Error::system("use the client")(io::Error::other(error));
    let builder = Client::builder(lab.nodes.iter().map(|node| node.address)).timeout(PATIENCE);
    let builder = builder.near_cache(NearCache::new([""])).encrypt("secret", [[0x5a; 32]]);
    let cache = runtime.block_on(builder.build()).map_err(failed)?;
    let cpus = Cpus::allowed().map_err(Error::system("list the CPUs"))?;
    let names = CASES.map(|it| it.0);
    let results = take_turns((&lab.progress, lab.args.runs), "hits", &names, |index, round| {
        let (_, prefix, count, bytes, is_parallel) = CASES[index];
        let keys = Vec::from_iter((0..count).map(|number| format!("{prefix}:{number:014}")));
        let value = Raw { bytes: vec![7; bytes], flags: 0 };
        let items = keys.iter().map(|key| (key, value.clone()));
        runtime.block_on(cache.warm(items, Lifetime::FOREVER)).map_err(failed)?;
        runtime.block_on(cache.get_many::<Raw>(&keys));
        let threads = if is_parallel { cpus.as_slice().len() } else { 1 };
        let (started, duration) = (Instant::now(), lab.args.duration / 2);
        let read = |turn: usize| -> io::Result<f64> {
            cpus.pin_to_one(turn)?;
            let (_context, mut calls) = (runtime.enter(), 0);
            let mut random = SmallRng::seed_from_u64(round << 32 | turn as u64);
            block_on(async {
                while calls == 0 || started.elapsed() < duration {
                    for _ in 0..CALLS_PER_LOOK {
                        let found = cache.get::<Raw>(&keys[random.random_range(0..count)]).await;
                        if found.map_err(io::Error::other)?.is_none_or(|it| it != value) {
                            return Err(io::Error::other("a value is missing or wrong"));
                        }
                    }
                    calls += CALLS_PER_LOOK;
                }
                Ok(calls.into())
            })
        };
        let calls: io::Result<f64> = thread::scope(|scope| {
            let readers = Vec::from_iter((0..threads).map(|turn| scope.spawn(move || read(turn))));
            readers.into_iter().map(|it| it.join().expect("it does not panic")).sum()
        });
        let per_s =
            calls.map_err(Error::system("use the client"))? / started.elapsed().as_secs_f64();
        Ok(Run { per_s, nanos: 1e9 * threads as f64 / per_s })
    })?;
    let notes =
        vec!["Values have 100 bytes unless stated. The time includes checking each.".into()];
    Ok(Table {
        title: "Hits in the library",
        heading: "reads",
        rows: rows(&COLUMNS, &results),
        notes,
    })
}
