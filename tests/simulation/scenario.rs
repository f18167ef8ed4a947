//! What a seed decides before its run: the server, the keys, the clients and the rates of faults.

use std::ops::Range;

use corecache::Config;
use corecache::internal::protocol::shard_of;
use fastrand::Rng;

use crate::disk::Flash;
use crate::history::{Action, KeyId, Op, Scope};
use crate::tenants::{self, Space, USERS};

pub const ITEM_BYTES_MAX: usize = 512 << 10;
/// With 256 requests each, they exceed what one core may have under way.
const FLOODERS: usize = 24;
/// The least that the server takes.
const SMALL_BUDGET_MEBIBYTES: usize = 8;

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
    /// Sends large values, and often stops in the middle of one.
    Uploader,
    /// Sends more invalidations than a shard keeps records of.
    Stormer,
    /// Reads every key of its space at the end.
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
    pub has_invalidations: bool,
    pub has_large_values: bool,
    /// Fillers write few sizes, so that a purge leaves holes into which other pages are emptied.
    pub has_dense_pages: bool,
    pub has_small_budget: bool,
    pub has_tenants: bool,
    pub flash: Option<Flash>,
    /// For each space.
    mebibytes: usize,
    /// The flag that says what goes when memory is full.
    policy: &'static str,
    /// Both by client.
    pub roles: Vec<Role>,
    pub spaces: Vec<Space>,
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
    pub ops_per_invalidation: u32,
}

fn add_keys(keys: &mut Vec<Key>, names: impl Iterator<Item = String>) -> Range<KeyId> {
    let first = keys.len();
    keys.extend(names.map(|name| Key { is_counter: name.starts_with("count"), name }));
    first..keys.len()
}

fn one_of<T: Copy, const N: usize>(rng: &mut Rng, choices: [T; N]) -> T {
    choices[rng.usize(..N)]
}

/// With tenants, it adds clients so that every space is used and audited.
fn assign_spaces(rng: &mut Rng, roles: &mut Vec<Role>, has_tenants: bool) -> Vec<Space> {
    if !has_tenants {
        return vec![0; roles.len()];
    }
    // Most share one space, so that they still contend.
    let busy = rng.usize(..USERS.len());
    let space_of = |&role| match role {
        Role::Auditor => 0,
        Role::Stormer => busy,
        _ if rng.u32(..3) > 0 => busy,
        _ => rng.usize(..USERS.len()),
    };
    let mut spaces: Vec<_> = roles.iter().map(space_of).collect();
    for space in 0..USERS.len() {
        roles.extend([Role::Mixed, if space == 0 { Role::Follower } else { Role::Auditor }]);
        spaces.extend([space; 2]);
    }
    spaces
}

impl Scenario {
    pub fn new(rng: &mut Rng) -> Self {
        let cores = if rng.bool() { rng.usize(2..=4) } else { rng.usize(1..=16) };
        let wants_small_budget = rng.u32(..8) == 0;
        // Buffers borrow from the cache, so they run short only where that is small too.
        let has_pressure = rng.u32(..4) < if wants_small_budget { 3 } else { 1 };
        let mut roles = vec![Role::Auditor, Role::Publisher, Role::Follower, Role::Mixed];
        let extras = [Role::Mixed, Role::Mixed, Role::Publisher, Role::Follower, Role::Loyal];
        roles.extend((0..rng.usize(..9)).map(|_| one_of(rng, extras)));
        roles.extend(vec![Role::Filler; if has_pressure { rng.usize(1..=5) } else { 0 }]);
        roles.extend(vec![Role::Hoarder; if has_pressure { rng.usize(..3) } else { 0 }]);
        roles.extend(vec![Role::Follower; one_of(rng, [0, 0, 8])]);
        let has_flood = rng.u32(..12) == 0;
        roles.extend(vec![Role::Flooder; if has_flood { FLOODERS } else { 0 }]);
        let has_invalidations = rng.bool();
        let has_storms = has_invalidations && (has_pressure || rng.u32(..8) == 0);
        roles.extend(has_storms.then_some(Role::Stormer));
        let has_dense_pages = has_storms && has_pressure && rng.bool();
        // A purge must last for several ticks, which takes many pages in a shard.
        let cores = if has_dense_pages { cores.min(rng.usize(1..=3)) } else { cores };
        let has_small_budget = !has_flood && wants_small_budget;
        if has_small_budget {
            roles.extend(vec![Role::Uploader; rng.usize(20..200)]);
            roles.push(Role::Hoarder);
        }
        let has_tenants = rng.u32(..5) == 0;
        let spaces = assign_spaces(rng, &mut roles, has_tenants);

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
        let count = match has_pressure {
            true if has_dense_pages => 3000,
            true => one_of(rng, [60, 3000]),
            false => 20 * usize::from(has_small_budget),
        };
        let filling = add_keys(&mut keys, (0..count).map(|n| format!("fill:{n:0>0$}", n % 90)));
        Self {
            flash: Flash::choose(rng, has_pressure),
            cores,
            ops: match (has_flood, has_small_budget) {
                (true, _) => 60_000,
                _ if has_dense_pages => 30_000,
                (_, true) => 5000,
                _ => 16_000,
            },
            has_invalidations,
            has_dense_pages,
            has_small_budget,
            has_tenants,
            spaces,
            has_pressure,
            has_flushes: !has_dense_pages && rng.u32(..3) == 0,
            has_large_values: rng.u32(..3) == 0,
            mebibytes: match has_pressure {
                true if has_dense_pages => 1,
                true => rng.usize(1..=4),
                false => 256,
            },
            policy: match rng.u32(..8) {
                0 | 1 if !has_dense_pages => "-M",
                2 | 3 => "--eviction=lru",
                _ => "--eviction=adaptive",
            },
            hot: vec![contended.start, contended.start + 3, owned[1].start],
            roles,
            keys,
            contended,
            owned,
            neighbours,
            filling,
            // A stall must last long enough to count.
            steps_per_second: one_of(
                rng,
                [300, 3000, if has_small_budget { 1000 } else { 30_000 }],
            ),
            steps_per_freeze: if has_flood { 100 } else { one_of(rng, [200, 2000]) },
            pauses_per_switch: one_of(rng, [3, 20, 200]),
            transfers_per_split: one_of(rng, [2, 5, 50]),
            bursts_per_close: one_of(rng, [20, 200, 2000]),
            // Pages move only once memory is full.
            ops_per_invalidation: if has_dense_pages { 600 } else { one_of(rng, [30, 300]) },
        }
    }

    pub fn config(&self) -> Config {
        let Self { cores, mut mebibytes, policy, .. } = *self;
        let flags = format!("-t {cores} -I {ITEM_BYTES_MAX} {policy}");
        let mut flags: Vec<_> = flags.split(' ').map(String::from).collect();
        let directory = self.has_tenants.then(|| tempfile::tempdir().unwrap());
        if let Some(directory) = &directory {
            // A tenant must have 256 KiB for each core.
            let quota_mebibytes = mebibytes.max(cores.div_ceil(4));
            flags.extend(tenants::write_files(directory, quota_mebibytes));
            mebibytes += quota_mebibytes * (USERS.len() - 1);
        }
        flags.push(format!("-m{mebibytes}"));
        // Flash takes a third.
        let budget = SMALL_BUDGET_MEBIBYTES * if self.flash.is_some() { 3 } else { 2 } / 2;
        flags.extend(self.has_small_budget.then(|| format!("--buffer-budget={budget}")));
        if let Some(flash) = &self.flash {
            flags.extend(flash.flags(cores));
        }
        Config::from_args(flags).unwrap()
    }

    /// Whether a value on flash may turn out to be gone when it is read.
    pub fn has_lossy_flash(&self) -> bool {
        self.flash.as_ref().is_some_and(Flash::is_lossy)
    }

    pub fn may_forget(&self) -> bool {
        self.has_pressure || self.has_lossy_flash()
    }

    pub fn space_count(&self) -> usize {
        if self.has_tenants { USERS.len() } else { 1 }
    }

    /// Whether a flush can remove this key from this space.
    pub fn reaches(&self, flush: &Op, space: Space, key: KeyId) -> bool {
        let own = self.spaces[flush.client];
        match flush.action {
            Action::Flush(Scope::All) => space == own || tenants::is_admin(own),
            Action::Flush(Scope::Prefix(bytes)) => {
                space == own && self.keys[key].name.starts_with(&self.keys[flush.key].name[..bytes])
            }
            _ => space == own,
        }
    }
}
