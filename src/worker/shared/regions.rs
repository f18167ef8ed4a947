//! What the regions' thread tells the cores, for sessions and statistics.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use foldhash::HashMap;

use crate::exchange::Replication;
use crate::protocol::region::{Position, version};
use crate::shard::Cache;
use crate::stats::regions::{Hearing, RegionsReport, Sending};

/// A client's token moves the clock no further ahead of the wall clock.
const LEAD_MILLIS_MAX: u64 = 24 * 3600 * 1000;

pub struct RegionPost {
    pub replication: Arc<Replication>,
    name: String,
    /// Set before any core serves.
    pub origin: AtomicU64,
    /// The collections that have begun. Each has all changes that were answered before it.
    pub rounds: AtomicU64,
    /// No replicated item here is from before this version, unless its origin is still followed.
    pub settled: AtomicU64,
    view: RwLock<View>,
}

#[derive(Default)]
pub struct View {
    pub own: Sending,
    pub others: Vec<Other>,
}

#[derive(Default)]
pub struct Other {
    pub name: String,
    pub hearing: Hearing,
    /// By origin.
    pub progress: HashMap<u64, Progress>,
}

#[derive(Clone, Copy, Default)]
pub struct Progress {
    pub position: u64,
    pub is_live: bool,
}

impl RegionPost {
    pub(super) fn new(cache: &Cache) -> Option<Self> {
        let (regions, replication) =
            cache.facts.config.regions.as_ref().zip(cache.replication.clone())?;
        let others =
            regions.others().map(|bus| Other { name: bus.region.clone(), ..Other::default() });
        let view = View { others: others.collect(), ..View::default() }.into();
        let (name, [origin, rounds, settled]) = (regions.own().region.clone(), Default::default());
        Some(Self { replication, name, origin, rounds, settled, view })
    }

    fn view(&self) -> RwLockReadGuard<'_, View> {
        self.view.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn view_mut(&self) -> RwLockWriteGuard<'_, View> {
        self.view.write().unwrap_or_else(PoisonError::into_inner)
    }

    /// It covers all writes that have been answered.
    pub fn position(&self, millis: u64) -> Position {
        let (position, replication) = (self.rounds.load(SeqCst) + 1, &self.replication);
        replication.bell.notify_one();
        let clock = replication.clock().max(replication.wall_clock(millis));
        Position { region: self.name.clone(), origin: self.origin.load(Relaxed), position, clock }
    }

    /// Later writes here will win over those of the token. An error is the line to answer.
    pub fn heed(&self, token: &[Position], millis: u64) -> Result<(), &'static str> {
        let view = self.view();
        let is_known =
            |name: &str| name == self.name || view.others.iter().any(|it| it.name == name);
        if !token.iter().all(|it| is_known(&it.region)) {
            return Err("CLIENT_ERROR the token names a region that this server does not follow");
        }
        let most = self.replication.wall_clock(millis) + version::of_millis(LEAD_MILLIS_MAX);
        token
            .iter()
            .filter(|it| it.clock <= most)
            .for_each(|it| self.replication.observe(it.clock));
        Ok(())
    }

    /// Whether no read here can show a key as it was before the writes of this position.
    pub fn has_reached(&self, wanted: &Position) -> bool {
        let view = self.view();
        let Some(other) = view.others.iter().find(|it| it.name == wanted.region) else {
            return true;
        };
        let Progress { position, is_live } =
            other.progress.get(&wanted.origin).copied().unwrap_or_default();
        position >= wanted.position || !is_live && wanted.clock <= self.settled.load(SeqCst)
    }

    pub(super) fn report(&self) -> RegionsReport {
        let (view, backlogs) = (self.view(), self.replication.backlogs.iter());
        RegionsReport {
            region: self.name.clone(),
            own: view.own,
            backlog_bytes: backlogs.map(|it| it.bytes.load(Relaxed) as u64).sum(),
            values_withheld: self.replication.values_withheld.load(Relaxed),
            others: view.others.iter().map(|it| (it.name.clone(), it.hearing)).collect(),
        }
    }
}
