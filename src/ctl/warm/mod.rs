//! `warm`: lists the source's keys, then copies their items, hottest first.
//!
//! A value is read just before it is written, so a slow copy does not carry old values.
//!
//! The order comes from `lru_crawler metadump`, since `mgdump` tells no heat. Reads use `mg` with
//! `u`, so the source keeps its eviction order. A full target ends the copy, because going on would
//! push out the hottest items, which went in first.

mod heat;
mod pace;
mod progress;
mod tally;
mod target;

use std::path::PathBuf;
use std::thread;
use std::time::Instant;

use super::access::{Access, PASSWORD_VARIABLE, login};
use super::error::Error;
use super::exit::{FAILED, complain};
use super::output::{self, Format};
use super::reading::unix_now;
use super::session::{Key, Session};
use crate::client::wire::{Address, Endpoint};
use crate::units::parse_bytes;
use heat::{Entry, HeatOrder};
use progress::Progress;
use tally::Tally;
use target::Target;

pub use pace::Pace;

const BATCH_KEYS_MAX: u32 = 64;
const BATCH_BYTES_MAX: u32 = 256 << 10;
/// The exit code of a copy that left live items behind.
const INCOMPLETE: u8 = 1;

#[derive(clap::Args)]
pub struct Args {
    /// The server to read
    #[arg(long, value_name = "ADDRESS")]
    from: Address,
    /// The server to fill. Keys that it already holds keep their values
    #[arg(long, value_name = "ADDRESS")]
    to: Address,
    /// Items a second, at most
    #[arg(long, value_name = "ITEMS", default_value_t = 10_000)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    rate: u32,
    /// Bytes of values a second, at most
    #[arg(long, value_name = "BYTES", default_value = "32m", value_parser = parse_bandwidth)]
    bandwidth: u32,
    /// Copy only this many of the hottest items
    #[arg(long, value_name = "ITEMS")]
    limit: Option<u64>,
    /// Go on when the target is full, although colder items then push out hotter ones
    #[arg(long)]
    evict: bool,
    /// The source's user, if it is not --user
    #[arg(long, value_name = "NAME", requires = "from_password_file")]
    from_user: Option<String>,
    /// A file whose first line is that user's password
    #[arg(long, value_name = "FILE", requires = "from_user")]
    from_password_file: Option<PathBuf>,
}

fn parse_bandwidth(text: &str) -> Result<u32, &'static str> {
    parse_bytes(text).filter(|&bytes| bytes > 0).ok_or("expected 1 to 4095m, such as 500k or 32m")
}

pub fn run(access: &Access, args: &Args, format: Format) -> Result<u8, Error> {
    // With another login it is a copy between tenants.
    if args.from == args.to && args.from_user.is_none() {
        return Err(Error::Local("--from and --to name the same server".into()));
    }
    let mut endpoints = access.endpoints(&[args.from.clone(), args.to.clone()])?;
    if let Some(user) = &args.from_user {
        endpoints[0].login =
            Some(login(user, args.from_password_file.as_deref(), PASSWORD_VARIABLE)?);
    }
    let (source, target) = (&endpoints[0], &endpoints[1]);
    // A wrong target should not cost a whole listing to find.
    Target::open(target)?;

    let (started, mut progress) = (Instant::now(), Progress::new());
    let order = list(source, &mut progress).map_err(|error| error.at(&source.address))?;
    let mut tally = Tally { listed: order.len(), ..Tally::default() };
    let outcome = copy(source, target, order, args, &mut tally, &mut progress);
    drop(progress);

    tally.secs = started.elapsed().as_secs_f64();
    tally.error = outcome.as_ref().err().map(Error::to_string);
    match format {
        Format::Text => output::print(tally.text())?,
        Format::Json => output::print_json(&tally)?,
    };
    if let Err(error) = outcome {
        complain(&error);
        return Ok(FAILED);
    }
    Ok(if tally.target_full || tally.refused > 0 { INCOMPLETE } else { 0 })
}

fn list(source: &Endpoint, progress: &mut Progress) -> Result<HeatOrder, Error> {
    let mut server = Session::open(source)?;
    let mut order = HeatOrder::new(server.stats(&[])?.count("time").unwrap_or_else(unix_now));
    server.list_keys(|listed| {
        progress.listing(order.len());
        order.push(&listed)
    })?;
    Ok(order)
}

fn copy(
    source: &Endpoint,
    target: &Endpoint,
    order: HeatOrder,
    args: &Args,
    tally: &mut Tally,
    progress: &mut Progress,
) -> Result<(), Error> {
    let total = args.limit.unwrap_or(u64::MAX).min(order.len());
    let mut entries = order.hottest_first()?.take(total as usize).peekable();
    let mut reader = Session::open(source).map_err(|error| error.at(&source.address))?;
    let mut target = Target::open(target)?;
    let (started, mut pace) = (Instant::now(), Pace::new(args.rate, args.bandwidth));
    while entries.peek().is_some() {
        thread::sleep(pace.wait(started.elapsed()));
        if !args.evict && target.is_full()? {
            tally.target_full = true;
            break;
        }
        let keys = next_batch(&mut entries, args, tally)?;
        let (mut bytes, mut target_failed) = (0, false);
        let read = reader.peek(&keys, |item| {
            bytes += item.as_ref().map_or(0, |item| item.value.bytes.len() as u64);
            target.offer(item, tally).inspect_err(|_| target_failed = true)
        });
        read.map_err(|error| if target_failed { error } else { error.at(&source.address) })?;
        target.settle(tally)?;
        pace.spend(keys.len() as u64, bytes);
        progress.copying(tally.handled(), total, started.elapsed());
    }
    Ok(())
}

/// At most a tenth of a second's worth, so that a low rate is also an even one.
fn next_batch(
    entries: &mut impl Iterator<Item = Result<Entry, Error>>,
    args: &Args,
    tally: &mut Tally,
) -> Result<Vec<Key>, Error> {
    let mut bytes_left = BATCH_BYTES_MAX.min(args.bandwidth / 10);
    let mut keys = Vec::new();
    for entry in entries.take((args.rate / 10).clamp(1, BATCH_KEYS_MAX) as usize) {
        let entry = entry?;
        match Key::new(&entry.key) {
            Ok(key) => keys.push(key),
            Err(_) => tally.refused += 1,
        }
        bytes_left = bytes_left.saturating_sub(entry.size_bytes);
        if bytes_left == 0 {
            break;
        }
    }
    Ok(keys)
}
