//! The memory that clients hold, over all cores.
//!
//! Buffers are heap. They fill the budget first, and beyond it borrow from the pool of their
//! space, whose shards evict as much. Values on loan and values that are arriving are in the pool
//! anyway. Together these are a space's *holdings*, and a long command gets room only while they
//! stay near half of its pool.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use crate::exchange::SpaceId;
use crate::shard::Cache;

/// Emptied buffers take a quarter of the budget, up to this.
const SPARE_BYTES_MAX: usize = 8 << 20;

/// What buffers of this size take of the process's memory, with the gaps that the allocator leaves.
#[inline]
fn resident(bytes: usize) -> usize {
    bytes + bytes / 4
}

/// Holdings may pass half of the pool by an eighth, so that those who must leave have a successor.
pub fn holdings_bytes_max(pool_bytes: usize) -> usize {
    pool_bytes / 8 * 5
}

/// How much one core keeps of each kind of emptied buffer.
#[derive(Clone, Copy)]
pub struct SpareLimits {
    pub batch_bytes: usize,
    pub output_bytes: usize,
    pub backlog_bytes: usize,
    pub frame_bytes: usize,
}

pub struct Budget {
    cache: Arc<Cache>,
    pub spares: SpareLimits,
    /// For the buffers in use. Borrowing starts at half, since eviction takes a while.
    own_bytes: usize,
    heap_bytes: AtomicUsize,
    has_borrowed: AtomicBool,
    /// The millisecond at which a request last needed room that clients held.
    pub needed_at: AtomicU64,
    accounts: Box<[Account]>,
}

/// One space's part.
#[derive(Default)]
pub struct Account {
    heap_bytes: AtomicUsize,
    /// Granted in the arena, and not yet reserved there.
    pub promised_bytes: AtomicUsize,
    /// Commands that have room and are arriving.
    pub arriving: AtomicUsize,
    /// The room that commands wait for.
    pub wanted_bytes: AtomicUsize,
    /// A command that has just come is arriving ahead of those that wait.
    pub is_passed: AtomicBool,
    /// The millisecond at which a write last found all memory on loan.
    pub blocked_at: AtomicU64,
}

impl Budget {
    pub fn new(cache: &Arc<Cache>) -> Self {
        let config = &cache.facts.config;
        let bytes = config.buffer_bytes - config.flash.as_ref().map_or(0, |it| it.buffer_bytes);
        let spare_bytes = (bytes / 4).min(SPARE_BYTES_MAX);
        let eighth = spare_bytes / cache.facts.config.threads / 8;
        Self {
            spares: SpareLimits {
                batch_bytes: 2 * eighth,
                output_bytes: 2 * eighth,
                backlog_bytes: eighth,
                frame_bytes: 3 * eighth,
            },
            own_bytes: bytes - spare_bytes,
            heap_bytes: 0.into(),
            has_borrowed: false.into(),
            needed_at: 0.into(),
            accounts: (0..cache.tenants.spaces_max()).map(|_| Account::default()).collect(),
            cache: cache.clone(),
        }
    }

    pub fn account(&self, space: SpaceId) -> &Account {
        &self.accounts[usize::from(space)]
    }

    #[inline]
    pub fn heap_bytes(&self) -> usize {
        self.heap_bytes.load(Relaxed)
    }

    pub fn change_heap(&self, space: SpaceId, from_bytes: usize, to_bytes: usize) {
        self.heap_bytes.fetch_add(to_bytes.wrapping_sub(from_bytes), Relaxed);
        self.account(space).heap_bytes.fetch_add(to_bytes.wrapping_sub(from_bytes), Relaxed);
    }

    /// Whether the buffers, with so much more, need nothing of the pools.
    #[inline]
    pub fn is_calm(&self, more_bytes: usize) -> bool {
        resident(self.heap_bytes() + more_bytes) <= self.own_bytes / 2
    }

    /// Each space borrows in proportion to its buffers.
    fn debt_bytes(&self, space: SpaceId) -> usize {
        let (all, own) = (self.heap_bytes(), self.account(space).heap_bytes.load(Relaxed));
        (resident(all).saturating_sub(self.own_bytes / 2) as u128 * own as u128
            / all.max(1) as u128) as usize
    }

    fn spaces(&self) -> std::ops::Range<SpaceId> {
        0..self.cache.tenants.spaces()
    }

    /// Returns whether the shards have to make room.
    pub fn borrow(&self) -> bool {
        self.has_borrowed.store(true, Relaxed);
        let borrows = |&space: &SpaceId| {
            let (pool, debt_bytes) = (self.cache.pool(space), self.debt_bytes(space));
            debt_bytes > pool.borrowed_bytes()
                && pool.borrow_up_to(debt_bytes)
                && pool.vacated_bytes() < pool.borrowed_bytes()
        };
        self.spaces().filter(borrows).count() > 0
    }

    #[inline]
    pub fn has_borrowed(&self) -> bool {
        self.has_borrowed.load(Relaxed)
    }

    /// Gives the pools what the buffers no longer need. `trim` first takes it from the heap.
    pub fn repay(&self, trim: impl FnOnce()) {
        self.has_borrowed.store(false, Relaxed);
        let debts: Vec<_> = self.spaces().map(|space| self.debt_bytes(space)).collect();
        trim();
        for (space, debt_bytes) in self.spaces().zip(debts) {
            self.cache.pool(space).return_down_to(debt_bytes.max(self.debt_bytes(space)));
            self.has_borrowed.fetch_or(self.cache.pool(space).borrowed_bytes() > 0, Relaxed);
        }
    }

    /// Whether the buffers can grow by so much into memory that is free now. The last quarter of
    /// the budget is left for what connections take even while they are held back.
    pub fn is_covered(&self, more_bytes: usize) -> bool {
        let vacated: usize = self.spaces().map(|it| self.cache.pool(it).vacated_bytes()).sum();
        resident(self.heap_bytes() + more_bytes) <= self.own_bytes / 4 * 3 + vacated
    }

    /// How far the buffers are past the budget and all that they could borrow, in so far as a core
    /// whose connections hold `core_bytes` is over its share.
    pub fn excess_bytes(&self, core_bytes: usize) -> usize {
        let borrowed: usize = self.spaces().map(|it| self.cache.pool(it).borrowed_bytes()).sum();
        let (most_bytes, cores) =
            ((self.own_bytes + borrowed) / 5 * 4, self.cache.facts.client_cores);
        self.heap_bytes()
            .saturating_sub(most_bytes)
            .min(core_bytes.saturating_sub(most_bytes / cores))
    }

    /// Whether a space's buffers need more than its pool can lend.
    pub fn is_exhausted(&self, space: SpaceId) -> bool {
        let pool = self.cache.pool(space);
        self.debt_bytes(space) > pool.borrowed_bytes() && !pool.can_lend_more()
    }

    /// The space's holdings, and the size of its pool.
    pub fn holdings(&self, space: SpaceId) -> (usize, usize) {
        let (pool, promised) = (self.cache.pool(space), &self.account(space).promised_bytes);
        (self.debt_bytes(space) + pool.pinned_bytes() + promised.load(Relaxed), pool.limit_bytes())
    }

    /// Whether the buffers of some space have borrowed, and its holdings are past their limit.
    pub fn is_overfull(&self) -> bool {
        let is_past = |(held_bytes, pool_bytes)| held_bytes > holdings_bytes_max(pool_bytes);
        self.spaces()
            .any(|it| self.debt_bytes(it) > self.own_bytes / 4 && is_past(self.holdings(it)))
    }

    /// Panics if any client still counts.
    pub fn check_returned(&self, unpublished_bytes: usize) {
        assert!(self.heap_bytes() < unpublished_bytes, "a published holding is left");
        for it in &self.accounts {
            let counts = [&it.promised_bytes, &it.arriving, &it.wanted_bytes];
            assert_eq!(counts.map(|count| count.load(Relaxed)), [0; 3], "a grant is left");
            assert!(!it.is_passed.load(Relaxed), "a pass is left");
        }
        assert!(
            self.spaces().all(|it| self.cache.pool(it).borrowed_bytes() == 0),
            "a debt is left"
        );
    }
}
