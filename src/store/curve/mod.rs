//! What the hit ratio would be with more or less memory.
//!
//! A sample of the keys, chosen by hash, is played against a miniature cache for each size, which
//! holds no values and is smaller by the sample's rate. The rate starts at all keys, and falls
//! whenever the sample takes too much memory or time.

mod miniature;
#[cfg(test)]
mod tests;

use foldhash::HashMap;

use super::settings::Settings;
use crate::config::Policy;
use crate::protocol::op::{Op, Outcome, Status};
use crate::protocol::time::{Clock, Deadline};
use crate::stats::{CURVE_SCALES, Counter, CurveReport, Tally};
use miniature::{Key, Miniature};

/// The header, the index, the eviction order and a slot's padding.
const OVERHEAD_BYTES: usize = 22;
/// A key takes about 55 bytes. Over all shards there are this many, or more in a large cache, but
/// never so many that they matter beside a small one.
const KEYS: usize = 8192;
const CACHE_BYTES_PER_KEY_MAX: usize = 32 << 10;
const CACHE_BYTES_PER_KEY_MIN: usize = 1 << 10;
const KEYS_PER_SHARD_MAX: usize = 16_384;
/// A shard plays this many requests a second, and can save up for a burst.
const REQUESTS_PER_SEC: u32 = 4000;
const REQUESTS_SAVED_MAX: u32 = 200_000;
/// The counts halve this often, so that the curve follows the traffic.
const HALF_LIFE_SECS: u32 = 600;
const ALL_KEYS: u64 = 1 << 32;

pub struct Curve {
    /// Keys whose [`sample_number`] is below this are played.
    threshold: u64,
    keys: Vec<Key>,
    vacant: Vec<u16>,
    places: HashMap<u32, u16>,
    miniatures: [Miniature; CURVE_SCALES.len()],
    requests_left: u32,
    refilled_at: u32,
    halved_at: u32,
    report: CurveReport,
    /// The shard's hits and misses when they were last added to the report.
    counted: [u64; 2],
}

/// What the curve needs to know of an item.
#[derive(Clone, Copy)]
pub struct Held {
    /// Of its key and its value.
    pub bytes: usize,
    pub deadline: Deadline,
    pub is_trusted: bool,
}

/// These bits of the hash have no other use.
#[inline]
fn sample_number(hash: u64) -> u32 {
    (hash >> 8) as u32
}

impl Curve {
    pub fn new(policy: Policy, now: u32) -> Self {
        Self {
            threshold: ALL_KEYS,
            keys: Vec::new(),
            vacant: Vec::new(),
            places: HashMap::default(),
            miniatures: std::array::from_fn(|number| Miniature::new(number, policy)),
            requests_left: REQUESTS_SAVED_MAX,
            refilled_at: now,
            halved_at: now,
            report: CurveReport::default(),
            counted: [0; 2],
        }
    }

    #[inline(always)]
    pub fn is_sampled(&self, hash: u64) -> bool {
        u64::from(sample_number(hash)) < self.threshold
    }

    fn rate(&self) -> f64 {
        self.threshold as f64 / ALL_KEYS as f64
    }

    /// The item is gone whatever the memory.
    #[inline]
    pub fn forget(&mut self, hash: u64) {
        if self.is_sampled(hash) {
            self.remove(sample_number(hash));
        }
    }

    pub fn forget_all(&mut self) {
        self.thin_out(0);
    }

    fn remove(&mut self, number: u32) {
        if let Some(place) = self.places.remove(&number) {
            self.miniatures.iter_mut().for_each(|it| it.remove(&mut self.keys, place));
            self.vacant.push(place);
        }
    }

    fn thin_out(&mut self, threshold: u64) {
        for (_, place) in self.places.extract_if(|&number, _| u64::from(number) >= threshold) {
            self.miniatures.iter_mut().for_each(|it| it.remove(&mut self.keys, place));
            self.vacant.push(place);
        }
    }

    pub fn lower_rate(&mut self, eighths: u64) {
        self.threshold = self.threshold / 8 * eighths;
        self.thin_out(self.threshold);
    }

    /// Which of the miniatures hold a key.
    fn holders(&mut self, number: u32, clock: Clock) -> [bool; CURVE_SCALES.len()] {
        let Some(&place) = self.places.get(&number) else { return [false; _] };
        if clock.has_passed(self.keys[usize::from(place)].deadline) {
            self.remove(number);
            return [false; _];
        }
        self.miniatures.each_mut().map(|it| it.touch(&mut self.keys, place))
    }

    /// A smaller cache would have missed this key, and its client would have stored it again.
    fn store(
        &mut self,
        number: u32,
        (bytes, deadline): (u32, Deadline),
        is_trusted: bool,
        shard_bytes: usize,
    ) {
        let place = *self.places.entry(number).or_insert_with(|| {
            let place = self.vacant.pop().unwrap_or(self.keys.len() as u16);
            self.keys.resize_with(self.keys.len().max(usize::from(place) + 1), Key::default);
            place
        });
        let key = &mut self.keys[usize::from(place)];
        self.miniatures.iter_mut().for_each(|it| it.resize(key, bytes));
        (key.number, key.bytes, key.deadline) = (number, bytes, deadline);
        self.miniatures.iter_mut().for_each(|it| it.admit(&mut self.keys, place, is_trusted));
        let sample_bytes = shard_bytes as f64 * self.rate();
        for (miniature, scale) in self.miniatures.iter_mut().zip(CURVE_SCALES) {
            miniature.trim(&mut self.keys, (sample_bytes * scale) as u64, |place, key| {
                self.places.remove(&key.number);
                self.vacant.push(place);
            });
        }
    }

    /// Plays an operation on a sampled key. `held` is the key's item after it.
    pub fn play(
        &mut self,
        hash: u64,
        (op, outcome): (&Op, &Outcome),
        held: Option<Held>,
        (cache_bytes, shards): (usize, usize),
        clock: Clock,
    ) {
        let number = sample_number(hash);
        let holders = match op {
            Op::Inspect => return,
            Op::Delete(_) | Op::Oversized { .. } if held.is_none() => return self.remove(number),
            _ => self.holders(number, clock),
        };
        if matches!(op, Op::Get(get) if get.touch.is_none()) {
            // Until the miniatures have filled, a hit on a key that they never saw says nothing.
            let is_unseen = outcome.status == Status::Done
                && !self.miniatures.iter().any(Miniature::has_evicted);
            let weight = 1.0 / self.rate();
            self.report.samples += 1.0;
            for (misses, is_held) in self.report.sample_misses.iter_mut().zip(holders) {
                *misses += if is_held || is_unseen { 0.0 } else { weight };
            }
        }
        if let Some(Held { bytes, deadline, is_trusted }) = held {
            let bytes = (bytes + OVERHEAD_BYTES) as u32;
            self.store(number, (bytes, deadline), is_trusted, cache_bytes / shards);
        }
        let keys_max = KEYS
            .max(cache_bytes / CACHE_BYTES_PER_KEY_MAX)
            .min(cache_bytes / CACHE_BYTES_PER_KEY_MIN);
        self.requests_left -= 1;
        if self.requests_left == 0 {
            self.requests_left = REQUESTS_SAVED_MAX / 8;
            self.lower_rate(4);
        } else if self.places.len() > (keys_max / shards).min(KEYS_PER_SHARD_MAX) {
            self.lower_rate(7);
        }
    }

    /// To be called when the second has changed.
    pub fn age(&mut self, now: u32, tally: &Tally, settings: &Settings) {
        let secs = now - std::mem::replace(&mut self.refilled_at, now);
        self.requests_left = self
            .requests_left
            .saturating_add(secs.saturating_mul(REQUESTS_PER_SEC))
            .min(REQUESTS_SAVED_MAX);
        if now - self.halved_at < HALF_LIFE_SECS {
            return;
        }
        let report = self.report(tally);
        // A burst on few keys has left a rate that today's traffic does not call for.
        if self.threshold < ALL_KEYS
            && self.requests_left == REQUESTS_SAVED_MAX
            && self.places.len() * 8 < self.keys.len().max(KEYS / settings.shards)
        {
            *self = Self { counted: self.counted, ..Self::new(settings.policy, now) };
        } else {
            (self.report, self.halved_at) = (report.halved(), now);
        }
    }

    pub fn report(&mut self, tally: &Tally) -> CurveReport {
        let counts = [Counter::GetHits, Counter::GetMisses].map(|it| tally.get(it));
        let [hits, misses] = std::mem::replace(&mut self.counted, counts);
        self.report.hits += (counts[0] - hits) as f64;
        self.report.misses += (counts[1] - misses) as f64;
        self.report.keys = self.places.len() as u64;
        self.report.is_whole = self.threshold == ALL_KEYS;
        self.report.clone()
    }

    pub fn reset_report(&mut self) {
        (self.report, self.counted) = Default::default();
    }
}
