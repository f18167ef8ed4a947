//! The copies on virtual time, behind a feed that is delayed, cut and overrun.
//!
//! `scripts/plant-bugs.sh` shows that this catches mistakes.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::Duration;

use fastrand::Rng;
use xxhash_rust::xxh3::xxh3_64;

use super::change;
use super::copies::{Copies, Copy, Fetch, Found, Moment, Origin};
use super::hearing::Hearing;
use crate::client::value::Raw;

const BOUND_MILLIS: u64 = 1000;
const KEYS: [&str; 4] = ["k:a", "k:b %", "k:long:1", "k:long:2"];
const LOG_LINES_MAX: usize = 12;

/// One state of one key on the node, which lasts until the next.
#[derive(Clone, Copy)]
struct Version {
    since: u64,
    is_present: bool,
    expires_at: u64,
}

/// A question and its answer, each with the millisecond of its arrival.
struct Trip<T> {
    asked_at: u64,
    arrives_at: u64,
    answer: Option<T>,
}

struct Flight {
    key: usize,
    fetch: Arc<Fetch>,
    trip: Trip<(usize, Option<u64>)>,
    /// Each with its start, and the version that its own writes had reached.
    readers: Vec<(u64, usize)>,
}

#[derive(Default)]
struct Tally {
    hits: u32,
    stale_hits: u32,
    resets: u32,
    cuts: u32,
}

struct World {
    random: Rng,
    millis: u64,
    history: [Vec<Version>; KEYS.len()],
    own_versions: [usize; KEYS.len()],
    /// `None` while there is no subscription.
    log: Option<VecDeque<String>>,
    poll: Option<Trip<Vec<String>>>,
    flights: Vec<Flight>,
    plan_version: u64,
    copies: Copies,
    hearing: Arc<Hearing>,
}

impl World {
    fn new(seed: u64) -> Self {
        let missing = Version { since: 0, is_present: false, expires_at: u64::MAX };
        let (own_versions, log, poll, flights, plan_version, hearing) = Default::default();
        let (random, history) = (Rng::with_seed(seed), KEYS.map(|_| vec![missing]));
        let copies = Copies::new(1 << 20);
        Self {
            random,
            millis: 1,
            history,
            own_versions,
            log,
            poll,
            flights,
            plan_version,
            copies,
            hearing,
        }
    }

    fn now(&self) -> Duration {
        Duration::from_millis(self.millis)
    }

    fn delay(&mut self) -> u64 {
        let most = if self.random.u8(..40) == 0 { 3 * BOUND_MILLIS } else { 60 };
        self.millis + self.random.u64(..most)
    }

    fn step(&mut self, tally: &mut Tally) {
        self.millis += self.random.u64(..20);
        let key = self.random.usize(..KEYS.len());
        match self.random.u16(..1000) {
            0..50 => self.write(key),
            50..60 => {
                self.write(key);
                self.own_versions[key] = self.history[key].len() - 1;
                self.copies.forget(KEYS[key].as_bytes());
            }
            60..63 => self.flush(),
            63..66 => {
                (0..2 * LOG_LINES_MAX).for_each(|at| self.write(if at == 0 { key } else { 0 }))
            }
            66..69 => {
                (self.log, self.poll) = (None, None);
                self.hearing.lose();
                tally.cuts += 1;
            }
            // The key's new owner has other news than the node that is heard.
            69 => {
                self.plan_version += 1;
                self.replace(key, true);
            }
            _ => self.read(key, tally),
        }
        self.follow(tally);
        self.fly();
    }

    fn replace(&mut self, key: usize, is_present: bool) {
        let ttl_secs = self.random.u64(1..12);
        let expires_at =
            if ttl_secs < 5 { (self.millis / 1000 + ttl_secs) * 1000 } else { u64::MAX };
        self.history[key].push(Version { since: self.millis, is_present, expires_at });
    }

    fn tell(&mut self, line: String) {
        let Some(log) = &mut self.log else { return };
        log.push_back(line);
        if log.len() > LOG_LINES_MAX {
            log.pop_front();
            log[0] = "reset".into();
        }
    }

    fn write(&mut self, key: usize) {
        let verb =
            ["set", "set", "append", "count", "touch", "delete", "stale"][self.random.usize(..7)];
        self.replace(key, !matches!(verb, "delete" | "stale"));
        self.tell(format!("{verb} {}", KEYS[key].replace('%', "%25").replace(' ', "%20")));
    }

    fn flush(&mut self) {
        let prefix = ["", "k", "x:", "k:long"][self.random.usize(..4)];
        (0..KEYS.len())
            .filter(|&it| KEYS[it].starts_with(prefix))
            .for_each(|it| self.replace(it, false));
        self.tell(match prefix {
            "" => "flush_all".into(),
            _ => format!("flush_prefix {} {:016x}", prefix.len(), xxh3_64(prefix.as_bytes())),
        });
    }

    fn follow(&mut self, tally: &mut Tally) {
        let Some(mut poll) = self.poll.take() else {
            if self.log.is_some() || self.random.u8(..8) == 0 {
                self.poll =
                    Some(Trip { asked_at: self.millis, arrives_at: self.delay(), answer: None });
            }
            return;
        };
        match poll.answer.take_if(|_| self.millis >= poll.arrives_at) {
            Some(lines) => {
                for line in lines {
                    tally.resets += u32::from(line == "reset");
                    change::apply(line.as_bytes(), &[b"k:".into()], (&self.copies, &self.hearing));
                }
                let until = Duration::from_millis(poll.asked_at + BOUND_MILLIS);
                return self.hearing.extend(until, self.now());
            }
            None if self.millis >= poll.arrives_at => {
                poll.answer = Some(self.log.get_or_insert_default().drain(..).collect());
                poll.arrives_at = self.delay();
            }
            None => {}
        }
        self.poll = Some(poll);
    }

    fn read(&mut self, key: usize, tally: &mut Tally) {
        let (now, plan_version, name) = (self.now(), self.plan_version, KEYS[key].as_bytes());
        let reader = (self.millis, self.own_versions[key]);
        if let Some(copy) = self.copies.get(name, Moment { now, plan_version }, Arc::clone) {
            tally.hits += 1;
            tally.stale_hits += u32::from(copy.value.flags as usize + 1 < self.history[key].len());
            return self.check(key, copy.value.flags as usize, reader);
        }
        let Some(epoch) = self.hearing.epoch_at(now) else { return };
        let (member, hearing, ends_at) = (Weak::new(), self.hearing.clone(), Duration::MAX);
        let origin = Origin { member, hearing, epoch, plan_version, asked_at: now, ends_at };
        match self.copies.board(name, origin) {
            (fetch, true) => {
                let trip = Trip { asked_at: self.millis, arrives_at: self.delay(), answer: None };
                self.flights.push(Flight { key, fetch, trip, readers: Vec::new() });
            }
            (fetch, false) => {
                let flight = self.flights.iter_mut().find(|it| Arc::ptr_eq(&it.fetch, &fetch));
                flight.expect("a listed fetch is under way").readers.push(reader);
            }
        }
    }

    fn fly(&mut self) {
        for mut flight in std::mem::take(&mut self.flights) {
            let key = flight.key;
            match flight.trip.answer {
                _ if self.millis < flight.trip.arrives_at => {}
                None => {
                    let version = self.history[key].len() - 1;
                    let Version { is_present, expires_at, .. } = self.history[key][version];
                    let ttl_secs = (expires_at / 1000).saturating_sub(self.millis / 1000);
                    flight.trip.answer =
                        Some((version, Some(ttl_secs).filter(|&it| is_present && it > 0)));
                    flight.trip.arrives_at = self.delay();
                }
                Some((version, ttl_secs)) => {
                    let found = ttl_secs.map_or(Found::Missing, |secs| {
                        let value = Raw { bytes: Vec::new(), flags: version as u32 };
                        let ttl_secs = Some(secs).filter(|&it| it < 100);
                        let copy = Copy::new(value, ttl_secs, flight.fetch.origin.clone());
                        let is_served = |it: &&(u64, _)| copy.is_alive(Duration::from_millis(it.0));
                        flight
                            .readers
                            .iter()
                            .filter(is_served)
                            .for_each(|&it| self.check(key, version, it));
                        Found::Copy(copy.into())
                    });
                    self.copies.land(KEYS[key].as_bytes(), &flight.fetch, found);
                    continue;
                }
            }
            self.flights.push(flight);
        }
    }

    fn check(&self, key: usize, version: usize, (started_at, own_version): (u64, usize)) {
        let replaced_at = self.history[key].get(version + 1).map_or(u64::MAX, |next| next.since);
        let age = started_at.saturating_sub(replaced_at);
        assert!(age <= BOUND_MILLIS, "a read got a value that was replaced {age} ms before");
        assert!(started_at < self.history[key][version].expires_at, "a read got an expired value");
        assert!(version >= own_version, "a read missed its own write");
    }
}

#[test]
fn every_read_keeps_to_the_promises() {
    let runs = std::env::var("SIM_RUNS").map_or(200, |runs| runs.parse().unwrap());
    let mut tally = Tally::default();
    for seed in 0..runs {
        let run = std::panic::AssertUnwindSafe(|| {
            let mut world = World::new(seed);
            (0..3000).for_each(|_| world.step(&mut tally));
        });
        assert!(std::panic::catch_unwind(run).is_ok(), "seed {seed} failed");
    }
    let Tally { hits, stale_hits, resets, cuts } = tally;
    assert!(hits > 200 * runs as u32 && stale_hits > 0 && resets > 0 && cuts > 0, "{hits} hits");
}

#[test]
fn the_copies_stay_within_their_bytes() {
    let (copies, hearing) = (Copies::new(256 << 10), Arc::<Hearing>::default());
    for number in 0..5000_usize {
        let (key, asked_at, ends_at) = (number.to_be_bytes(), Duration::ZERO, Duration::MAX);
        let (member, hearing) = (Weak::new(), hearing.clone());
        let origin = Origin { member, hearing, epoch: 0, plan_version: 0, asked_at, ends_at };
        let value = Raw { bytes: vec![0; if number % 500 == 0 { 1 << 20 } else { 900 }], flags: 0 };
        let copy = Copy::new(value, None, origin.clone());
        copies.land(&key, &copies.board(&key, origin).0, Found::Copy(copy.into()));
        assert!(copies.size().1 <= 256 << 10);
    }
    assert!(copies.size().0 > 200);
}
