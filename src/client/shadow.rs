//! Trying another pool on a share of the keys, without serving from it.
//!
//! The shadow gets its commands in the background, and under other keys than the real ones. So it
//! slows no call, and leaves nothing that would be stale if that pool were later put to use.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tokio::sync::Semaphore;
use xxhash_rust::xxh3::{xxh3_64_with_seed, xxh3_128};

use super::errand::Item;
use super::error::Error;
use super::key::Key;
use super::layout::Ring;
use super::member::Member;
use super::value::Raw;
use super::wire::{Command, Condition, Expiry};

/// Of the commands under way, for each thread. Further ones are dropped.
const KIBIBYTES_MAX: usize = 4 << 10;

/// The same reads, as the real pool and the shadow have answered them.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct ShadowStats {
    pub reads: u64,
    pub hits: u64,
    pub shadow_hits: u64,
    /// Of all these reads together.
    pub time: Duration,
    pub shadow_time: Duration,
    /// Commands that failed, or were dropped because too many were under way.
    pub failures: u64,
}

/// Shared by all threads.
#[derive(Default)]
pub struct Comparison {
    /// The keys whose hashes are not above this are shadowed.
    hash_max: u64,
    reads: AtomicU64,
    /// Of the real pool, and of the shadow.
    hits: [AtomicU64; 2],
    micros: [AtomicU64; 2],
    failures: AtomicU64,
}

impl Comparison {
    pub fn new(share: f64) -> Self {
        Self { hash_max: (share * u64::MAX as f64) as u64, ..Self::default() }
    }

    pub fn stats(&self) -> ShadowStats {
        let [hits, shadow_hits] = self.hits.each_ref().map(|it| it.load(Relaxed));
        let [time, shadow_time] =
            self.micros.each_ref().map(|it| Duration::from_micros(it.load(Relaxed)));
        let (reads, failures) = (self.reads.load(Relaxed), self.failures.load(Relaxed));
        ShadowStats { reads, hits, shadow_hits, time, shadow_time, failures }
    }

    fn count_read(&self, outcomes: [(bool, Duration); 2]) {
        self.reads.fetch_add(1, Relaxed);
        for (side, (is_hit, time)) in outcomes.into_iter().enumerate() {
            self.hits[side].fetch_add(is_hit.into(), Relaxed);
            self.micros[side].fetch_add(time.as_micros() as u64, Relaxed);
        }
    }
}

pub struct Shadow {
    ring: Ring<Member>,
    comparison: Arc<Comparison>,
    room: Arc<Semaphore>,
}

impl Shadow {
    pub fn new(ring: Ring<Member>, comparison: Arc<Comparison>) -> Self {
        Self { ring, comparison, room: Semaphore::new(KIBIBYTES_MAX).into() }
    }

    #[inline]
    pub fn covers(&self, key: &[u8]) -> bool {
        xxh3_64_with_seed(key, 2) <= self.comparison.hash_max
    }

    /// `owner` has answered a read with a value of this size, or with none. What only it has is
    /// copied, as an application would fill a miss.
    pub fn saw_read(&self, key: &Key, owner: &Arc<Member>, (bytes, time): (Option<u64>, Duration)) {
        let (comparison, owner, real) = (self.comparison.clone(), owner.clone(), key.clone());
        self.run(key, bytes.unwrap_or(0) as usize, |member, alias| async move {
            let started = Instant::now();
            let is_hit = member.fetch(&alias).await?.is_some();
            comparison.count_read([(bytes.is_some(), time), (is_hit, started.elapsed())]);
            if bytes.is_some() && !is_hit {
                let item = owner.peek(&real).await?;
                let life = (Expiry::of(item.ttl_secs), &[][..]);
                if item.is_hit() {
                    member
                        .send(&alias, Command::store(&alias, &item.value, life, Condition::Always))
                        .await?;
                }
            }
            Ok(())
        });
    }

    /// With no item, the new value is not known or there is none.
    pub fn saw_write(&self, key: &Key, item: Option<Item>) {
        self.run(key, item.map_or(0, |it| it.value.len()), |member, alias| {
            let command = match item {
                Some(Item { value, flags, expiry }) => {
                    let (value, life) =
                        (Raw { bytes: value.into(), flags }, (Expiry(expiry), &[][..]));
                    Command::store(&alias, &value, life, Condition::Always)
                }
                None => Command::delete(&alias, Condition::Always),
            };
            async move { member.send(&alias, command).await.map(drop) }
        });
    }

    fn run<F: Future<Output = Result<(), Error>> + Send + 'static>(
        &self,
        key: &Key,
        bytes: usize,
        work: impl FnOnce(Arc<Member>, Key) -> F,
    ) {
        let room = self.room.clone().try_acquire_many_owned(1 + (bytes >> 10) as u32);
        let (Ok(room), Some(member)) = (room, self.ring.first_owner(key.route())) else {
            self.comparison.failures.fetch_add(1, Relaxed);
            return;
        };
        let alias = Key::new(format!("shadow:{:032x}", xxh3_128(key.as_bytes())));
        let (work, comparison) = (work(member.clone(), alias), self.comparison.clone());
        member.spawn(async move {
            comparison.failures.fetch_add(work.await.is_err().into(), Relaxed);
            drop(room);
        });
    }
}
