//! What to ask of the server, in terms of no protocol.

mod keys;
mod popularity;
pub mod shapes;
mod values;

use std::fmt;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

pub use keys::{Key, KeyFormat};
pub use popularity::{Popularity, Sampler};
pub use values::{MAX_VALUE_BYTES, STAMP_BYTES, ValueCheck, ValueSizes, Values};

const FRAMING_BYTES: u64 = 32;

#[derive(Clone, Debug, serde::Serialize)]
pub struct Workload {
    pub keys: u32,
    pub key_size: u8,
    pub distribution: Popularity,
    pub value_size: ValueSizes,
    pub set_share: f64,
    pub multiget: u32,
}

impl Workload {
    /// A bound on the bytes that one set takes on the wire.
    pub fn max_set_bytes(&self) -> u64 {
        FRAMING_BYTES + u64::from(self.key_size) + u64::from(self.value_size.max())
    }

    /// A bound on the bytes that any one request takes on the wire.
    pub fn max_request_bytes(&self) -> u64 {
        let get_bytes = FRAMING_BYTES + (u64::from(self.key_size) + 1) * u64::from(self.multiget);
        get_bytes.max(self.max_set_bytes())
    }
}

impl fmt::Display for Workload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} keys of {} bytes, {}, values of {} bytes, {}% sets",
            self.keys,
            self.key_size,
            self.distribution,
            self.value_size,
            (self.set_share * 1e6).round() / 1e4
        )?;
        if self.multiget > 1 {
            write!(f, ", {} keys per get", self.multiget)?;
        }
        Ok(())
    }
}

pub enum Request<'a> {
    Get(&'a [Key]),
    /// The `version` makes each write of a key differ, so that a mix of two is caught.
    Set {
        key: Key,
        version: u32,
    },
}

/// A source of requests.
pub trait Requests {
    fn next(&mut self) -> Request<'_>;
}

/// The endless random mix of gets and sets that a [`Workload`] describes.
pub struct Mix {
    random: SmallRng,
    sampler: Sampler,
    /// A request is a set when 32 random bits fall below this.
    set_threshold: u64,
    keys_of_get: Box<[Key]>,
}

impl Mix {
    pub fn new(workload: &Workload, seed: u64) -> Self {
        Self {
            random: SmallRng::seed_from_u64(seed),
            sampler: Sampler::new(workload.distribution, workload.keys),
            set_threshold: (workload.set_share * 2f64.powi(32)) as u64,
            keys_of_get: vec![Key::new(0); workload.multiget as usize].into(),
        }
    }
}

impl Requests for Mix {
    fn next(&mut self) -> Request<'_> {
        let bits = self.random.next_u64();
        if bits >> 32 < self.set_threshold {
            return Request::Set {
                key: Key::new(self.sampler.rank(&mut self.random)),
                version: bits as u32,
            };
        }
        for key in &mut self.keys_of_get {
            *key = Key::new(self.sampler.rank(&mut self.random));
        }
        Request::Get(&self.keys_of_get)
    }
}

/// One set for each of a thread's share of the keys.
///
/// The popular keys come last, so that a cache too small for all of them keeps those.
pub struct Preload {
    remaining: u32,
    thread: u32,
    threads: u32,
}

impl Preload {
    pub fn new(keys: u32, thread: u32, threads: u32) -> Self {
        Self { remaining: keys.saturating_sub(thread).div_ceil(threads), thread, threads }
    }

    pub fn remaining(&self) -> u64 {
        self.remaining.into()
    }
}

impl Requests for Preload {
    fn next(&mut self) -> Request<'_> {
        self.remaining = self.remaining.saturating_sub(1);
        Request::Set { key: Key::new(self.remaining * self.threads + self.thread), version: 0 }
    }
}
