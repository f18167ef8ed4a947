//! A [`Store`] holds the state of one shard, and finds and reads its items.

use std::hash::Hasher;
use std::sync::Arc;

use foldhash::SharedSeed;
use foldhash::quality::FoldHasher;

use super::ages;
use super::arena::{Arena, Slot};
use super::chain::Cursor;
use super::curve::Curve;
use super::demand::Demand;
use super::eviction::{self, ADAPTIVE_KEY_AT, Eviction, Miss};
use super::index::Index;
use super::invalidations::Invalidations;
use super::item::{self, HEADER_BYTES, Item, MARKS_AT, Meta, mark};
use super::pins::Pins;
use super::pool::Pool;
use super::settings::Settings;
use super::sweep::Sweep;
use crate::protocol::op::Outcome;
use crate::protocol::time::{Clock, Deadline};
use crate::protocol::{Form, route_hash};
use crate::stats::{Bands, Counter, ShardGauges, Tally};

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

pub(super) struct KeyHasher {
    seed: u64,
    shared: SharedSeed,
}

impl KeyHasher {
    #[inline]
    pub(super) fn hash(&self, key: &[u8]) -> u64 {
        let mut hasher = FoldHasher::with_seed(self.seed, &self.shared);
        hasher.write(key);
        hasher.finish()
    }
}

pub struct Store {
    pub(super) shard: usize,
    pub(super) pool: Arc<Pool>,
    pub(super) settings: Settings,
    pub(super) hasher: KeyHasher,
    pub(super) arena: Arena,
    pub(super) index: Index,
    pub(super) eviction: Eviction,
    pub(super) pins: Pins,
    pub(super) sweep: Sweep,
    /// Items and their hashes, between the two stages of a sweep.
    pub(super) doomed: Vec<(Slot, u64)>,
    /// Where the key starts in every item.
    pub(super) key_at: usize,
    pub(super) clock: Clock,
    pub(super) next_serial: u64,
    /// Items with a lower serial have been flushed.
    pub(super) first_live_serial: u64,
    /// Items with a lower serial may have been flushed or invalidated.
    pub(super) first_sure_serial: u64,
    pub(super) invalidations: Invalidations,
    pub(super) curve: Curve,
    pub(super) delayed_flush: Deadline,
    /// What the pool was last told: pages that could be lent, and pinned ones.
    pub(super) published_pages: [u32; 2],
    pub(super) demand: Demand,
    pub tally: Tally,
    /// Evicted keys and what they held, collected only while this is set.
    pub evicted: Option<Vec<(Vec<u8>, Outcome)>>,
}

impl Store {
    pub fn new(shard: usize, pool: Arc<Pool>, clock: Clock) -> Self {
        let settings = pool.settings;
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
            curve: Curve::new(settings.policy, clock.secs),
            delayed_flush: Deadline::NEVER,
            published_pages: [0; 2],
            demand: Demand::default(),
            tally: Tally::new(
                Bands::new(settings.growth_factor, settings.smallest_item_bytes),
                settings.tracks_sizes,
            ),
            evicted: None,
            pool,
        }
    }

    /// Its fresh pages will come from the address range of this NUMA node.
    pub fn join_node(&self, node: usize) {
        self.pool.join(self.shard, node);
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
            self.curve.age(clock.secs, &self.tally, &self.settings);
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

    /// A plain read of the commonest item: prefetched, live, in one slot and at most `bytes_max`
    /// long. `reply` gets its description and its value. For any other, it does nothing.
    #[inline(always)]
    pub fn try_read(
        &mut self,
        (key, form): (Key, Form),
        bytes_max: usize,
        reply: impl FnOnce(&Outcome, &[u8]),
    ) -> bool {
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
        let Meta { marks, flags, deadline, serial, .. } = item.meta;
        let has_news = marks & (mark::STALE | mark::WON | mark::BASE64_KEY) != 0;
        if self.is_dead(&item) || form.shows_marks() && has_news {
            return false;
        }
        let found = Outcome {
            flags,
            deadline,
            value_bytes: item.value_bytes,
            cas: if form.wants_cas() { self.token(key.bytes, serial) } else { 0 },
            idle_secs: item::idle_secs(bytes, self.clock.secs),
            fetched: marks & mark::FETCHED != 0,
            ..Outcome::default()
        };
        reply(&found, &bytes[item.head_value_at as usize..][..item.value_bytes as usize]);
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

    #[inline]
    pub fn cas(&self, item: &Item) -> u64 {
        match item.meta.own_cas {
            own_cas @ 1.. if self.settings.has_cas => own_cas,
            _ => self.token(self.key_of(item.slot), item.meta.serial),
        }
    }

    /// Of the plain set that has just run.
    #[inline]
    pub fn latest_cas(&self, key: &[u8]) -> u64 {
        self.token(key, self.next_serial - 1)
    }

    /// The hash tells the shards' tokens apart, as their numbers would, but outlasts a change of `-t`.
    #[inline]
    fn token(&self, key: &[u8], serial: u64) -> u64 {
        let route = route_hash(key) >> (u64::BITS - CAS_ROUTE_BITS);
        let token = self.settings.token_base + (serial << CAS_ROUTE_BITS | route);
        if self.settings.has_cas { token } else { 0 }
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
    pub(super) fn item(&self, slot: Slot) -> Item {
        Item::decode(slot, self.arena.bytes(slot), self.key_at, self.clock.secs)
    }

    #[inline]
    pub(super) fn key_of(&self, slot: Slot) -> &[u8] {
        item::key(self.arena.bytes(slot), self.key_at)
    }

    #[inline]
    pub(super) fn is_dead(&self, item: &Item) -> bool {
        // The call is given the slot alone, so that the item can stay in registers.
        self.clock.has_passed(item.meta.deadline)
            || item.meta.serial < self.first_sure_serial && self.is_flushed(item.slot)
    }

    #[inline(always)]
    pub(super) fn find_live(&mut self, key: Key) -> Option<Item> {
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
    pub(super) fn note_use(&mut self, item: &Item, hash: u64, new_marks: u8) {
        self.eviction.used(&mut self.arena, item, hash);
        item::note_use(
            self.arena.bytes_mut(item.slot, 0..HEADER_BYTES),
            new_marks,
            self.clock.secs,
        );
        self.advance_eviction();
    }

    #[inline]
    pub(super) fn note_miss(&mut self, hash: u64, miss: Miss) {
        if let Some(policy) = self.eviction.adaptive() {
            policy.missed(hash, miss, self.clock);
        }
    }

    /// After a use or a write, which move the policy's clock.
    #[inline(always)]
    pub(super) fn advance_eviction(&mut self) {
        if let Some(policy) = self.eviction.adaptive().filter(|policy| policy.is_step_due()) {
            let free_bytes = self.pool.unused_share() * self.pool.geometry.page_bytes;
            policy.step(&mut self.arena, free_bytes as u64, self.clock);
        }
    }

    #[inline]
    pub(super) fn marks_mut(&mut self, slot: Slot) -> &mut u8 {
        &mut self.arena.bytes_mut(slot, 0..HEADER_BYTES)[MARKS_AT]
    }
}
