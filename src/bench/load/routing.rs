//! Which connection a request goes to: any, or one to the shard that owns its key.

use std::collections::VecDeque;
use std::io;

use xxhash_rust::xxh3::xxh3_64;

use super::Control;
use crate::bench::workload::{Key, KeyFormat, Mix, Request, Requests};

/// Drawing stops while one shard has this many requests waiting, so a slow or hot shard holds
/// the others back and the mix of keys stays what it was.
const MAX_WAITING: usize = 4096;

pub trait Source {
    fn has_one_for(&mut self, connection: usize) -> bool;

    /// Call only after [`Source::has_one_for`] has said yes.
    fn take(&mut self, connection: usize) -> Request<'_>;
}

impl<R: Requests> Source for R {
    fn has_one_for(&mut self, _: usize) -> bool {
        true
    }

    fn take(&mut self, _: usize) -> Request<'_> {
        self.next()
    }
}

/// Sorts single-key requests by shard. Connection n leads to shard `n % shards`.
pub struct Router {
    mix: Mix,
    format: KeyFormat,
    spelled: Vec<u8>,
    /// For each shard: a key, with a version if it is to be set.
    waiting: Vec<VecDeque<(Key, Option<u32>)>>,
    full_shard: Option<usize>,
    taken: [Key; 1],
}

impl Router {
    pub fn new(mix: Mix, key_size: u8, shards: usize) -> Self {
        Self {
            mix,
            format: KeyFormat::new(key_size),
            spelled: Vec::new(),
            waiting: vec![VecDeque::new(); shards],
            full_shard: None,
            taken: [Key::new(0)],
        }
    }

    fn draw(&mut self) {
        let (key, version) = match self.mix.next() {
            Request::Get(keys) => (keys[0], None),
            Request::Set { key, version } => (key, Some(version)),
        };
        self.spelled.clear();
        self.format.write(key, &mut self.spelled);
        let shard =
            ((u128::from(xxh3_64(&self.spelled)) * self.waiting.len() as u128) >> 64) as usize;
        self.waiting[shard].push_back((key, version));
        self.full_shard = (self.waiting[shard].len() == MAX_WAITING).then_some(shard);
    }
}

impl Source for Router {
    fn has_one_for(&mut self, connection: usize) -> bool {
        let shard = connection % self.waiting.len();
        while self.waiting[shard].is_empty() && self.full_shard.is_none() {
            self.draw();
        }
        !self.waiting[shard].is_empty()
    }

    fn take(&mut self, connection: usize) -> Request<'_> {
        let shard = connection % self.waiting.len();
        self.full_shard.take_if(|full| *full == shard);
        match self.waiting[shard].pop_front().expect("the caller asked first") {
            (key, Some(version)) => Request::Set { key, version },
            (key, None) => {
                self.taken = [key];
                Request::Get(&self.taken)
            }
        }
    }
}

/// The port of each shard, as `stats shards` gives them.
pub fn shard_ports(control: &mut Control) -> io::Result<Vec<u16>> {
    let stats = control.stats("stats shards")?;
    let shards = stats.get("shards").and_then(|count| count.parse::<u16>().ok());
    let ports = shards.filter(|&shards| shards > 0).and_then(|shards| {
        (0..shards).map(|shard| stats.get(&format!("{shard}:port"))?.parse().ok()).collect()
    });
    let ports =
        ports.ok_or_else(|| io::Error::other("it publishes none; start it with --shard-ports"))?;
    if stats.get("shard_hash").is_none_or(|hash| hash != "xxh3_64") {
        return Err(io::Error::other("its shard_hash is not xxh3_64"));
    }
    Ok(ports)
}
