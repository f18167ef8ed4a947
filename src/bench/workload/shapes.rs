//! Seeded scripts of reads and writes, each of a kind that some eviction policy gets wrong.
//!
//! A shape is written in terms of `n`, the number of items that fill about four fifths of the
//! memory. The same scripts run over the wire, in the simulator and in the tests.

use std::fmt;
use std::ops::Range;

use rand::rngs::SmallRng;
use rand::{Rng, RngExt, SeedableRng};
use xxhash_rust::xxh3::xxh3_64;

use super::popularity::{Popularity, Sampler, scale};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Action {
    /// A miss is left at that.
    Read,
    /// A miss is followed by a write.
    ReadThrough,
    Write,
}

#[derive(Debug, Clone, Copy)]
pub struct Step {
    pub key: u32,
    pub action: Action,
    /// Whether the read belongs to the shape's hit ratio.
    pub counts: bool,
}

/// How large the values are.
#[derive(Debug, Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Sizes {
    /// 100 bytes
    Small,
    /// 1,000 bytes
    Medium,
    /// 20,000 bytes
    Large,
    /// 32 to 16,384 bytes, as many in each doubling
    Mixed,
}

impl Sizes {
    pub const ALL: [Self; 4] = [Self::Small, Self::Medium, Self::Large, Self::Mixed];

    pub fn value_bytes(self, key: u32) -> u32 {
        match self {
            Self::Small => 100,
            Self::Medium => 1000,
            Self::Large => 20_000,
            Self::Mixed => {
                let share = xxh3_64(&key.to_le_bytes()) as f64 / u64::MAX as f64;
                (5.0 + 9.0 * share).exp2() as u32
            }
        }
    }

    /// The `n` of the shapes.
    pub fn items_in(self, memory_bytes: u64) -> u32 {
        const KEYS: u32 = 100_000;
        const KEY_AND_HEADER_BYTES: f64 = 40.0;
        let total: f64 = (0..KEYS).map(|key| f64::from(self.value_bytes(key))).sum();
        (0.806 * memory_bytes as f64 / (total / f64::from(KEYS) + KEY_AND_HEADER_BYTES)) as u32
    }
}

#[derive(Clone, Copy)]
struct Shape {
    name: &'static str,
    /// It writes keys that no read has missed, unless it is told to miss first.
    has_plain_writes: bool,
    write: fn(&mut Script),
}

/// A shape, and whether each of its new keys is read just before it is written.
#[derive(Clone, Copy)]
pub struct Case {
    shape: Shape,
    misses_first: bool,
}

impl Case {
    pub fn all() -> impl Iterator<Item = Self> {
        let cases = |shape| [false, true].map(|misses_first| Self { shape, misses_first });
        SHAPES
            .into_iter()
            .flat_map(cases)
            .filter(|it| it.shape.has_plain_writes || !it.misses_first)
    }

    pub fn steps(&self, n: u32, seed: u64) -> Vec<Step> {
        self.steps_after(None, n, seed)
    }

    /// The reads of `earlier` do not count. It only teaches the cache something that ends.
    pub fn steps_after(&self, earlier: Option<Self>, n: u32, seed: u64) -> Vec<Step> {
        let (random, steps) = (SmallRng::seed_from_u64(seed), Vec::new());
        let mut script =
            Script { n, misses_first: false, counts: false, next_key: 0, random, steps };
        for (case, counts) in earlier.map(|it| (it, false)).into_iter().chain([(*self, true)]) {
            (script.misses_first, script.counts) = (case.misses_first, counts);
            (case.shape.write)(&mut script);
        }
        script.steps
    }
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.shape.name, if self.misses_first { ", after a miss" } else { "" })
    }
}

const fn writing(name: &'static str, write: fn(&mut Script)) -> Shape {
    Shape { name, has_plain_writes: true, write }
}

const fn reading(name: &'static str, write: fn(&mut Script)) -> Shape {
    Shape { name, has_plain_writes: false, write }
}

/// The last mixes the others.
const SHAPES: [Shape; 19] = [
    writing("a new set after one that was read", Script::new_set),
    writing("three reads, soon after the write", |it| it.delayed_reads(&[0.15, 0.3, 0.45])),
    writing("the newest of many writes", Script::newest_of_many),
    writing("reads that fade with age", Script::fading_reads),
    writing("one read, long after the write", |it| it.delayed_reads(&[0.9])),
    writing("sessions", Script::sessions),
    writing("a namespace that is bumped and loaded", Script::loaded_namespaces),
    reading("a namespace that is bumped", Script::namespaces),
    writing("one-time results beside a hot set", Script::results_beside_hot_set),
    writing("a bulk load into a busy cache", |it| it.bulk_load(0)),
    writing("a bulk load beside the traffic", |it| it.bulk_load(2)),
    reading("a loop that fits", |it| it.passes(0.9)),
    reading("a loop that does not", |it| it.passes(1.6)),
    reading("scans between reads of a hot set", Script::scans),
    writing("unread writes beside a hot set", Script::unread_beside_hot_set),
    reading("a hot set that jumps", Script::jumping_hot_set),
    reading("a hot set that slides", Script::sliding_hot_set),
    reading("steady Zipf", |it| _ = it.busy(20.0)),
    writing("a mix that switches", Script::mix),
];

struct Script {
    n: u32,
    misses_first: bool,
    counts: bool,
    next_key: u32,
    random: SmallRng,
    steps: Vec<Step>,
}

/// Keys whose popularity follows Zipf's law.
struct HotSet(u32, Sampler);

impl Script {
    fn count(&self, times_n: f64) -> u32 {
        (f64::from(self.n) * times_n) as u32
    }

    fn new_keys(&mut self, times_n: f64) -> Range<u32> {
        let first = self.next_key;
        self.next_key += self.count(times_n);
        first..self.next_key
    }

    fn any_of(&mut self, keys: &Range<u32>) -> u32 {
        keys.start + scale(self.random.next_u64(), keys.len() as u32)
    }

    fn hot_set(&mut self, times_n: f64) -> HotSet {
        let keys = self.new_keys(times_n);
        HotSet(keys.start, Sampler::new(Popularity::Zipf { exponent: 0.9 }, keys.len() as u32))
    }

    fn push(&mut self, key: u32, action: Action) {
        self.steps.push(Step { key, action, counts: self.counts && action != Action::Write });
    }

    fn push_all(&mut self, keys: &Range<u32>, action: Action) {
        keys.clone().for_each(|key| self.push(key, action));
    }

    fn create(&mut self, key: u32) {
        if self.misses_first {
            self.steps.push(Step { key, action: Action::ReadThrough, counts: false });
        } else {
            self.push(key, Action::Write);
        }
    }

    fn load(&mut self, times_n: f64) -> Range<u32> {
        let keys = self.new_keys(times_n);
        keys.clone().for_each(|key| self.create(key));
        keys
    }

    fn visit(&mut self, hot_set: &HotSet, requests: u32) {
        for _ in 0..requests {
            let key = hot_set.0 + hot_set.1.rank(&mut self.random);
            self.push(key, Action::ReadThrough);
        }
    }

    /// Leaves what only sets the scene out of the hit ratio.
    fn uncounted<T>(&mut self, write: impl FnOnce(&mut Self) -> T) -> T {
        let counted = std::mem::replace(&mut self.counts, false);
        let result = write(self);
        self.counts = counted;
        result
    }

    fn new_set(&mut self) {
        let old = self.load(1.0);
        self.uncounted(|it| (0..3).for_each(|_| it.push_all(&old, Action::Read)));
        let new = self.load(0.5);
        self.push_all(&new, Action::Read);
    }

    fn delayed_reads(&mut self, delays: &[f64]) {
        let keys = self.new_keys(6.0);
        for key in keys.clone() {
            self.create(key);
            for &delay in delays {
                let earlier = key.checked_sub(self.count(delay)).filter(|it| keys.contains(it));
                earlier.into_iter().for_each(|earlier| self.push(earlier, Action::Read));
            }
        }
    }

    fn newest_of_many(&mut self) {
        let keys = self.load(3.0);
        self.push_all(&(keys.end - self.count(0.5)..keys.end), Action::Read);
    }

    /// A key before `newest`, by an exponential distance.
    fn earlier(&mut self, keys: &Range<u32>, newest: u32, mean_times_n: f64) -> u32 {
        let distance = -mean_times_n * (1.0 - self.random.random::<f64>()).ln();
        newest.saturating_sub(self.count(distance)).max(keys.start)
    }

    fn fading_reads(&mut self) {
        let keys = self.new_keys(6.0);
        for key in keys.clone() {
            self.create(key);
            let earlier = self.earlier(&keys, key, 0.2);
            self.push(earlier, Action::Read);
        }
    }

    /// Each visit reads a session and writes it back.
    fn sessions(&mut self) {
        let keys = self.new_keys(5.0);
        for key in keys.clone() {
            self.create(key);
            for _ in 0..2 {
                let earlier = self.earlier(&keys, key, 0.4);
                self.push(earlier, Action::Read);
                self.push(earlier, Action::Write);
            }
        }
    }

    fn loaded_namespaces(&mut self) {
        for _ in 0..8 {
            let keys = self.load(0.6);
            (0..3).for_each(|_| self.push_all(&keys, Action::ReadThrough));
        }
    }

    fn namespaces(&mut self) {
        for _ in 0..8 {
            let keys = self.new_keys(0.8);
            for _ in 0..self.count(3.0) {
                let key = self.any_of(&keys);
                self.push(key, Action::ReadThrough);
            }
        }
    }

    fn results_beside_hot_set(&mut self) {
        let (hot_set, results) = (self.hot_set(1.0), self.new_keys(6.0));
        for key in results.clone() {
            self.create(key);
            if key >= results.start + self.count(0.4) {
                self.push(key - self.count(0.4), Action::Read);
            }
            self.visit(&hot_set, 2);
        }
    }

    fn busy(&mut self, requests_times_n: f64) -> HotSet {
        let hot_set = self.hot_set(10.0);
        self.visit(&hot_set, self.count(requests_times_n));
        hot_set
    }

    fn bulk_load(&mut self, visits_per_write: u32) {
        let hot_set = self.uncounted(|it| it.busy(15.0));
        let keys = self.new_keys(0.5);
        for key in keys.clone() {
            self.create(key);
            self.visit(&hot_set, visits_per_write);
        }
        self.push_all(&keys, Action::Read);
    }

    fn passes(&mut self, times_n: f64) {
        let keys = self.new_keys(times_n);
        (0..8).for_each(|_| self.push_all(&keys, Action::ReadThrough));
    }

    fn scans(&mut self) {
        let hot = self.new_keys(0.4);
        for _ in 0..4 {
            (0..4).for_each(|_| self.push_all(&hot, Action::ReadThrough));
            let scan = self.new_keys(1.5);
            self.uncounted(|it| it.push_all(&scan, Action::ReadThrough));
        }
    }

    fn unread_beside_hot_set(&mut self) {
        let hot_set = self.hot_set(2.0);
        for key in self.new_keys(6.0) {
            self.create(key);
            self.visit(&hot_set, 2);
        }
    }

    fn jumping_hot_set(&mut self) {
        (0..5).for_each(|_| _ = self.busy(4.0));
    }

    fn sliding_hot_set(&mut self) {
        let (keys, width) = (self.new_keys(7.0), self.count(1.0));
        for first in keys.start..keys.end - width {
            for _ in 0..3 {
                let key = self.any_of(&(first..first + width));
                self.push(key, Action::ReadThrough);
            }
        }
    }

    /// Four times, two shapes run side by side.
    fn mix(&mut self) {
        let n = self.n;
        for _ in 0..4 {
            let share = self.random.random_range(0.0..1.0_f64).max(0.5);
            let [first, second] = [share, 1.0 - share].map(|share| {
                self.n = (f64::from(n) * share * self.random.random_range(0.6..1.3)) as u32 + 10;
                let before = std::mem::take(&mut self.steps);
                (SHAPES[self.random.random_range(0..SHAPES.len() - 1)].write)(self);
                std::mem::replace(&mut self.steps, before)
            });
            let (mut first, mut second) = (first.into_iter(), second.into_iter());
            while first.len() + second.len() > 0 {
                let is_first =
                    self.random.random_range(0..first.len() + second.len()) < first.len();
                self.steps.extend(if is_first { first.next() } else { second.next() });
            }
        }
    }
}
