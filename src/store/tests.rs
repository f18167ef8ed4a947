//! A model test: the store may forget an item, but never returns a wrong one.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::arena::Arena;
use super::*;
use crate::config::Policy;
use crate::protocol::op::{Count, Delete, Get, Op, Outcome, Put, PutMode, Status};
use crate::protocol::time::{Clock, Deadline, Expiry};
use crate::stats::Counter;

const START: Clock = Clock { secs: 10, unix_secs: 1_800_000_000 };

fn shards(limit_bytes: usize, count: usize) -> Vec<Store> {
    let pool = Arc::new(Pool::new(Settings::new(limit_bytes, count)).unwrap());
    (0..count).map(|shard| Store::new(shard, pool.clone(), START)).collect()
}

fn store(limit_bytes: usize) -> Store {
    shards(limit_bytes, 1).remove(0)
}

fn store_with(policy: Policy, limit_bytes: usize) -> Store {
    let settings = Settings { policy, ..Settings::new(limit_bytes, 1) };
    Store::new(0, Arc::new(Pool::new(settings).unwrap()), START)
}

trait Shortcuts {
    fn run(&mut self, key: &[u8], op: Op, value: &[u8]) -> (Outcome, Option<Item>);
    fn set(&mut self, key: &[u8], value: &[u8], expiry: Expiry);
    fn value(&mut self, key: &[u8]) -> Option<Vec<u8>>;
    fn pass(&mut self, secs: u32);
    fn settle(&mut self);
}

impl Shortcuts for Store {
    fn run(&mut self, key: &[u8], op: Op, value: &[u8]) -> (Outcome, Option<Item>) {
        let key = Key { bytes: key, hash: self.items.hash(key) };
        // Every other key has been prefetched, and so leaves a guess behind.
        self.items.prefetch_items::<1>(&[key.hash][..(key.hash >> 20) as usize % 2], false);
        loop {
            match self.execute(key, &op, value, true) {
                Ok(done) => return done,
                Err(starved) => assert_eq!(starved.donor, self.items.shard),
            }
        }
    }

    fn set(&mut self, key: &[u8], value: &[u8], expiry: Expiry) {
        let (outcome, _) = self.run(key, Op::Put(Put { expiry, ..Put::default() }), value);
        assert_eq!(outcome.status, Status::Done);
    }

    fn value(&mut self, key: &[u8]) -> Option<Vec<u8>> {
        let item = self.items.get(Key { bytes: key, hash: self.items.hash(key) })?;
        let mut value = Vec::new();
        self.items.copy_value(&item, &mut value);
        Some(value)
    }

    fn pass(&mut self, secs: u32) {
        let Clock { secs: now, unix_secs } = self.items.clock();
        self.items.set_clock(Clock { secs: now + secs, unix_secs: unix_secs + secs });
    }

    fn settle(&mut self) {
        while self.upkeep(false).unfinished {}
    }
}

#[derive(Clone)]
struct Expected {
    value: Vec<u8>,
    flags: u32,
    deadline: Deadline,
    cas: u64,
}

struct Model {
    rng: fastrand::Rng,
    store: Store,
    items: HashMap<Vec<u8>, Expected>,
    tokens: HashSet<u64>,
    loans: Vec<(Pin, Vec<Span>, Vec<u8>)>,
    may_forget: bool,
}

impl Model {
    fn expiry(&mut self) -> Expiry {
        match self.rng.u32(..6) {
            0 => Expiry::InSecs(self.rng.u32(..5)),
            1 => Expiry::InSecs(self.rng.u32(..2_592_000)),
            2 => Expiry::AtUnix(self.store.items.clock().unix_secs + self.rng.u32(..9_000_000)),
            _ => Expiry::Never,
        }
    }

    fn bytes(&mut self, size_bits_max: u32) -> Vec<u8> {
        if self.rng.u32(..8) == 0 {
            return self.rng.u32(..1000).to_string().into_bytes();
        }
        let bits = self.rng.u32(..=size_bits_max);
        let mut bytes = vec![0; self.rng.usize(..1 << bits)];
        self.rng.fill(&mut bytes);
        bytes
    }

    /// Compares the store with the model on one key, without counting as a use.
    fn observe(&mut self, key: &[u8]) -> Option<Expected> {
        let clock = self.store.items.clock();
        let expected = self.items.remove(key).filter(|item| !clock.has_passed(item.deadline));
        let peek = Op::Get(Get { unobserved: true, ..Get::default() });
        let (outcome, Some(item)) = self.store.run(key, peek, b"") else {
            assert!(self.may_forget || expected.is_none(), "an item was lost");
            return None;
        };
        let mut expected = expected.expect("a dead item was returned");
        let mut value = Vec::new();
        self.store.items.copy_value(&item, &mut value);
        assert!(value == expected.value);
        assert_eq!((outcome.flags, outcome.deadline), (expected.flags, expected.deadline));
        if expected.cas == 0 {
            assert!(self.tokens.insert(outcome.cas), "a token was repeated");
            expected.cas = outcome.cas;
        }
        assert_eq!(outcome.cas, expected.cas);
        if self.loans.len() < 4 && self.rng.u32(..20) == 0 {
            let mut spans = Vec::new();
            let pin = self.store.items.lend_value(&item, |lent| spans.extend(lent.spans()));
            self.loans.push((pin, spans, value));
        }
        self.items.insert(key.to_vec(), expected.clone());
        Some(expected)
    }

    fn put(&mut self, key: &[u8], old: Option<Expected>, size_bits_max: u32) -> Option<Expected> {
        use PutMode::*;
        let mode = [Set, Set, Set, Add, Replace, Append, Prepend, Swap][self.rng.usize(..8)];
        let (value, expiry) = (self.bytes(size_bits_max), self.expiry());
        let flags = self.rng.u32(..) >> self.rng.u32(..32);
        let cas = old.as_ref().map_or(0, |old| old.cas + self.rng.u64(..2));
        let new_cas = if self.rng.u32(..10) == 0 { self.rng.u64(1 << 62..1 << 63) } else { 0 };
        let put = Put { mode, flags, expiry, cas, new_cas, ..Put::default() };
        let (outcome, _) = self.store.run(key, Op::Put(put), &value);
        let new = Expected {
            value,
            flags,
            deadline: self.store.items.clock().deadline(expiry),
            cas: new_cas,
        };
        let joined = |parts: [&[u8]; 2], old: &Expected| {
            Some(Expected { value: parts.concat(), cas: new_cas, ..*old })
        };
        let stored = match (mode, &old) {
            (Set, _) | (Add, None) | (Replace, Some(_)) => Some(new),
            (Swap, Some(old)) if cas == old.cas => Some(new),
            (Append, Some(old)) if cas == old.cas => joined([&old.value, &new.value], old),
            (Prepend, Some(old)) if cas == old.cas => joined([&new.value, &old.value], old),
            _ => None,
        };
        assert_eq!(outcome.succeeded(), stored.is_some(), "{put:?} gave {outcome:?}");
        stored.or(old)
    }

    fn step(&mut self, keys: u32, size_bits_max: u32) {
        let number = self.rng.u32(..keys);
        let key = format!("{number:0width$}", width = 1 + (number as usize % 11) * 24).into_bytes();
        let old = self.observe(&key);
        let new = match self.rng.u32(..20) {
            0 => {
                self.store.run(&key, Op::Delete(Delete::default()), b"");
                None
            }
            1 => {
                let delete = Delete { invalidate: true, ..Delete::default() };
                self.store.run(&key, Op::Delete(delete), b"");
                old.map(|old| Expected { cas: 0, ..old })
            }
            2 | 3 => {
                let touch = self.expiry();
                self.store.run(&key, Op::Get(Get { touch: Some(touch), ..Get::default() }), b"");
                old.map(|old| Expected {
                    deadline: self.store.items.clock().deadline(touch),
                    ..old
                })
            }
            4 => {
                let op = Op::Count(Count { delta: 7, ..Count::default() });
                let (outcome, _) = self.store.run(&key, op, b"");
                old.map(|old| match str::from_utf8(&old.value).map(str::parse::<u64>) {
                    _ if !outcome.succeeded() => old,
                    parsed => {
                        assert!(!matches!(parsed, Ok(Ok(n)) if n + 7 != outcome.number));
                        let value = format!("{:<1$}", outcome.number, old.value.len());
                        Expected { value: value.into_bytes(), cas: 0, ..old }
                    }
                })
            }
            _ => self.put(&key, old, size_bits_max),
        };
        self.items.remove(&key);
        self.items.extend(new.map(|new| (key.clone(), new)));
        let is_live = self
            .items
            .get(&key)
            .is_some_and(|new| !self.store.items.clock().has_passed(new.deadline));
        assert_eq!(self.observe(&key).is_some(), is_live, "a value just stored is readable");
        self.background();
    }

    fn background(&mut self) {
        match self.rng.u32(..30_000) {
            0 => {
                self.store.items.flush(None);
                self.items.clear();
            }
            1..4 => self.store.pass(self.rng.u32(..400_000)),
            4..100 => self.store.pass(1),
            100..3000 => drop(self.store.upkeep(false)),
            3000..4000 if !self.loans.is_empty() => {
                let (pin, spans, value) = self.loans.remove(0);
                assert!(spans.iter().flat_map(Span::as_bytes).eq(&value), "a loan changed");
                self.store.items.unpin(pin);
            }
            _ => {}
        }
    }
}

#[test]
fn the_store_matches_a_model() {
    let cases =
        [(1, 256 << 20, false), (2, 2 << 20, true), (3, 3 << 20, true), (4, 16 << 20, true)];
    let runs = [Policy::Adaptive, Policy::Lru]
        .into_iter()
        .flat_map(|policy| cases.map(|case| (policy, case)));
    for (policy, (seed, limit_bytes, may_forget)) in runs {
        let mut model = Model {
            rng: fastrand::Rng::with_seed(seed),
            store: store_with(policy, limit_bytes),
            items: HashMap::new(),
            tokens: HashSet::new(),
            loans: Vec::new(),
            may_forget,
        };
        // Just short of the serial's next width.
        model.store.items.validity.raise_next_serial((1 << 32) - 20_000);
        for (keys, size_bits_max) in [(30_000, 6), (5000, 17), (50, 12), (30_000, 9)] {
            (0..20_000).for_each(|_| model.step(keys, size_bits_max));
            model.store.check();
            let gauges = model.store.gauges();
            assert!(gauges.index_bytes + gauges.slab_bytes <= limit_bytes as u64);
        }
        assert_eq!(model.store.items.tally.get(Counter::Evictions) > 0, may_forget, "seed {seed}");
        model.loans.drain(..).for_each(|(pin, ..)| model.store.items.unpin(pin));
        model.store.items.flush(None);
        model.store.settle();
        assert_eq!((model.store.items.index.len(), model.store.items.arena.pages_in_use()), (0, 0));
    }
}

fn key(number: u32) -> Vec<u8> {
    format!("key:{number}").into_bytes()
}

#[test]
fn the_least_recently_used_item_goes_first() {
    let mut store = store_with(Policy::Lru, 1 << 20);
    let mut stored = 0;
    while store.items.tally.get(Counter::Evictions) == 0 {
        store.set(&key(stored), &[0; 100], Expiry::Never);
        assert!(store.value(&key(0)).is_some());
        stored += 1;
    }
    assert!(store.value(&key(1)).is_none());
    assert!(store.value(&key(stored / 2)).is_some());
}

#[test]
fn a_delayed_flush_takes_what_was_stored_before_its_time() {
    let mut store = store(1 << 20);
    store.items.flush(Some(Deadline(START.secs + 2)));
    store.pass(1);
    store.set(b"before", b"v", Expiry::Never);
    assert!(store.value(b"before").is_some());
    store.pass(1);
    store.set(b"after", b"v", Expiry::Never);
    assert_eq!((store.value(b"before"), store.value(b"after")), (None, Some(b"v".to_vec())));
}

#[test]
fn an_expired_item_stays_dead_however_long_the_process_was_frozen() {
    for days in 1..120 {
        let mut store = store(1 << 20);
        store.set(b"k", b"v", Expiry::InSecs(60));
        store.pass(days * 86_400);
        assert_eq!(store.value(b"k"), None, "after {days} days");
    }
}

#[test]
fn a_starved_shard_gets_pages_from_another() {
    let mut shards = shards(4 << 20, 2);
    (0..60_000).for_each(|number| shards[0].set(&key(number), &[0; 100], Expiry::Never));
    shards[0].settle();
    let value = vec![7; 1_000_000];
    let big = Key { bytes: b"big", hash: shards[1].items.hash(b"big") };
    let mut pleas = 0;
    while let Err(starved) = shards[1].execute(big, &Op::Put(Put::default()), &value, true) {
        assert_eq!(starved.donor, 0);
        assert_eq!(shards[0].upkeep(false).wake[0], Some(1));
        pleas += 1;
    }
    assert!(pleas > 0);
    assert!(shards[1].value(b"big") == Some(value));
    shards.iter().for_each(Store::check);
}

#[test]
fn a_large_write_evicts_over_several_turns() {
    let mut store = store(4 << 20);
    (0..200_000).for_each(|number| store.set(&key(number), b"v", Expiry::Never));
    let (big, value) = (Key { bytes: b"big", hash: store.items.hash(b"big") }, vec![7; 1_000_000]);
    let (mut turns, mut items) = (0, store.items.index.len());
    while store.execute(big, &Op::Put(Put::default()), &value, true).is_err() {
        assert!(
            std::mem::replace(&mut items, store.items.index.len()) - items
                <= reclaim::STEPS_PER_TURN
        );
        turns += 1;
    }
    assert!(turns > 20 && store.value(b"big") == Some(value));
}

#[test]
fn a_scan_sees_each_lasting_item_once_while_the_index_grows_and_shrinks() {
    let mut store = store(64 << 20);
    (0..20_000).for_each(|number| store.set(&key(number), b"v", Expiry::Never));
    let (mut seen, mut next, mut extra) = (Vec::new(), Some(0), 20_000..20_000);
    while let Some(start) = next {
        next = scan(&store.items, start, |key, _| seen.push(key.to_vec()));
        for _ in 0..1500 {
            if start < u64::MAX / 2 {
                store.set(&key(extra.end), b"v", Expiry::Never);
                extra.end += 1;
            } else if let Some(number) = extra.next() {
                store.run(&key(number), Op::Delete(Delete::default()), b"");
            }
        }
        store.upkeep(false);
    }
    let distinct: HashSet<_> = seen.iter().collect();
    assert_eq!(distinct.len(), seen.len());
    assert!((0..20_000).all(|number| distinct.contains(&key(number))));
}

#[test]
fn upkeep_comes_to_rest_at_every_number_of_items() {
    let mut store = store(8 << 20);
    (0..5000).for_each(|number| store.set(&key(number), b"v", Expiry::Never));
    for number in 0..5000 {
        store.run(&key(number), Op::Delete(Delete::default()), b"");
        assert!((0..100).any(|_| !store.upkeep(false).unfinished), "after {number} deletes");
    }
}

#[test]
fn a_rewrite_that_cannot_fit_evicts_nothing() {
    let mut store = store(2 << 20);
    store.set(b"small", b"v", Expiry::Never);
    store.set(b"large", &[0; 1_040_000], Expiry::Never);
    let append = Op::Put(Put { mode: PutMode::Append, ..Put::default() });
    assert_eq!(store.run(b"large", append, b"x").0.status, Status::OutOfMemory);
    let touch = Op::Get(Get { touch: Some(Expiry::AtUnix(u32::MAX)), ..Get::default() });
    assert_eq!(store.run(b"large", touch, b"").0.status, Status::Done);
    assert!(store.value(b"small").is_some() && store.value(b"large").is_some());
}

#[test]
fn pages_follow_the_traffic_from_one_shard_to_another() {
    let mut shards = shards(16 << 20, 2);
    let mut write = |busy: &[usize], numbers: std::ops::Range<u32>| {
        for number in numbers {
            let shard = busy[number as usize % busy.len()];
            shards[shard].set(&key(number), &[0; 1000], Expiry::Never);
            shards.iter_mut().for_each(Store::settle);
        }
        shards[0].gauges().slab_bytes * 100 / (16 << 20)
    };
    assert!((45..55).contains(&write(&[0, 1], 0..30_000)));
    assert!(write(&[0], 30_000..50_000) > 80);
    assert!(write(&[1], 50_000..80_000) < 20);
    assert!((40..60).contains(&write(&[0, 1], 80_000..140_000)));
}

#[test]
fn pages_follow_a_shift_in_sizes_within_a_few_passes() {
    let mut store = store(32 << 20);
    (0..400_000).for_each(|number| store.set(&key(number), &[0; 100], Expiry::Never));
    let mut pass = || {
        let misses = (1_000_000..1_004_000).map(key).filter(|key| {
            store.value(key).is_none().then(|| store.set(key, &[0; 4000], Expiry::Never)).is_some()
        });
        misses.count()
    };
    let misses = [pass(), pass(), pass(), pass()];
    assert!(misses[3] < 100, "{misses:?}");
}

#[test]
fn dead_items_go_before_any_live_one_even_without_upkeep() {
    let mut store = store(8 << 20);
    let mut rng = fastrand::Rng::with_seed(5);
    for number in 0..200_000 {
        let ttl = if number % 20 == 0 { 86_400 } else { 2 };
        store.set(&key(number), &vec![0; rng.usize(..400)], Expiry::InSecs(ttl));
        store.pass((number % 5000 == 0).into());
    }
    assert_eq!(store.items.tally.get(Counter::Evictions), 0);
    store.pass(2);
    store.settle();
    assert_eq!(store.gauges().items, 10_000);
}

#[test]
fn small_items_take_little_more_than_their_bytes() {
    let mut store = store(64 << 20);
    (0..1_200_000).for_each(|number| {
        store.set(format!("{number:020}").as_bytes(), &[0; 32], Expiry::InSecs(60))
    });
    let bytes_per_item = (64 << 20) / store.gauges().items;
    assert!(bytes_per_item <= 52 + 20, "{bytes_per_item}");
}

#[test]
fn a_shard_can_hold_more_than_four_gibibytes() {
    let pool = Pool::new(Settings::new(6 << 30, 1)).unwrap();
    let mut arena = Arena::new(&pool.geometry);
    let class = pool.geometry.whole_page_class();
    let slots: Vec<Slot> = std::iter::from_fn(|| {
        arena.spare.push(pool.take(0)?);
        Some(arena.allocate(class))
    })
    .collect();
    assert_eq!(slots.len() * pool.geometry.page_bytes, 6 << 30);
    // Only a few are touched, among them two that lie exactly 4 GiB apart.
    let samples = [0, (4 << 30) / pool.geometry.page_bytes, slots.len() - 1].map(|at| slots[at]);
    samples.iter().for_each(|&slot| arena.set_link(slot, 4, slot));
    assert!(samples.iter().all(|&slot| arena.link(slot, 4) == slot));
}
