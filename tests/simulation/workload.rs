//! The commands that each role sends.

use std::ops::Range;

use corecache::internal::protocol::TAGS_MAX;
use fastrand::Rng;

use crate::history::{Action, KeyId, Mode, Op, OpId, Scope, TAGS, Tags, Ttl};
use crate::scenario::{Role, Scenario};
use crate::value::{Content, PART_BYTES_MAX, PART_BYTES_MIN};

/// A CAS token that a client was given.
#[derive(Clone, Copy)]
pub struct Token {
    pub key: KeyId,
    pub token: u64,
    pub hash: u64,
}

/// Adds one client's next commands to the history.
pub struct Workload<'a> {
    pub rng: &'a mut Rng,
    pub scenario: &'a Scenario,
    pub history: &'a mut Vec<Op>,
    pub client: usize,
    pub token: &'a mut Option<Token>,
    pub unix_secs: u32,
    /// It sends tags and invalidations, which the binary protocol lacks.
    pub invalidates: bool,
}

impl Workload<'_> {
    pub fn burst(&mut self) {
        let (scenario, role) = (self.scenario, self.scenario.roles[self.client]);
        let commands = match role {
            Role::Auditor => {
                return (0..scenario.keys.len()).for_each(|key| self.push(key, Action::Get));
            }
            Role::Flooder => self.rng.usize(256..400),
            Role::Follower if self.rng.bool() => return self.read_hot_keys(),
            Role::Stormer if scenario.has_dense_pages || self.rng.u32(..8) == 0 => {
                return self.storm();
            }
            Role::Uploader => self.rng.usize(1..3),
            Role::Hoarder => self.rng.usize(1..60),
            Role::Loyal => self.rng.usize(1..80),
            Role::Publisher => self.rng.usize(1..6),
            _ if self.rng.u32(..8) == 0 => self.rng.usize(1..40),
            _ => self.rng.usize(1..8),
        };
        for _ in 0..commands {
            match role {
                Role::Flooder => self.read(0..scenario.neighbours.end),
                Role::Hoarder => self.read(scenario.filling.clone()),
                Role::Publisher => self.publish(),
                Role::Follower => self.follow(),
                Role::Filler => self.fill(),
                Role::Uploader => self.upload(),
                Role::Loyal if self.rng.u32(..20) > 0 => {
                    let key = self.rng.usize(scenario.neighbours.clone());
                    self.anything(key);
                }
                _ => {
                    let key = self.rng.usize(scenario.contended.clone());
                    self.anything(key);
                }
            }
        }
    }

    fn push(&mut self, key: KeyId, action: Action) {
        let has_tags = self.invalidates && matches!(action, Action::Put(..));
        let tags = if has_tags { self.tags() } else { 0 };
        self.history.push(Op { tags, ..Op::new(self.client, key, action) });
    }

    fn tags(&mut self) -> Tags {
        let count = if self.rng.u32(..16) == 0 { TAGS_MAX } else { self.rng.usize(..3) };
        (0..count).fold(0, |tags, _| tags | 1 << self.rng.u32(..TAGS))
    }

    fn is_invalidation_due(&mut self) -> bool {
        self.invalidates && self.rng.u32(..self.scenario.ops_per_invalidation) == 0
    }

    fn invalidate(&mut self, key: KeyId) {
        let bytes = self.scenario.keys[key].name.len();
        let scope = match self.scenario.has_dense_pages || self.rng.bool() {
            true => Scope::Tag(self.rng.u32(..TAGS)),
            // Mostly long, since a short one leaves nothing to be wrong about.
            false => Scope::Prefix(bytes - (self.rng.usize(..bytes) >> self.rng.u32(..6))),
        };
        self.push(key, Action::Flush(scope));
    }

    /// Tags that no item has push the records of the few real invalidations out, and the
    /// writes between them move pages during the purge.
    fn storm(&mut self) {
        for _ in 0..self.rng.u32(20..300) {
            let key = self.rng.usize(..self.scenario.keys.len());
            if self.is_invalidation_due() {
                self.invalidate(key);
            } else if self.scenario.has_pressure && self.rng.bool() {
                self.fill();
            } else {
                let tag = self.rng.u32(TAGS..);
                self.push(key, Action::Flush(Scope::Tag(tag)));
            }
        }
    }

    fn upload(&mut self) {
        let (key, writer) = (self.rng.usize(self.scenario.filling.clone()), self.history.len());
        let content = Content::part(writer as OpId, self.rng.usize(4000..PART_BYTES_MAX), 0);
        self.push(key, Action::Put(Mode::Set, content, Ttl::Never));
    }

    fn read(&mut self, keys: Range<KeyId>) {
        let key = self.rng.usize(keys);
        self.push(key, Action::Get);
    }

    /// Many cores then want the same shard.
    fn read_hot_keys(&mut self) {
        let key = self.scenario.hot[self.rng.usize(..self.scenario.hot.len())];
        (0..self.rng.u32(1..24)).for_each(|_| self.push(key, Action::Get));
    }

    fn publish(&mut self) {
        let key = self.rng.usize(self.scenario.owned[self.client].clone());
        if self.is_invalidation_due() {
            return self.invalidate(key);
        }
        let action = match self.rng.u32(..8) {
            0 => Action::Delete,
            1 | 2 => Action::Get,
            // A hot key is mostly read.
            3..7 if self.scenario.hot.contains(&key) => Action::Get,
            _ => Action::Put(Mode::Set, self.content(key, false), Ttl::Never),
        };
        self.push(key, action);
    }

    fn follow(&mut self) {
        let Scenario { hot, contended, neighbours, .. } = self.scenario;
        let key = match self.rng.u32(..3) {
            0 => self.rng.usize(contended.end..neighbours.start),
            _ => hot[self.rng.usize(..hot.len())],
        };
        self.push(key, Action::Get);
    }

    fn fill(&mut self) {
        let key = self.rng.usize(self.scenario.filling.clone());
        let action = match self.rng.u32(..10) {
            0..5 => Action::Get,
            _ if self.scenario.has_dense_pages => {
                let bytes =
                    if self.rng.u32(..60) == 0 { self.rng.usize(4000..60_000) } else { 300 };
                Action::Put(
                    Mode::Set,
                    Content::part(self.history.len() as OpId, bytes, 0),
                    Ttl::Never,
                )
            }
            5 => Action::Put(Mode::Append, self.content(key, true), Ttl::Never),
            _ => Action::Put(Mode::Set, self.content(key, true), self.ttl()),
        };
        self.push(key, action);
    }

    fn anything(&mut self, key: KeyId) {
        if self.scenario.has_flushes && self.rng.u32(..1500) == 0 {
            return self.push(key, Action::Flush(Scope::All));
        }
        if self.is_invalidation_due() {
            return self.invalidate(key);
        }
        if let Some(Token { key, token, hash }) = self.token.take_if(|_| self.rng.u32(..8) == 0) {
            let content = self.content(key, false);
            let ttl = self.ttl();
            return self.push(key, Action::Put(Mode::Cas { token, hash }, content, ttl));
        }
        let is_large = self.scenario.has_large_values && self.rng.u32(..100) == 0;
        let (content, ttl) = (self.content(key, is_large), self.ttl());
        let action = match self.rng.u32(..24) {
            0..4 => Action::Put(Mode::Set, content, ttl),
            4 => Action::Put(Mode::Add, content, ttl),
            5 => Action::Put(Mode::Replace, content, ttl),
            6 | 7 if self.scenario.keys[key].is_counter => Action::Incr(self.rng.u64(1..10)),
            6 => Action::Put(Mode::Append, content, Ttl::Never),
            7 => Action::Put(Mode::Prepend, content, Ttl::Never),
            8 => Action::Delete,
            9 => Action::Touch(ttl),
            10 => Action::GetAndTouch(ttl),
            _ => Action::Get,
        };
        self.push(key, action);
    }

    fn content(&mut self, key: KeyId, may_be_large: bool) -> Content {
        let writer = self.history.len() as OpId;
        if self.scenario.keys[key].is_counter {
            return Content::new_counter(writer);
        }
        let has_few_fillers = self.scenario.filling.len() < 100;
        let bytes_max = match self.rng.u32(..32) {
            0 if may_be_large => PART_BYTES_MAX,
            1..8 if may_be_large && has_few_fillers => PART_BYTES_MAX,
            8..12 if may_be_large => 40_000,
            _ if may_be_large => 4000,
            0 => 2000,
            _ => 100,
        };
        let flags = if self.rng.bool() { 0 } else { self.rng.u32(..) >> self.rng.u32(1..32) };
        Content::part(writer, self.rng.usize(PART_BYTES_MIN..bytes_max), flags)
    }

    fn ttl(&mut self) -> Ttl {
        match self.rng.u32(..8) {
            0 | 1 => Ttl::Secs(self.rng.u32(1..6)),
            2 => Ttl::Unix(self.unix_secs - 2 + self.rng.u32(..10)),
            3 => Ttl::Secs(self.rng.u32(6..100_000)),
            _ => Ttl::Never,
        }
    }
}
