//! `corecache::client` on one thread, with its default settings.

use std::io;
use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tokio::task::JoinSet;

use super::Lab;
use super::routers::VALUE_BYTES;
use crate::bench::columns::{Column, rows};
use crate::bench::error::Error;
use crate::bench::rounds::{Runs, take_turns};
use crate::bench::table::Table;
use crate::client::{self, Client, Lifetime, Raw};
use crate::sys;

const MULTIGET_KEYS: usize = 32;

#[derive(Clone, Copy)]
enum Call {
    Get,
    Set,
    GetMany,
}

/// Each with how many tasks make it.
const LOADS: [(&str, Call, u64); 5] = [
    ("get, 1 task", Call::Get, 1),
    ("get, 64 tasks", Call::Get, 64),
    ("get, 1,024 tasks", Call::Get, 1024),
    ("set, 1,024 tasks", Call::Set, 1024),
    ("get_many of 32, 64 tasks", Call::GetMany, 64),
];

struct Run {
    keys_per_s: f64,
    cpu_us: f64,
}

const COLUMNS: [Column<Runs<Run>>; 3] = [
    Column::plain("keys/s", 0, |runs| runs.median(|it| it.keys_per_s)),
    Column::plain("±%", 0, |runs| runs.spread_percent(|it| it.keys_per_s)),
    Column::plain("CPU µs a key", 2, |runs| runs.median(|it| it.cpu_us)),
];

pub fn measure(lab: &Lab) -> Result<Table, Error> {
    lab.placement
        .server_cpus
        .confine_thread()
        .map_err(Error::system("move to the proxy's CPUs"))?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let runtime = runtime.map_err(Error::system("start a runtime"))?;
    let failed = |error: client::Error| Error::system("use the client")(io::Error::other(error));
    let (keys, duration) = (lab.args.keys, lab.args.duration);
    let cache = runtime.block_on(async {
        let builder = Client::builder(lab.nodes.iter().map(|node| node.address));
        let cache = builder.timeout(Duration::from_secs(10)).build().await?;
        cache.warm((0..keys).map(|it| (key(it), value(it))), Lifetime::FOREVER).await.map(|_| cache)
    });
    let cache = cache.map_err(failed)?;
    let results = take_turns(
        (&lab.progress, lab.args.runs),
        "library",
        &LOADS.map(|it| it.0),
        |index, round| {
            let ((_, call, tasks), started, cpu_before) =
                (LOADS[index], Instant::now(), sys::thread_cpu_time());
            let caller = |task| {
                call_until(cache.clone(), call, (keys, round << 32 | task), started + duration)
            };
            let counts = runtime.block_on(async {
                (0..tasks).map(caller).collect::<JoinSet<_>>().join_all().await
            });
            let count = counts
                .into_iter()
                .sum::<Result<usize, _>>()
                .map_err(Error::system("use the client"))? as f64;
            let cpu_us = (sys::thread_cpu_time() - cpu_before).as_secs_f64() * 1e6 / count;
            Ok(Run { keys_per_s: count / started.elapsed().as_secs_f64(), cpu_us })
        },
    )?;
    let notes = vec!["The time includes making each key and checking each value.".into()];
    Ok(Table { title: "Library", heading: "calls", rows: rows(&COLUMNS, &results), notes })
}

fn key(number: u32) -> [u8; 20] {
    let mut key = *b"library:000000000000";
    let mut buffer = itoa::Buffer::new();
    let digits = buffer.format(number).as_bytes();
    key[20 - digits.len()..].copy_from_slice(digits);
    key
}

fn value(number: u32) -> Raw {
    Raw { bytes: vec![number as u8; VALUE_BYTES as usize], flags: number }
}

/// Returns how many keys it has got or set.
async fn call_until(
    cache: Client,
    call: Call,
    (keys, seed): (u32, u64),
    end: Instant,
) -> io::Result<usize> {
    let (mut random, mut count) = (SmallRng::seed_from_u64(seed), 0);
    let check = |number: u32, found: Result<Option<Raw>, _>| match found
        .map_err(io::Error::other)?
    {
        Some(it) if it.flags == number && it.bytes == [number as u8; VALUE_BYTES as usize] => Ok(1),
        _ => Err(io::Error::other("a value is missing or wrong")),
    };
    while count == 0 || Instant::now() < end {
        let number = random.random_range(0..keys);
        count += match call {
            Call::Get => check(number, cache.get(key(number)).await)?,
            Call::Set => {
                cache
                    .set(key(number), &value(number), Lifetime::FOREVER)
                    .await
                    .map_err(io::Error::other)?;
                1
            }
            Call::GetMany => {
                let numbers = [(); MULTIGET_KEYS].map(|()| random.random_range(0..keys));
                let found = cache.get_many(numbers.map(key)).await;
                numbers
                    .into_iter()
                    .zip(found)
                    .map(|(number, it)| check(number, it))
                    .sum::<io::Result<_>>()?
            }
        };
    }
    Ok(count)
}
