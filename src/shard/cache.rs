//! What all shards share, and what anyone may know of one without claiming it.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};

use crossbeam_utils::CachePadded;

use super::inboxes::Inboxes;
use super::tenants::Tenants;
use crate::config::Roster;
use crate::exchange::{Replication, SpaceId, Subscribers};
use crate::flash::Device;
use crate::stats::ServerFacts;
use crate::store::{Pool, Settings};

pub struct Cache {
    pub facts: Arc<ServerFacts>,
    pub tenants: Tenants,
    pub flash: Option<Arc<Device>>,
    /// For the clients that are no tenant.
    pool: Arc<Pool>,
    /// By space, in a fleet.
    pub inboxes: Box<[Inboxes]>,
    /// By space.
    pub subscribers: Box<[Arc<Subscribers>]>,
    pub replication: Option<Arc<Replication>>,
    signs: Box<[CachePadded<Signs>]>,
}

#[derive(Default)]
struct Signs {
    has_notice: AtomicBool,
    due_at: AtomicU32,
}

impl Cache {
    pub fn new(facts: Arc<ServerFacts>, flash: Option<Arc<Device>>) -> io::Result<Self> {
        let (config, shards) = (&facts.config, facts.config.threads);
        let settings = Settings {
            item_bytes_max: config.item_bytes_max,
            hash_seed: facts.hash_seed,
            token_base: facts.token_base,
            policy: config.policy,
            evicts: config.evicts,
            has_cas: config.has_cas,
            growth_factor: config.growth_factor,
            smallest_item_bytes: config.smallest_item_bytes,
            tracks_sizes: config.tracks_sizes,
            preallocates: config.preallocates,
            ceiling_bytes: if config.memory_can_grow { usize::MAX } else { 0 },
            ..Settings::new(config.memory_bytes, shards)
        };
        let roster = config.tenants.as_ref().map(|(_, roster)| roster);
        let limit_bytes = config.memory_bytes - roster.map_or(0, Roster::quota_bytes);
        let tenants = Tenants::new(settings, roster)?;
        let fleet_spaces = config.fleet.as_ref().map_or(0, |_| tenants.spaces_max());
        let mut pool = Pool::new(Settings { limit_bytes, ..settings })?;
        pool.toucher = tenants.toucher.clone();
        Ok(Self {
            pool: pool.into(),
            inboxes: (0..fleet_spaces).map(|_| Inboxes::new(shards)).collect(),
            subscribers: (0..tenants.spaces_max()).map(|_| Arc::default()).collect(),
            replication: config
                .regions
                .as_ref()
                .map(|it| Replication::new(it, tenants.spaces_max()).into()),
            signs: (0..shards).map(|_| CachePadded::default()).collect(),
            tenants,
            flash,
            facts,
        })
    }

    pub fn pool(&self, space: SpaceId) -> &Arc<Pool> {
        self.tenants.get(space).map_or(&self.pool, |tenant| &tenant.pool)
    }

    /// A space's part of `-m`, and so of the flash tier and of the change feed's logs.
    pub fn share_of(&self, space: SpaceId) -> f64 {
        let Some(_) = self.facts.config.tenants else { return 1.0 };
        let quota_bytes = self.tenants.get(space).map(|tenant| tenant.quota_bytes.load(SeqCst));
        quota_bytes.unwrap_or(self.pool.limit_bytes()) as f64
            / self.facts.config.memory_bytes as f64
    }

    /// Has the shard's next holder look at the tenants, the inboxes and every space's pool.
    pub fn leave_notice(&self, shard: usize) {
        self.signs[shard].has_notice.store(true, SeqCst);
    }

    #[inline]
    pub(super) fn take_notice(&self, shard: usize) -> bool {
        let has_notice = &self.signs[shard].has_notice;
        has_notice.load(SeqCst) && has_notice.swap(false, SeqCst)
    }

    /// The server second from which the shard needs its owner.
    #[inline]
    pub fn due_at(&self, shard: usize) -> u32 {
        self.signs[shard].due_at.load(SeqCst)
    }

    pub(super) fn set_due_at(&self, shard: usize, secs: u32) {
        self.signs[shard].due_at.store(secs, SeqCst);
    }
}
