//! Plays records cache-aside: a get that misses is followed by a set.
//!
//! A miss is filled with the TTL of the key's last write, unless the trace gives it no size. `cas`
//! is played as `replace`, since a trace has no tokens. A counter is a get that is not filled and
//! does not count in the ratios.

use std::thread;
use std::time::Instant;

use xxhash_rust::xxh3::xxh3_64;

use super::client::Client;
use super::counts::Counts;
use super::pace::Pace;
use super::record::{Operation, Record};
use crate::bench::error::{Error, Failure, Quoted};
use crate::bench::workload::ValueSizes;

const DEFAULT_VALUE_BYTES: u32 = 100;
/// Bounds what is remembered of a trace with billions of keys.
const TTL_SLOTS: usize = 1 << 22;

pub struct Options {
    /// Overrides the sizes in the trace.
    pub value_size: Option<ValueSizes>,
    /// For a fill whose key has no known write.
    pub ttl_s: u32,
    /// The most gets that go out together.
    pub pipeline: usize,
    pub speed: Option<u32>,
}

pub fn play(
    client: &mut Client,
    records: impl Iterator<Item = Result<Record, Error>>,
    options: &Options,
) -> Result<Counts, Error> {
    let refused_before = client.refused;
    let mut player = Player {
        client,
        options,
        pace: options.speed.map(Pace::new),
        gets: Vec::new(),
        written_ttls: vec![[0; 2]; TTL_SLOTS],
        counts: Counts::default(),
    };
    for record in records {
        player.take(record?)?;
    }
    player.settle()?;
    Ok(Counts { refused_writes: player.client.refused - refused_before, ..player.counts })
}

struct Player<'a> {
    client: &'a mut Client,
    options: &'a Options,
    pace: Option<Pace>,
    /// Consecutive gets of different keys, not yet sent.
    gets: Vec<Record>,
    /// A tag of the key and the TTL of its last write, since a get in a trace has no TTL.
    written_ttls: Vec<[u32; 2]>,
    counts: Counts,
}

impl Player<'_> {
    fn take(&mut self, record: Record) -> Result<(), Error> {
        self.counts.requests += 1;
        if let Some(due) = record.time_s.and_then(|time_s| self.pace.as_mut()?.advance(time_s)) {
            self.settle()?;
            thread::sleep(due.saturating_duration_since(Instant::now()));
        }
        if record.operation != Operation::Get
            || self.gets.len() >= self.options.pipeline
            || self.gets.iter().any(|get| get.key == record.key)
        {
            self.send_gets()?;
        }
        match record.operation {
            Operation::Get => self.gets.push(record),
            Operation::Use => drop(self.client.get(&[record.key])?),
            Operation::Delete => self.client.delete(&record.key)?,
            Operation::Store(command) => {
                if !matches!(command, "append" | "prepend") {
                    let (slot, tag) = ttl_slot(&record.key);
                    self.written_ttls[slot] = [tag, record.ttl_s];
                }
                self.store(command, &record, record.ttl_s)?;
            }
        }
        Ok(())
    }

    fn settle(&mut self) -> Result<(), Error> {
        self.send_gets()?;
        self.client.settle()
    }

    fn send_gets(&mut self) -> Result<(), Error> {
        if self.gets.is_empty() {
            return Ok(());
        }
        let gets = std::mem::take(&mut self.gets);
        let found = self.client.get(&gets.iter().map(|get| &get.key).collect::<Vec<_>>())?;
        gets.iter().zip(found).try_for_each(|(get, found)| self.follow_up(get, found))
    }

    fn follow_up(&mut self, get: &Record, found: Option<usize>) -> Result<(), Error> {
        let value_bytes = self.value_bytes(get);
        // An empty value has no bytes to check, and only a trace with sizes can explain one.
        if found == Some(0) && value_bytes > 0 && get.value_bytes.is_none() {
            return Err(self.client.error(Failure::WrongValue(Quoted::new(&get.key))));
        }
        let bytes = get.key.len() as u64 + u64::from(value_bytes);
        self.counts.gets += 1;
        self.counts.get_bytes += bytes;
        if found.is_some() {
            return Ok(());
        }
        self.counts.misses += 1;
        self.counts.missed_bytes += bytes;
        // The recorded cache missed too. If its client then stored the key, the trace says so.
        if get.value_bytes == Some(0) {
            return Ok(());
        }
        let (slot, tag) = ttl_slot(&get.key);
        let [written_tag, ttl_s] = self.written_ttls[slot];
        self.store("set", get, if written_tag == tag { ttl_s } else { self.options.ttl_s })
    }

    fn store(&mut self, command: &str, record: &Record, ttl_s: u32) -> Result<(), Error> {
        let ttl_s = self.pace.as_ref().map_or(ttl_s, |pace| pace.scale_ttl(ttl_s));
        self.client.store(command, &record.key, self.value_bytes(record), ttl_s)
    }

    fn value_bytes(&self, record: &Record) -> u32 {
        match &self.options.value_size {
            Some(sizes) => sizes.pick(xxh3_64(&record.key)),
            None => record.value_bytes.unwrap_or(DEFAULT_VALUE_BYTES),
        }
    }
}

/// The tag is never 0, which marks a free slot.
fn ttl_slot(key: &[u8]) -> (usize, u32) {
    let hash = xxh3_64(key);
    (hash as usize % TTL_SLOTS, (hash >> 32) as u32 | 1)
}
