//! The tenants of the whole server. Each has a pool of its own, so none can evict another's items.
//!
//! A tenant keeps its number and its pool for as long as the process runs, since replies under
//! way may borrow from it. One that is removed has its items flushed and its memory taken back.

use std::io;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};
use std::sync::{Arc, OnceLock, PoisonError, RwLock};
use std::thread::Thread;

use crate::config::{Roster, TENANTS_MAX, TenantSettings};
use crate::exchange::SpaceId;
use crate::store::{Pool, Settings};

/// What a shard keeps outside its pages comes out of the tenant's quota, and so does the sample
/// for the miss-ratio curve.
const BOOKKEEPING_BYTES: usize = 128 << 10;
const SAMPLE_BYTES_MAX: usize = 512 << 10;
/// In a smaller pool, the unused part of the last huge page would matter.
const HUGE_POOL_BYTES: usize = 64 << 20;

pub struct Tenant {
    pub pool: Arc<Pool>,
    pub quota_bytes: AtomicUsize,
    pub is_admin: AtomicBool,
    /// Rises when it is removed, and when it is back.
    pub epoch: AtomicU32,
}

impl Tenant {
    pub fn is_removed(&self) -> bool {
        self.epoch.load(Acquire) % 2 == 1
    }
}

pub struct Tenants {
    list: Box<[OnceLock<Tenant>]>,
    /// Read at each login.
    roster: RwLock<Option<Roster>>,
    /// Rises with each change.
    pub version: AtomicU32,
    /// Of the whole cache.
    settings: Settings,
    /// All pools share it.
    pub toucher: Arc<OnceLock<Thread>>,
}

impl Tenants {
    pub fn new(settings: Settings, roster: Option<&Roster>) -> io::Result<Self> {
        let list = (0..roster.map_or(0, |_| TENANTS_MAX)).map(|_| OnceLock::new()).collect();
        let (version, toucher) = Default::default();
        let tenants = Self { list, roster: RwLock::default(), version, settings, toucher };
        roster.map(|it| tenants.apply(it.clone(), None)).transpose().map_err(io::Error::other)?;
        Ok(tenants)
    }

    pub fn all(&self) -> impl Iterator<Item = &Tenant> {
        self.list.iter().map_while(OnceLock::get)
    }

    pub fn get(&self, space: SpaceId) -> Option<&Tenant> {
        self.list.get(usize::from(space).checked_sub(1)?)?.get()
    }

    pub fn space_of(&self, name: &[u8]) -> Option<SpaceId> {
        self.all()
            .zip(1..)
            .find(|(it, _)| it.pool.tenant.as_bytes() == name)
            .map(|(_, space)| space)
    }

    /// How many spaces there are now, with that of the clients that are no tenant.
    pub fn spaces(&self) -> SpaceId {
        1 + self.all().count() as SpaceId
    }

    /// How many there can ever be.
    pub fn spaces_max(&self) -> usize {
        1 + self.list.len()
    }

    pub fn is_admin(&self, space: SpaceId) -> bool {
        self.get(space).is_none_or(|tenant| tenant.is_admin.load(Relaxed))
    }

    pub fn is_removed(&self, space: SpaceId) -> bool {
        self.get(space).is_some_and(Tenant::is_removed)
    }

    /// `None` if the user is no tenant, and `Some(None)` for a wrong password.
    pub fn log_in(&self, user: &[u8], password: &[u8]) -> Option<Option<SpaceId>> {
        let roster = self.roster.read().unwrap_or_else(PoisonError::into_inner);
        let is_accepted = roster.as_ref()?.credentials.accept(user, password);
        let is_present = |&space: &SpaceId| !self.is_removed(space);
        self.space_of(user).filter(is_present).map(|space| is_accepted.then_some(space))
    }

    /// The first tenant in the file that has one of a certificate's names.
    pub fn identify(&self, names: &[String]) -> Option<SpaceId> {
        let roster = self.roster.read().unwrap_or_else(PoisonError::into_inner);
        let is_named =
            |it: &&TenantSettings| names.iter().any(|name| it.certificate_names.contains(name));
        self.space_of(roster.as_ref()?.tenants.iter().find(is_named)?.name.as_bytes())
    }

    /// One thread at a time. After a failure, the roster in force is unchanged. `rest` is the pool
    /// that gets what the tenants leave.
    pub fn apply(&self, roster: Roster, rest: Option<&Pool>) -> Result<(), String> {
        let pool_bytes = |it: &TenantSettings| {
            it.quota_bytes
                - BOOKKEEPING_BYTES * self.settings.shards
                - (it.quota_bytes / 16).min(SAMPLE_BYTES_MAX)
        };
        let mut new_pools = Vec::new();
        for settings in &roster.tenants {
            let (name, bytes) = (&settings.name, pool_bytes(settings));
            match self.space_of(name.as_bytes()).and_then(|space| self.get(space)) {
                Some(tenant) if !tenant.pool.can_shrink_to(bytes) => {
                    return Err(format!(
                        "tenant {name} holds more than that, and -M forbids eviction"
                    ));
                }
                Some(tenant) if tenant.pool.can_hold(bytes) => {}
                Some(_) => {
                    return Err(format!("tenant {name} cannot grow that much without a restart"));
                }
                None => new_pools.push(
                    self.new_pool(name, bytes)
                        .map_err(|error| format!("tenant {name}: {error}"))?,
                ),
            }
        }
        let rest_bytes = self.settings.limit_bytes - roster.quota_bytes();
        if rest.is_some_and(|pool| !pool.can_shrink_to(rest_bytes)) {
            return Err(
                "the users of -Y hold more than would be left, and -M forbids eviction".into()
            );
        }
        let known = self.all().count();
        if known + new_pools.len() > self.list.len() {
            return Err(format!("more than {TENANTS_MAX} tenants have been named since the start"));
        }
        for (place, pool) in self.list[known..].iter().zip(new_pools) {
            let (quota_bytes, is_admin, epoch) = Default::default();
            let _ = place.set(Tenant { pool: pool.into(), quota_bytes, is_admin, epoch });
        }
        let mut in_force = self.roster.write().unwrap_or_else(PoisonError::into_inner);
        for tenant in self.all() {
            let settings = roster.tenants.iter().find(|it| *it.name == *tenant.pool.tenant);
            tenant.pool.set_limit(settings.map_or(0, pool_bytes));
            tenant.quota_bytes.store(settings.map_or(0, |it| it.quota_bytes), Relaxed);
            tenant.is_admin.store(settings.is_some_and(|it| it.is_admin), Relaxed);
            tenant.epoch.fetch_add((tenant.is_removed() == settings.is_some()).into(), Release);
        }
        rest.map(|pool| pool.set_limit(rest_bytes));
        self.version.fetch_add(1, Release);
        *in_force = Some(roster);
        Ok(())
    }

    fn new_pool(&self, name: &str, limit_bytes: usize) -> io::Result<Pool> {
        let mut pool = Pool::new(Settings {
            limit_bytes,
            ceiling_bytes: self.settings.limit_bytes,
            has_huge_pages: limit_bytes >= HUGE_POOL_BYTES,
            ..self.settings
        })?;
        (pool.tenant, pool.toucher) = (name.into(), self.toucher.clone());
        Ok(pool)
    }
}
