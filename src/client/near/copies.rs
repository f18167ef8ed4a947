//! The copies, and the fetches that will become copies. Time is an argument.
//!
//! A fetch is listed before it is sent, and a change of its key takes it off the list. Only one that is
//! still listed leaves a copy, so none can bring back what a change has replaced.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use crossbeam_utils::sync::{ShardedLock, ShardedLockWriteGuard};
use quick_cache::{Weighter, sync, unsync};
use tokio::sync::SetOnce;
use xxhash_rust::xxh3::xxh3_64;

use super::hearing::Hearing;
use crate::client::error::Error;
use crate::client::member::Member;
use crate::client::value::Raw;

const OVERHEAD_BYTES: usize = 256;
/// A part holds no item that is larger than itself.
const PART_BYTES_MIN: usize = 2 << 20;
const PARTS_MAX: usize = 16;
const BYTES_PER_ITEM_GUESS: usize = 4 << 10;
const BARRED_MAX: usize = 1024;
const LISTS: usize = 64;
/// A copy with this many hits is fetched again as soon as it changes.
const HOT_USES: u8 = 2;
/// A hit on an older copy has it fetched again, so that its node sees that it is in use.
const RENEWAL_AGE: Duration = Duration::from_secs(5);

pub struct Copies {
    /// A hit borrows its copy under its own thread's share of the lock, and so writes nothing that other
    /// threads read.
    parts: Box<[ShardedLock<Part>]>,
    fetches: Box<[Mutex<Fetches>]>,
    /// Keys of stale items, each with the time until which it is not fetched.
    pub barred: sync::Cache<Box<[u8]>, Duration>,
}

type Part = unsync::Cache<Box<[u8]>, Arc<Copy>, Bytes>;
type Fetches = HashMap<Box<[u8]>, Arc<Fetch>>;

#[derive(Clone)]
struct Bytes;

impl Weighter<Box<[u8]>, Arc<Copy>> for Bytes {
    fn weight(&self, key: &Box<[u8]>, copy: &Arc<Copy>) -> u64 {
        (key.len() + copy.value.bytes.capacity() + OVERHEAD_BYTES) as u64
    }
}

/// When and where a copy was asked for.
#[derive(Clone)]
pub struct Origin {
    pub member: Weak<Member>,
    pub hearing: Arc<Hearing>,
    pub epoch: u64,
    pub plan_version: u64,
    pub asked_at: Duration,
    pub ends_at: Duration,
}

#[derive(Clone, Copy)]
pub struct Moment {
    pub now: Duration,
    pub plan_version: u64,
}

impl Origin {
    #[inline]
    fn stands(&self, Moment { now, plan_version }: Moment) -> bool {
        now < self.ends_at
            && plan_version == self.plan_version
            && self.hearing.stands(self.epoch, now)
    }
}

pub struct Copy {
    pub value: Raw,
    pub(super) origin: Origin,
    /// The earliest that the item can expire.
    expires_at: Duration,
    uses: AtomicU8,
    is_renewed: AtomicBool,
}

impl Copy {
    /// A server counts whole seconds, of which the first may be nearly over.
    pub(super) fn new(value: Raw, ttl_secs: Option<u64>, origin: Origin) -> Self {
        let left = ttl_secs.map(|secs| Duration::from_secs(secs.saturating_sub(1)));
        let expires_at = origin.asked_at.saturating_add(left.unwrap_or(Duration::MAX));
        Self { value, origin, expires_at, uses: 0.into(), is_renewed: false.into() }
    }

    #[inline]
    pub(super) fn is_alive(&self, now: Duration) -> bool {
        now < self.expires_at
    }

    pub(super) fn ttl_secs(&self, now: Duration) -> Option<u64> {
        let left = self.expires_at.saturating_sub(now);
        (self.expires_at != Duration::MAX).then(|| left.as_secs() + 1)
    }

    pub(super) fn is_hot(&self) -> bool {
        self.uses.load(Relaxed) >= HOT_USES
    }

    /// True for one caller.
    #[inline]
    pub(super) fn claim_renewal(&self, now: Duration) -> bool {
        now >= self.origin.asked_at + RENEWAL_AGE
            && !self.is_renewed.load(Relaxed)
            && !self.is_renewed.swap(true, Relaxed)
    }
}

pub struct Fetch {
    pub origin: Origin,
    pub outcome: SetOnce<Found>,
}

#[derive(Clone)]
pub enum Found {
    Copy(Arc<Copy>),
    Missing,
    Failed(Error),
    /// The caller must ask the nodes itself.
    Unknown,
}

impl Copies {
    pub fn new(bytes_max: usize) -> Self {
        let count = (bytes_max / PART_BYTES_MIN).clamp(1, PARTS_MAX);
        let items = (bytes_max / BYTES_PER_ITEM_GUESS).min(1 << 20) / count;
        let part = |_| Part::with_weighter(items, (bytes_max / count) as u64, Bytes).into();
        let fetches = (0..LISTS).map(|_| Mutex::default()).collect();
        Self {
            parts: (0..count).map(part).collect(),
            fetches,
            barred: sync::Cache::new(BARRED_MAX),
        }
    }

    /// `read` must not use the copies itself.
    #[inline]
    pub fn get<T>(&self, key: &[u8], at: Moment, read: impl FnOnce(&Arc<Copy>) -> T) -> Option<T> {
        let part = self.part(key).read().unwrap_or_else(PoisonError::into_inner);
        let copy = part.get(key).filter(|it| it.is_alive(at.now) && it.origin.stands(at))?;
        if !copy.is_hot() {
            copy.uses.fetch_add(1, Relaxed);
        }
        Some(read(copy))
    }

    /// The key's fetch, and whether it is new. Then the caller must send it, and [`Self::land`] it.
    pub fn board(&self, key: &[u8], origin: Origin) -> (Arc<Fetch>, bool) {
        let at = Moment { now: origin.asked_at, plan_version: origin.plan_version };
        let mut fetches = self.fetches_of(key);
        if let Some(fetch) = fetches.get(key).filter(|it| it.origin.stands(at)) {
            return (fetch.clone(), false);
        }
        let fetch = Arc::new(Fetch { origin, outcome: SetOnce::new() });
        fetches.insert(key.into(), fetch.clone());
        (fetch, true)
    }

    pub fn land(&self, key: &[u8], fetch: &Arc<Fetch>, found: Found) {
        let mut fetches = self.fetches_of(key);
        if fetches.get(key).is_some_and(|listed| Arc::ptr_eq(listed, fetch)) {
            match (fetches.remove_entry(key), &found) {
                (Some((key, _)), Found::Copy(copy)) => {
                    self.part_mut(&key).insert(key, copy.clone())
                }
                _ => drop(self.part_mut(key).remove(key)),
            }
        }
        drop(fetches);
        let _ = fetch.outcome.set(found);
    }

    pub fn forget(&self, key: &[u8]) -> Option<Arc<Copy>> {
        let mut fetches = self.fetches_of(key);
        fetches.remove(key);
        self.part_mut(key).remove(key).map(|(_, copy)| copy)
    }

    /// The items and their bytes, with those that are void but not yet replaced.
    pub fn size(&self) -> (u64, u64) {
        let parts = self.parts.iter().map(|it| it.read().unwrap_or_else(PoisonError::into_inner));
        parts.fold((0, 0), |(items, bytes), it| (items + it.len() as u64, bytes + it.weight()))
    }

    #[inline]
    fn part(&self, key: &[u8]) -> &ShardedLock<Part> {
        &self.parts[(((xxh3_64(key) >> 32) * self.parts.len() as u64) >> 32) as usize]
    }

    fn part_mut(&self, key: &[u8]) -> ShardedLockWriteGuard<'_, Part> {
        self.part(key).write().unwrap_or_else(PoisonError::into_inner)
    }

    fn fetches_of(&self, key: &[u8]) -> MutexGuard<'_, Fetches> {
        self.fetches[xxh3_64(key) as usize % LISTS].lock().unwrap_or_else(PoisonError::into_inner)
    }
}
