//! Draws one client's requests.

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::model::OwnKey;
use super::request::{Change, Content, Key, Piece, Request};
use super::value::PIECE_BYTES_MIN;

/// One key in this many is a counter.
const COUNTER_EVERY: usize = 16;
const PIPELINE_MAX: usize = 16;
const MULTIGET_MAX: usize = 24;
const SMALL_BYTES_MAX: u32 = 400;

pub struct Mix {
    pub rng: SmallRng,
    writes_hot_key: bool,
    latest_version: u64,
}

impl Mix {
    pub fn new(seed: u64, writes_hot_key: bool) -> Self {
        Self { rng: SmallRng::seed_from_u64(seed), writes_hot_key, latest_version: 0 }
    }

    /// The requests of one write to the socket.
    pub fn round(&mut self, keys: &[OwnKey]) -> Vec<Request> {
        let length = if self.one_in(2) { 1 } else { self.rng.random_range(2..=PIPELINE_MAX) };
        // Only the first may be large: later, it could wait on a server that waits for us to read.
        // The last is never quiet, so that the whole round has taken effect when it is answered.
        (1..=length).map(|place| self.request(keys, place == 1, place < length)).collect()
    }

    /// A set for a connection to break off in.
    pub fn doomed_set(&mut self, keys: &[OwnKey]) -> Request {
        let key = Key::Own(self.number(keys));
        let content = Content::Piece(self.piece(true));
        Request::Change(key, Change::Set { content, ttl_s: 0, quiet: false })
    }

    pub fn one_in(&mut self, count: u32) -> bool {
        self.rng.random_ratio(1, count)
    }

    fn request(&mut self, keys: &[OwnKey], may_be_large: bool, may_be_quiet: bool) -> Request {
        let number = self.number(keys);
        let is_counter = number.is_multiple_of(COUNTER_EVERY);
        let change = match (self.rng.random_range(0..100), keys[number].token) {
            (0, _) if self.writes_hot_key => {
                let content = Content::Piece(self.piece(false));
                return Request::Change(Key::Hot, Change::Set { content, ttl_s: 0, quiet: false });
            }
            (0..15, _) => return Request::Get { keys: vec![Key::Hot], with_tokens: false },
            (15..40, _) => return self.get(vec![Key::Own(number)]),
            (40..46, _) => return self.multiget(keys),
            (46..50, _) => Change::Delete,
            (50..53, _) => Change::Touch { ttl_s: self.ttl_s() },
            (53..85, _) if is_counter => Change::Increment(self.rng.random_range(1..1000)),
            (53..59, _) => Change::Append(self.piece(false)),
            (59..67, Some(token)) => Change::Swap { piece: self.piece(may_be_large), token },
            _ => {
                let content = if is_counter {
                    Content::Number(self.rng.random_range(0..10_000))
                } else {
                    Content::Piece(self.piece(may_be_large))
                };
                Change::Set { content, ttl_s: self.ttl_s(), quiet: may_be_quiet && self.one_in(4) }
            }
        };
        Request::Change(Key::Own(number), change)
    }

    fn multiget(&mut self, keys: &[OwnKey]) -> Request {
        let mut asked = Vec::new();
        for _ in 0..self.rng.random_range(2..=MULTIGET_MAX) {
            let key = if self.one_in(20) { Key::Hot } else { Key::Own(self.number(keys)) };
            // A text reply would not say which of two mentions of a key had missed.
            if !asked.contains(&key) {
                asked.push(key);
            }
        }
        self.get(asked)
    }

    fn get(&mut self, keys: Vec<Key>) -> Request {
        Request::Get { keys, with_tokens: self.one_in(2) }
    }

    /// Low numbers come up again within a round, and high ones only after they have been evicted.
    fn number(&mut self, keys: &[OwnKey]) -> usize {
        (self.rng.random::<f64>().powi(3) * keys.len() as f64) as usize
    }

    fn piece(&mut self, may_be_large: bool) -> Piece {
        let bytes_max = match self.rng.random_range(0..100) {
            0 if may_be_large => 900_000,
            1..4 if may_be_large => 64_000,
            4..30 if may_be_large => 8_000,
            _ => SMALL_BYTES_MAX,
        };
        self.latest_version += 1;
        let bytes = self.rng.random_range(PIECE_BYTES_MIN..=bytes_max);
        Piece { version: self.latest_version, bytes }
    }

    fn ttl_s(&mut self) -> u32 {
        match self.rng.random_range(0..10) {
            0 => 1,
            1 => self.rng.random_range(2..60),
            _ => 0,
        }
    }
}
