//! What a seed decides before its run: the server, the keys, the clients and the rates of faults.

use std::ops::Range;

use corecache::Config;
use corecache::internal::protocol::shard_of;
use fastrand::Rng;

use crate::history::KeyId;

pub const ITEM_BYTES_MAX: usize = 512 << 10;
/// With 256 requests each, they exceed what one core may have under way.
const FLOODERS: usize = 24;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Role {
    /// Does everything to keys that others write too.
    Mixed,
    /// Writes its own keys in pipelines, whose order others can see.
    Publisher,
    /// Reads the hot keys, and the publishers' beside them.
    Follower,
    /// Prefers the keys of one shard, so that its connection moves.
    Loyal,
    /// Writes more than the cache holds.
    Filler,
    /// Asks for many large values, and often does not read them.
    Hoarder,
    /// Sends long multigets to core 0.
    Flooder,
    /// Reads every key at the end.
    Auditor,
}

pub struct Key {
    pub name: String,
    pub is_counter: bool,
}

pub struct Scenario {
    pub cores: usize,
    pub ops: usize,
    pub has_pressure: bool,
    pub has_flushes: bool,
    pub has_large_values: bool,
    mebibytes: usize,
    policy: &'static str,
    pub roles: Vec<Role>,
    pub keys: Vec<Key>,
    pub contended: Range<KeyId>,
    /// By client. Only it writes them, and without a TTL.
    pub owned: Vec<Range<KeyId>>,
    pub hot: Vec<KeyId>,
    /// All on one shard.
    pub neighbours: Range<KeyId>,
    pub filling: Range<KeyId>,
    /// The rest are mean intervals: one event in so many chances.
    pub steps_per_second: u32,
    pub steps_per_freeze: u32,
    pub pauses_per_switch: u32,
    pub transfers_per_split: u32,
    pub bursts_per_close: u32,
}

fn add_keys(keys: &mut Vec<Key>, names: impl Iterator<Item = String>) -> Range<KeyId> {
    let first = keys.len();
    keys.extend(names.map(|name| Key { is_counter: name.starts_with("count"), name }));
    first..keys.len()
}

fn one_of<T: Copy, const N: usize>(rng: &mut Rng, choices: [T; N]) -> T {
    choices[rng.usize(..N)]
}

impl Scenario {
    pub fn new(rng: &mut Rng) -> Self {
        let cores = if rng.bool() { rng.usize(2..=4) } else { rng.usize(1..=16) };
        let has_pressure = rng.u32(..4) == 0;
        let mut roles = vec![Role::Auditor, Role::Publisher, Role::Follower, Role::Mixed];
        let extras = [Role::Mixed, Role::Mixed, Role::Publisher, Role::Follower, Role::Loyal];
        roles.extend((0..rng.usize(..9)).map(|_| one_of(rng, extras)));
        roles.extend(vec![Role::Filler; if has_pressure { rng.usize(1..=5) } else { 0 }]);
        roles.extend(vec![Role::Hoarder; if has_pressure { rng.usize(..3) } else { 0 }]);
        roles.extend(vec![Role::Follower; one_of(rng, [0, 0, 8])]);
        let has_flood = rng.u32(..12) == 0;
        roles.extend(vec![Role::Flooder; if has_flood { FLOODERS } else { 0 }]);

        let (mut keys, salt) = (Vec::new(), rng.u16(..));
        let kind = |n| if n % 4 == 3 { "count" } else { "key" };
        let names = (0..one_of(rng, [12, 40, 150])).map(|n| format!("{}:{salt}:{n}", kind(n)));
        let contended = add_keys(&mut keys, names);
        let owned: Vec<_> = (roles.iter().enumerate())
            .map(|(client, &role)| {
                let count = if role == Role::Publisher { 3 } else { 0 };
                add_keys(&mut keys, (0..count).map(|n| format!("own:{salt}:{client}:{n}")))
            })
            .collect();
        let shard = rng.usize(..cores);
        let names = (0..).map(|n| format!("near:{n}"));
        let names = names.filter(|name| shard_of(name.as_bytes(), cores) == shard);
        let neighbours = add_keys(&mut keys, names.take(200));
        let count = if has_pressure { one_of(rng, [60, 3000]) } else { 0 };
        let filling = add_keys(&mut keys, (0..count).map(|n| format!("fill:{n:0>0$}", n % 90)));
        Self {
            cores,
            ops: if has_flood { 60_000 } else { 20_000 },
            has_pressure,
            has_flushes: rng.u32(..3) == 0,
            has_large_values: rng.u32(..3) == 0,
            mebibytes: if has_pressure { rng.usize(2..=4) } else { 256 },
            policy: one_of(rng, ["adaptive", "adaptive", "lru"]),
            hot: vec![contended.start, contended.start + 3, owned[1].start],
            roles,
            keys,
            contended,
            owned,
            neighbours,
            filling,
            steps_per_second: one_of(rng, [300, 3000, 30_000]),
            steps_per_freeze: if has_flood { 100 } else { one_of(rng, [200, 2000]) },
            pauses_per_switch: one_of(rng, [3, 20, 200]),
            transfers_per_split: one_of(rng, [2, 5, 50]),
            bursts_per_close: one_of(rng, [20, 200, 2000]),
        }
    }

    pub fn config(&self) -> Config {
        let Self { cores, mebibytes, policy, .. } = self;
        let flags = format!("-t {cores} -m {mebibytes} -I {ITEM_BYTES_MAX} --eviction {policy}");
        Config::from_args(flags.split(' ')).unwrap()
    }
}
