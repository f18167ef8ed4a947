//! [`Items`] holds the items of one shard: it finds, reads, lends and removes them.

use std::sync::Arc;

use super::arena::{Arena, Slot};
use super::chain::{self, Cursor};
use super::curve::Curve;
use super::demand::Demand;
use super::eviction::{self, ADAPTIVE_KEY_AT, Eviction, Miss};
use super::index::Index;
use super::item::{self, HEADER_BYTES, Item, MARKS_AT, Meta, Stub, mark};
use super::key::{Key, KeyHasher};
use super::pins::{Lent, Pin, Pins};
use super::pool::Pool;
use super::settings::Settings;
use super::sweep::Sweep;
use super::tier::Tier;
use super::validity::Validity;
use crate::flash::record_bytes;
use crate::protocol::op::Outcome;
use crate::protocol::time::{Clock, Deadline};
use crate::protocol::{Form, Tags, route_hash};
use crate::stats::{Bands, Counter, Tally};

/// The bits of a CAS token that come from the key's routing hash.
const CAS_ROUTE_BITS: u32 = 10;
/// Decades of writes at the fastest, and half of what a token has room for.
pub const SERIAL_MAX: u64 = 1 << (63 - CAS_ROUTE_BITS);
const UNSHARED_PAGES_MAX: usize = 8;

pub struct Items {
    pub(super) shard: usize,
    pub(super) pool: Arc<Pool>,
    pub(super) settings: Settings,
    pub(super) hasher: KeyHasher,
    pub(super) arena: Arena,
    pub(super) index: Index,
    pub(super) eviction: Eviction,
    pub(super) pins: Pins,
    pub(super) sweep: Sweep,
    /// Where the key starts in every item.
    pub(super) key_at: usize,
    pub(super) validity: Validity,
    pub(super) curve: Curve,
    pub(super) demand: Demand,
    pub(super) tier: Option<Box<Tier>>,
    pub tally: Tally,
}

impl Items {
    pub(super) fn new(shard: usize, pool: Arc<Pool>, clock: Clock) -> Self {
        let settings = pool.settings;
        let shard_bytes = pool.limit_bytes() / pool.shards();
        let eviction = Eviction::new(settings.policy, pool.geometry.page_bytes, shard_bytes);
        Self {
            shard,
            settings,
            hasher: KeyHasher::new(settings.hash_seed),
            arena: Arena::new(&pool.geometry),
            index: Index::new(pool.geometry.page_bytes),
            key_at: HEADER_BYTES + eviction::link_bytes(settings.policy),
            eviction,
            pins: Pins::default(),
            sweep: Sweep::default(),
            validity: Validity::new(clock),
            curve: Curve::new(settings.policy, clock.secs),
            demand: Demand::default(),
            tier: None,
            tally: Tally::new(
                Bands::new(settings.growth_factor, settings.smallest_item_bytes),
                settings.tracks_sizes,
            ),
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

    pub fn limit_bytes(&self) -> usize {
        self.pool.limit_bytes()
    }

    pub fn item_bytes_max(&self) -> usize {
        self.settings.item_bytes_max
    }

    pub(super) fn shard_bytes(&self) -> usize {
        self.pool.limit_bytes() / self.pool.shards()
    }

    pub(super) fn held_pages(&self) -> usize {
        self.arena.pages_in_use()
            + self.arena.spare.len()
            + self.index.pages()
            + self.eviction.pages()
    }

    #[inline]
    pub fn clock(&self) -> Clock {
        self.validity.clock()
    }

    /// A clock that is behind the last one is ignored, so nothing comes back to life.
    #[inline]
    pub fn set_clock(&mut self, clock: Clock) {
        let before = self.validity.now();
        if clock.secs < before {
            return;
        }
        self.validity.set_clock(clock);
        if before < clock.secs {
            self.curve.age(clock.secs, &self.tally, &self.settings);
        }
        if clock.has_passed(self.validity.delayed_flush()) {
            self.flush(None);
        }
        if self.sweep.is_too_late(clock.secs) {
            self.flush_now();
        }
    }

    /// Takes constant time. As in memcached, a flush cancels an earlier delayed one.
    pub fn flush(&mut self, at: Option<Deadline>) {
        if !self.validity.delay_flush(at) {
            self.flush_now();
        }
    }

    /// How many have taken effect.
    #[inline]
    pub fn flushes(&self) -> u64 {
        self.validity.flushes
    }

    /// Leaves a delayed flush in place.
    pub fn flush_now(&mut self) {
        self.validity.flush_now();
        self.curve.forget_all();
        self.eviction.adaptive().into_iter().for_each(|policy| policy.forget_all());
        self.sweep.restart(self.validity.now());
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
        mut reply: impl FnMut(&Outcome, &[u8]),
    ) -> bool {
        let Some(slot) = self.index.guess(key.hash).filter(|_| self.key_at == ADAPTIVE_KEY_AT)
        else {
            return decline();
        };
        let bytes = self.arena.bytes(slot);
        if bytes.len() > bytes_max
            || !item::is_plain(bytes)
            || item::key(bytes, ADAPTIVE_KEY_AT) != key.bytes
        {
            return decline();
        }
        let item = Item::decode(slot, bytes, ADAPTIVE_KEY_AT, self.validity.now());
        let Meta { marks, flags, deadline, serial, .. } = item.meta;
        let has_news = marks & (mark::STALE | mark::WON | mark::BASE64_KEY) != 0;
        if self.is_dead(&item) || form.shows_marks() && has_news {
            return decline();
        }
        let found = Outcome {
            flags,
            deadline,
            value_bytes: item.value_bytes,
            cas: if form.wants_cas() { self.token(key.bytes, serial) } else { 0 },
            idle_secs: item::idle_secs(bytes, self.validity.now()),
            fetched: marks & mark::FETCHED != 0,
            ..Outcome::default()
        };
        reply(&found, &bytes[item.head_value_at as usize..][..item.value_bytes as usize]);
        self.tally.bump_for(item.size(), Counter::GetHits);
        if let Some(front) = self.arena.bytes_mut(slot, 0..ADAPTIVE_KEY_AT).first_chunk_mut()
            && let Eviction::Adaptive(policy) = &mut self.eviction
            && policy.used_again(front)
        {
            item::note_use(front, 0, self.validity.now());
        } else {
            self.note_plain_use(slot, key.hash);
        }
        true
    }

    #[inline(never)]
    fn note_plain_use(&mut self, slot: Slot, hash: u64) {
        let item = Item::decode(slot, self.arena.bytes(slot), ADAPTIVE_KEY_AT, self.validity.now());
        self.note_use(&item, hash, mark::FETCHED);
    }

    /// It does not count as a use.
    pub fn find_with_tags(&mut self, key: Key) -> Option<(Item, Tags)> {
        self.find_live(key).map(|item| (item, self.copy_tags(&item)))
    }

    pub fn peek(&mut self, key: Key) -> Option<Outcome> {
        self.find_live(key).map(|item| self.describe_fully(&item))
    }

    #[inline]
    pub fn describe(&self, item: &Item) -> Outcome {
        let has = |bit| item.meta.marks & bit != 0;
        Outcome {
            flags: item.meta.flags,
            value_bytes: item.whole_bytes(),
            cas: self.cas(item),
            deadline: item.meta.deadline,
            idle_secs: item::idle_secs(self.arena.bytes(item.slot), self.validity.now()),
            fetched: has(mark::FETCHED),
            stale: has(mark::STALE),
            already_won: has(mark::WON),
            base64_key: has(mark::BASE64_KEY),
            ..Outcome::default()
        }
    }

    pub(super) fn describe_fully(&self, item: &Item) -> Outcome {
        let size_class = self.tally.limits.of(item.size()) as u8;
        Outcome { size_class, stored_bytes: item.stored_bytes() as u32, ..self.describe(item) }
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
        self.token(key, self.validity.next_serial() - 1)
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

    /// Passes the value's pieces to `take`, in order. They are valid until the pin is returned.
    pub fn lend_value(&mut self, item: &Item, mut take: impl FnMut(Lent)) -> Pin {
        let mut cursor = Cursor::over(item);
        let spans = std::iter::from_fn(|| cursor.advance(&self.arena, usize::MAX))
            .map(|(slot, range)| self.arena.lend(slot, range));
        let is_long =
            item.value_bytes as usize > UNSHARED_PAGES_MAX * self.pool.geometry.page_bytes;
        match self.pins.shared_spans(item.slot).filter(|_| is_long) {
            Some(shared) => take(Lent::All(shared.get_or_insert_with(|| spans.collect()).clone())),
            None => spans.map(Lent::One).for_each(take),
        }
        self.pin(item)
    }

    pub(super) fn pin(&mut self, item: &Item) -> Pin {
        if self.pins.add(item.slot) {
            *self.marks_mut(item.slot) |= mark::PINNED;
            chain::for_each_slot(&mut self.arena, item, Arena::pin);
        }
        Pin(item.slot)
    }

    pub fn unpin(&mut self, Pin(slot): Pin) {
        let Some(orphaned) = self.pins.release(slot) else { return };
        *self.marks_mut(slot) &= !mark::PINNED;
        let item = self.item(slot);
        chain::for_each_slot(&mut self.arena, &item, Arena::unpin);
        if orphaned {
            chain::for_each_slot(&mut self.arena, &item, Arena::free);
        }
    }

    #[inline(always)]
    pub(super) fn item(&self, slot: Slot) -> Item {
        Item::decode(slot, self.arena.bytes(slot), self.key_at, self.validity.now())
    }

    #[inline]
    pub(super) fn key_of(&self, slot: Slot) -> &[u8] {
        item::key(self.arena.bytes(slot), self.key_at)
    }

    pub(super) fn tags_of(&self, item: &Item) -> &[u8] {
        &self.arena.bytes(item.slot)[item.tag_range()]
    }

    pub(super) fn copy_tags(&self, item: &Item) -> Tags {
        Tags::default().with(self.tags_of(item)).unwrap_or_default()
    }

    #[inline(always)]
    pub(super) fn is_dead(&self, item: &Item) -> bool {
        // The call is given the slot alone, so that the item can stay in registers.
        self.validity.clock().has_passed(item.meta.deadline)
            || self.validity.is_in_doubt(item.meta.serial) && self.is_flushed(item.slot)
            || item.is_stub() && self.has_lost_record(item.slot)
    }

    #[inline(never)]
    fn has_lost_record(&self, slot: Slot) -> bool {
        !self.tier.as_ref().is_some_and(|tier| tier.log.holds(self.stub(&self.item(slot)).place))
    }

    pub(super) fn stub(&self, item: &Item) -> Stub {
        item.stub(self.arena.bytes(item.slot))
    }

    /// Only its place and its reads may differ.
    pub(super) fn set_stub(&mut self, item: &Item, stub: Stub) {
        item.set_stub(self.arena.bytes_mut(item.slot, 0..item.head_value_at as usize), &stub);
    }

    #[inline(never)]
    fn is_flushed(&self, slot: Slot) -> bool {
        let item = &self.item(slot);
        self.validity.is_flushed(self.key_of(item.slot), self.tags_of(item), item.meta.serial)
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
            self.validity.now(),
        );
        if let Some(tier) = &mut self.tier {
            tier.hand.note_read(item.slot);
        }
        self.advance_eviction();
    }

    #[inline]
    pub(super) fn note_miss(&mut self, hash: u64, miss: Miss) {
        if let Some(policy) = self.eviction.adaptive() {
            policy.missed(hash, miss, self.validity.clock());
        }
        if let Some(tier) = &mut self.tier
            && !matches!(miss, Miss::Write)
        {
            tier.note_miss(hash);
        }
    }

    /// An item has been laid out, and is about to enter the index.
    #[inline(always)]
    pub(super) fn note_added(&mut self, item: &Item) {
        self.tally.item_added(item.size(), item.stored_bytes());
        self.note_written(item);
        if self.tier.is_some() {
            self.tell_tier(item.slot, true);
        }
    }

    #[inline(never)]
    fn tell_tier(&mut self, slot: Slot, is_added: bool) {
        let item = self.item(slot);
        let stub = item.is_stub().then(|| self.stub(&item));
        let (Some(tier), bytes) =
            (&mut self.tier, record_bytes(item.key_bytes.into(), item.flash_bytes as usize))
        else {
            return;
        };
        match stub {
            Some(stub) if is_added => tier.log.retain(stub.place, bytes),
            Some(stub) => tier.log.release(stub.place, bytes),
            None if tier.can_take(&item) => tier.hand.mark(slot.page()),
            None => {}
        }
    }

    #[inline(always)]
    pub(super) fn note_written(&mut self, item: &Item) {
        self.validity.raise_next_serial(item.meta.serial + 1);
        self.sweep.schedule(item.slot.page(), item.meta.deadline, self.validity.now());
    }

    /// After a use or a write, which move the policy's clock.
    #[inline(always)]
    pub(super) fn advance_eviction(&mut self) {
        if let Some(policy) = self.eviction.adaptive().filter(|policy| policy.is_step_due()) {
            let free_bytes = self.pool.unused_share() * self.pool.geometry.page_bytes;
            policy.step(&mut self.arena, free_bytes as u64, self.validity.clock());
        }
    }

    #[inline]
    pub(super) fn marks_mut(&mut self, slot: Slot) -> &mut u8 {
        &mut self.arena.bytes_mut(slot, 0..HEADER_BYTES)[MARKS_AT]
    }

    #[inline]
    pub(super) fn remove(&mut self, item: &Item, hash: u64) {
        self.index.remove(hash, item.slot);
        self.eviction.removed(&mut self.arena, item, hash);
        self.discard(item);
    }

    /// Frees an item that has left the index and the eviction order. A pinned one waits for its
    /// last loan to end.
    #[inline]
    pub(super) fn discard(&mut self, item: &Item) {
        self.tally.item_removed(item.size(), item.stored_bytes());
        if item.is_stub() {
            self.tell_tier(item.slot, false);
        }
        if item.meta.marks & mark::PINNED == 0 {
            chain::for_each_slot(&mut self.arena, item, Arena::free);
        } else {
            self.pins.orphan(item.slot);
        }
    }
}

/// Without it, the compiler takes what follows so many tests for rare, and inlines nothing there.
#[cold]
#[inline]
fn decline() -> bool {
    false
}
