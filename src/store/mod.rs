//! One shard of the cache. Only its core touches it, and it reads no clock.
//!
//! An operation that needs memory first says so and changes nothing. Room is made, which may
//! move or evict other items, and the operation runs again. So no write is ever half done.

mod ages;
mod arena;
mod balance;
mod chain;
mod check;
mod classes;
mod curve;
mod eviction;
mod index;
#[cfg(test)]
mod invalidation_tests;
mod invalidations;
mod item;
mod memory;
mod nodes;
mod ops;
mod pins;
mod pool;
mod room;
mod scan;
mod settings;
mod sweep;
#[cfg(test)]
mod tests;
mod transfer;
mod upkeep;
mod write;

use std::hash::Hasher;
use std::sync::Arc;

use foldhash::SharedSeed;
use foldhash::quality::FoldHasher;

pub use arena::Slot;
pub use balance::Starved;
pub use index::Index;
pub use item::Item;
pub use memory::{Region, Span};
pub use pins::{Lent, Pin};
pub use pool::Pool;
pub use settings::{Settings, TOKEN_BASE_MAX};
pub use transfer::{Pieces, RANKS, Record, Refusal};

use crate::protocol::op::Outcome;
use crate::protocol::route_hash;
use crate::protocol::time::{Clock, Deadline};
use crate::stats::{Bands, Counter, ShardGauges, Tally};
use arena::Arena;
use chain::Cursor;
use eviction::{ADAPTIVE_KEY_AT, Eviction, Miss};
use item::{HEADER_BYTES, MARKS_AT, mark};
use pins::Pins;
use sweep::Sweep;

/// The most that one shard can address.
pub const SHARD_BYTES_MAX: usize = arena::PAGES_MAX * classes::PAGE_BYTES_MAX;

/// The bits of a CAS token that come from the key's routing hash.
const CAS_ROUTE_BITS: u32 = 10;
/// Decades of writes at the fastest, and half of what a token has room for.
pub const SERIAL_MAX: u64 = 1 << (63 - CAS_ROUTE_BITS);

/// A key and its hash from [`Store::hash`].
#[derive(Clone, Copy)]
pub struct Key<'a> {
    pub bytes: &'a [u8],
    pub hash: u64,
}

struct KeyHasher {
    seed: u64,
    shared: SharedSeed,
}

impl KeyHasher {
    #[inline]
    fn hash(&self, key: &[u8]) -> u64 {
        let mut hasher = FoldHasher::with_seed(self.seed, &self.shared);
        hasher.write(key);
        hasher.finish()
    }
}

pub struct Store {
    shard: usize,
    pool: Arc<Pool>,
    settings: Settings,
    hasher: KeyHasher,
    arena: Arena,
    index: Index,
    eviction: Eviction,
    pins: Pins,
    sweep: Sweep,
    /// Items and their hashes, between the two stages of a sweep.
    doomed: Vec<(Slot, u64)>,
    /// Where the key starts in every item.
    key_at: usize,
    clock: Clock,
    next_serial: u64,
    /// Items with a lower serial have been flushed.
    first_live_serial: u64,
    /// Items with a lower serial may have been flushed or invalidated.
    first_sure_serial: u64,
    invalidations: invalidations::Invalidations,
    curve: curve::Curve,
    delayed_flush: Deadline,
    /// What the pool was last told: pages that could be lent, and pinned ones.
    published_pages: [u32; 2],
    demand: balance::Demand,
    /// Whether a write may wait for items on loan.
    pub waits_for_loans: bool,
    pub tally: Tally,
    /// Evicted keys and what they held, collected only while this is set.
    pub evicted: Option<Vec<(Vec<u8>, Outcome)>>,
}

impl Store {
    /// To be called on the core that will own the shard, whose NUMA node its memory comes from.
    pub fn new(shard: usize, pool: Arc<Pool>, clock: Clock) -> Self {
        let settings = pool.settings;
        pool.join(shard, memory::current_node());
        let shard_bytes = pool.limit_bytes() / pool.shards();
        let eviction = Eviction::new(settings.policy, pool.geometry.page_bytes, shard_bytes);
        let seed = settings.hash_seed;
        Self {
            shard,
            settings,
            hasher: KeyHasher { seed, shared: SharedSeed::from_u64(seed.rotate_left(32)) },
            arena: Arena::new(&pool.geometry),
            index: Index::new(pool.geometry.page_bytes),
            key_at: HEADER_BYTES + eviction::link_bytes(settings.policy),
            eviction,
            pins: Pins::default(),
            sweep: Sweep::default(),
            doomed: Vec::new(),
            clock,
            next_serial: 1,
            first_live_serial: 1,
            first_sure_serial: 1,
            invalidations: Default::default(),
            curve: curve::Curve::new(settings.policy, clock.secs),
            delayed_flush: Deadline::NEVER,
            published_pages: [0; 2],
            demand: balance::Demand::default(),
            tally: Tally::new(
                Bands::new(settings.growth_factor, settings.smallest_item_bytes),
                settings.tracks_sizes,
            ),
            waits_for_loans: false,
            evicted: None,
            pool,
        }
    }

    pub fn shard(&self) -> usize {
        self.shard
    }

    /// Empty outside a tenant's space.
    pub fn tenant(&self) -> &str {
        &self.pool.tenant
    }

    /// Whether an operation on the key should be followed by [`Self::note_for_curve`].
    #[inline(always)]
    pub fn is_sampled(&self, hash: u64) -> bool {
        self.curve.is_sampled(hash)
    }

    pub fn clock(&self) -> Clock {
        self.clock
    }

    /// A clock that is behind the last one is ignored, so nothing comes back to life.
    #[inline]
    pub fn set_clock(&mut self, clock: Clock) {
        if clock.secs < self.clock.secs {
            return;
        }
        if std::mem::replace(&mut self.clock, clock).secs < clock.secs {
            self.age_curve();
        }
        if clock.has_passed(self.delayed_flush) {
            self.flush(None);
        }
        if self.sweep.is_too_late(clock.secs) {
            self.flush_now();
        }
    }

    /// Takes constant time. As in memcached, a flush cancels an earlier delayed one.
    pub fn flush(&mut self, at: Option<Deadline>) {
        self.delayed_flush = at.filter(|&at| !self.clock.has_passed(at)).unwrap_or(Deadline::NEVER);
        if self.delayed_flush == Deadline::NEVER {
            self.flush_now();
        }
    }

    /// Leaves a delayed flush in place.
    pub fn flush_now(&mut self) {
        (self.first_live_serial, self.first_sure_serial) = (self.next_serial, self.next_serial);
        self.curve.forget_all();
        self.eviction.adaptive().into_iter().for_each(|policy| policy.forget_all());
        self.sweep.restart(self.clock.secs);
    }

    #[inline]
    pub fn hash(&self, key: &[u8]) -> u64 {
        self.hasher.hash(key)
    }

    /// The first stage of a batch.
    #[inline]
    pub fn prefetch_bucket(&self, hash: u64) {
        self.index.prefetch(hash);
    }

    /// The second stage, for up to `N` keys.
    #[inline(always)]
    pub fn prefetch_items<const N: usize>(&mut self, hashes: &[u64], may_write: bool) {
        let mut slots = [Slot::NONE; N];
        for (slot, &hash) in slots.iter_mut().zip(hashes) {
            match self.index.find_likely(hash) {
                Some(found) => *slot = found,
                None if may_write => self.eviction.prefetch_history(hash),
                None => {}
            }
        }
        let found = || slots.into_iter().filter_map(Slot::some);
        found().for_each(|slot| self.arena.prefetch_at(slot, 0));
        found().for_each(|slot| self.arena.prefetch_rest(slot));
    }

    /// The third stage: what the eviction policy will write on a hit, if it has links.
    #[inline(always)]
    pub fn prefetch_neighbours(&self, hashes: &[u64]) {
        if self.key_at > ADAPTIVE_KEY_AT {
            let found = hashes.iter().filter_map(|&hash| self.index.guess(hash));
            found.for_each(|slot| self.eviction.prefetch_neighbours(&self.arena, slot));
        }
    }

    /// A plain `get`. Like every [`Item`], the result is good until the store next changes.
    #[inline(always)]
    pub fn get(&mut self, key: Key) -> Option<Item> {
        let item = self.find_live(key);
        match &item {
            Some(item) => {
                self.note_use(item, key.hash, mark::FETCHED);
                self.tally.bump_for(item.size(), Counter::GetHits);
            }
            None => {
                self.note_miss(key.hash, Miss::Read);
                self.tally.bump(Counter::GetMisses);
            }
        }
        item
    }

    /// [`Self::get`] for the commonest item: prefetched, live, in one slot and at most
    /// `bytes_max` long. `reply` gets its flags and value. For any other, it does nothing.
    #[inline(always)]
    pub fn try_get(&mut self, key: Key, bytes_max: usize, reply: impl FnOnce(u32, &[u8])) -> bool {
        let Some(slot) = self.index.guess(key.hash).filter(|_| self.key_at == ADAPTIVE_KEY_AT)
        else {
            return false;
        };
        let bytes = self.arena.bytes(slot);
        if bytes.len() > bytes_max
            || !item::is_plain(bytes)
            || item::key(bytes, ADAPTIVE_KEY_AT) != key.bytes
        {
            return false;
        }
        let item = Item::decode(slot, bytes, ADAPTIVE_KEY_AT, self.clock.secs);
        if self.is_dead(&item) {
            return false;
        }
        reply(item.meta.flags, &bytes[item.head_value_at as usize..][..item.value_bytes as usize]);
        self.tally.bump_for(item.size(), Counter::GetHits);
        if let Some(front) = self.arena.bytes_mut(slot, 0..ADAPTIVE_KEY_AT).first_chunk_mut()
            && let Eviction::Adaptive(policy) = &mut self.eviction
            && policy.used_again(front)
        {
            item::note_use(front, 0, self.clock.secs);
        } else {
            self.note_plain_use(slot, key.hash);
        }
        true
    }

    #[inline(never)]
    fn note_plain_use(&mut self, slot: Slot, hash: u64) {
        let item = Item::decode(slot, self.arena.bytes(slot), ADAPTIVE_KEY_AT, self.clock.secs);
        self.note_use(&item, hash, mark::FETCHED);
    }

    /// The hash tells the shards' tokens apart, as their numbers would, but outlasts a change of `-t`.
    #[inline]
    pub fn cas(&self, item: &Item) -> u64 {
        match item.meta.own_cas {
            _ if !self.settings.has_cas => 0,
            0 => {
                let route = route_hash(self.key_of(item.slot)) >> (u64::BITS - CAS_ROUTE_BITS);
                self.settings.token_base + (item.meta.serial << CAS_ROUTE_BITS | route)
            }
            own_cas => own_cas,
        }
    }

    #[inline(always)]
    pub fn copy_value(&self, item: &Item, out: &mut Vec<u8>) {
        let mut cursor = Cursor::over(item);
        while let Some((slot, range)) = cursor.advance(&self.arena, usize::MAX) {
            out.extend_from_slice(&self.arena.bytes(slot)[range]);
        }
    }

    /// Whether any item is in one of the bands of this mask.
    pub fn holds_bands(&self, mask: u64) -> bool {
        self.tally.bands.iter().enumerate().any(|(id, band)| band.items > 0 && mask >> id & 1 != 0)
    }

    /// Brings the ages in the tally up to date.
    pub fn measure_ages(&mut self) {
        let slots = ages::sample(&self.arena, self.index.len());
        let held = slots.filter(|&slot| self.arena.is_in_use(slot) && !self.pins.is_orphan(slot));
        let live: Vec<_> = held.map(|it| self.item(it)).filter(|it| !self.is_dead(it)).collect();
        let (order, now) = ((&self.arena, &self.eviction), self.clock.secs);
        ages::note(&mut self.tally, order, live.into_iter(), now);
    }

    pub fn gauges(&self) -> ShardGauges {
        let page_bytes = self.pool.geometry.page_bytes as u64;
        let (hits_over_lru, departs_from_lru) = self.eviction.score();
        ShardGauges {
            hits_over_lru,
            learning_shards: departs_from_lru.into(),
            items: self.index.len() as u64,
            invalidations: self.invalidations.len() as u64,
            index_bytes: (self.index.pages() + self.eviction.pages()) as u64 * page_bytes,
            index_capacity: self.index.capacity() as u64,
            indexes_resizing: self.index.is_resizing().into(),
            slab_bytes: (self.arena.pages_in_use() + self.arena.spare.len()) as u64 * page_bytes,
        }
    }

    #[inline(always)]
    fn item(&self, slot: Slot) -> Item {
        Item::decode(slot, self.arena.bytes(slot), self.key_at, self.clock.secs)
    }

    #[inline]
    fn key_of(&self, slot: Slot) -> &[u8] {
        item::key(self.arena.bytes(slot), self.key_at)
    }

    #[inline]
    fn is_dead(&self, item: &Item) -> bool {
        // The call is given the slot alone, so that the item can stay in registers.
        self.clock.has_passed(item.meta.deadline)
            || item.meta.serial < self.first_sure_serial && self.is_flushed(item.slot)
    }

    #[inline(always)]
    fn find_live(&mut self, key: Key) -> Option<Item> {
        let has_key = |slot| self.key_of(slot) == key.bytes;
        let guess = self.index.guess(key.hash).filter(|&slot| has_key(slot));
        let slot = guess.or_else(|| self.index.find(key.hash, has_key))?;
        let item = self.item(slot);
        if self.is_dead(&item) {
            self.remove_found_dead(&item, key.hash);
            return None;
        }
        Some(item)
    }

    #[cold]
    fn remove_found_dead(&mut self, item: &Item, hash: u64) {
        let flushed = self.is_flushed(item.slot);
        self.curve.forget(hash);
        self.tally.bump(if flushed { Counter::GetFlushed } else { Counter::GetExpired });
        self.remove(item, hash);
    }

    #[inline(always)]
    fn note_use(&mut self, item: &Item, hash: u64, new_marks: u8) {
        self.eviction.used(&mut self.arena, item, hash);
        item::note_use(
            self.arena.bytes_mut(item.slot, 0..HEADER_BYTES),
            new_marks,
            self.clock.secs,
        );
        self.advance_eviction();
    }

    #[inline]
    fn note_miss(&mut self, hash: u64, miss: Miss) {
        if let Some(policy) = self.eviction.adaptive() {
            policy.missed(hash, miss, self.clock);
        }
    }

    /// After a use or a write, which move the policy's clock.
    #[inline(always)]
    fn advance_eviction(&mut self) {
        if let Some(policy) = self.eviction.adaptive().filter(|policy| policy.is_step_due()) {
            let free_bytes = self.pool.unused_share() * self.pool.geometry.page_bytes;
            policy.step(&mut self.arena, free_bytes as u64, self.clock);
        }
    }

    #[inline]
    fn marks_mut(&mut self, slot: Slot) -> &mut u8 {
        &mut self.arena.bytes_mut(slot, 0..HEADER_BYTES)[MARKS_AT]
    }
}
