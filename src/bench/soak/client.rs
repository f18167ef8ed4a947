//! One thread of the soak: it asks, checks every answer, and now and then connects anew.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};
use std::{io, thread};

use clap::ValueEnum;
use rand::RngExt;
use serde::Serialize;

use super::SoakArgs;
use super::mix::Mix;
use super::model::{HotKey, OwnKey, Window};
use super::request::{Change, Content, Hit, Key, Names, Outcome, Reply, Request, Wrong};
use super::wire::Connection;
use crate::bench::conversation::Protocol;
use crate::bench::error::Failure;

const MEAN_ROUNDS_PER_CONNECTION: u32 = 100;
/// A client that has fallen behind its rate makes up for no more than this.
const CATCH_UP_MAX: Duration = Duration::from_secs(1);

/// What the clients and the thread that watches them share.
#[derive(Default)]
pub struct Shared {
    pub hot: HotKey,
    pub operations: AtomicU64,
    pub is_over: AtomicBool,
}

#[derive(Default, Serialize)]
pub struct Counts {
    pub hits: u64,
    pub misses: u64,
    pub changes: u64,
    pub connections: u64,
    pub wrong: BTreeMap<Wrong, u64>,
    pub first_wrong: Option<String>,
}

impl Counts {
    pub fn add(&mut self, other: Self) {
        self.hits += other.hits;
        self.misses += other.misses;
        self.changes += other.changes;
        self.connections += other.connections;
        for (wrong, count) in other.wrong {
            *self.wrong.entry(wrong).or_default() += count;
        }
        self.first_wrong = self.first_wrong.take().or(other.first_wrong);
    }
}

pub struct Client<'a> {
    args: &'a SoakArgs,
    shared: &'a Shared,
    names: Names,
    mix: Mix,
    keys: Vec<OwnKey>,
    /// The oldest version of the hot key that the next reply may hold.
    hot_floor: u64,
    /// When the next round may start, under `--rate`.
    due: Instant,
    pub counts: Counts,
}

impl<'a> Client<'a> {
    pub fn new(args: &'a SoakArgs, shared: &'a Shared, names: Names) -> Self {
        Self {
            args,
            shared,
            names,
            mix: Mix::new(args.seed.rotate_left(32) ^ u64::from(names.client), names.client == 0),
            keys: vec![OwnKey::default(); args.keys.div_ceil(args.connections) as usize],
            hot_floor: 0,
            due: Instant::now(),
            counts: Counts::default(),
        }
    }

    pub fn run(&mut self, server: &str) -> Result<(), Failure> {
        while !self.is_over() {
            self.use_one_connection(server).map_err(|failure| match failure {
                Failure::Io(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    Failure::Silent(self.args.timeout)
                }
                other => other,
            })?;
        }
        Ok(())
    }

    fn is_over(&self) -> bool {
        self.shared.is_over.load(Ordering::Relaxed)
    }

    fn use_one_connection(&mut self, server: &str) -> Result<(), Failure> {
        let all = Protocol::value_variants();
        let protocol = self.args.protocol.unwrap_or(all[self.mix.rng.random_range(0..all.len())]);
        let mut connection = Connection::open(server, protocol, self.names, self.args.timeout)?;
        self.counts.connections += 1;
        while !self.is_over() && !self.mix.one_in(MEAN_ROUNDS_PER_CONNECTION) {
            let operations = self.round(&mut connection)?;
            self.shared.operations.fetch_add(operations, Ordering::Relaxed);
            self.keep_to_rate(operations);
        }
        if self.mix.one_in(3) {
            connection.break_off(&self.mix.doomed_set(&self.keys))?;
        }
        Ok(())
    }

    fn round(&mut self, connection: &mut Connection) -> Result<u64, Failure> {
        let requests = self.mix.round(&self.keys);
        self.hot_floor = self.shared.hot.floor();
        let sent = Instant::now();
        let replies = connection.exchange(&requests)?;
        let (window, protocol) = (Window { sent, answered: Instant::now() }, connection.protocol);
        for pair in requests.iter().zip(replies) {
            match pair {
                (Request::Get { keys, .. }, Reply::Values(hits)) => {
                    for (&key, hit) in keys.iter().zip(hits) {
                        let verdict = self.check_read(key, hit.as_ref(), window);
                        self.record(verdict, key, "read", protocol);
                    }
                }
                (&Request::Change(key, change), Reply::Changed(outcome)) => {
                    let verdict = self.check_change(key, change, outcome, window);
                    self.record(verdict, key, "change", protocol);
                }
                _ => unreachable!("a reply is read as the kind that its request has"),
            }
        }
        Ok(requests.iter().map(Request::operations).sum())
    }

    fn check_read(&mut self, key: Key, hit: Option<&Hit>, window: Window) -> Result<(), Wrong> {
        *if hit.is_some() { &mut self.counts.hits } else { &mut self.counts.misses } += 1;
        let name = self.names.of(key);
        match (key, hit) {
            (Key::Own(number), _) => self.keys[number].read(&name, hit, window)?,
            (Key::Hot, Some(hit)) => {
                self.hot_floor = self.shared.hot.read(&name, hit, self.hot_floor)?;
            }
            (Key::Hot, None) => {}
        }
        Ok(())
    }

    fn check_change(
        &mut self,
        key: Key,
        change: Change,
        outcome: Outcome,
        window: Window,
    ) -> Result<(), Wrong> {
        self.counts.changes += 1;
        match (key, change, outcome) {
            (Key::Own(number), ..) => self.keys[number].change(change, outcome, window)?,
            (Key::Hot, Change::Set { content: Content::Piece(piece), .. }, Outcome::Done) => {
                self.hot_floor = piece.version;
                self.shared.hot.written(piece.version);
            }
            (Key::Hot, ..) => {}
        }
        Ok(())
    }

    fn record(&mut self, verdict: Result<(), Wrong>, key: Key, action: &str, protocol: Protocol) {
        let Err(wrong) = verdict else { return };
        *self.counts.wrong.entry(wrong).or_default() += 1;
        self.counts.first_wrong.get_or_insert_with(|| {
            let protocol = format!("{protocol:?}").to_lowercase();
            format!("a {protocol} {action} of {} met a {wrong} value", self.names.of(key))
        });
    }

    fn keep_to_rate(&mut self, operations: u64) {
        let Some(rate) = self.args.rate else { return };
        let now = Instant::now();
        let cost = Duration::from_secs(operations) * self.args.connections / rate;
        self.due = self.due.max(now.checked_sub(CATCH_UP_MAX).unwrap_or(now)) + cost;
        while !self.is_over() && Instant::now() < self.due {
            thread::sleep(self.due.saturating_duration_since(Instant::now()).min(super::POLL));
        }
    }
}
