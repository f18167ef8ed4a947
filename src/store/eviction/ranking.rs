//! An item's rank. The lowest goes first, and within a tier the oldest.
//!
//! | tier | items |
//! |---|---|
//! | fresh | used in this epoch or the last |
//! | on trial | recent, and of a kind that too little is known of, or unread and of a surge. After one read, it goes in the next tier, with a fair worth |
//! | learnt | of a kind and age at which keys do get read, in the order of their hits per byte |
//! | recent | that LRU would hold |
//! | proven | read twice |
//! | the rest | |
//!
//! So where nothing has been learnt the order is LRU's, with two exceptions, which memcached makes
//! too. A scan leaves up to two fifths of the memory to proven items: for that, an unproven key
//! that a miss asked for is recent only for as long as the rest of the memory holds it. And small
//! items among large ones cost little to keep, so in the last three tiers they age at half the pace.

use super::epochs::{AGE_MAX, EPOCHS_PER_FILL, Epochs};
use super::evidence::{self, KINDS, Kind, Prospect, SPANS};
use super::history::{Class, History};

pub type Rank = u32;

const TIER_SHIFT: u32 = 24;
const PROVEN: Rank = 1 << TIER_SHIFT;
const RECENT: Rank = 2 << TIER_SHIFT;
const LEARNT: Rank = 3 << TIER_SHIFT;
const ON_TRIAL: Rank = 4 << TIER_SHIFT;
const FRESH: Rank = 5 << TIER_SHIFT;
/// In hits per epoch. One read may have been all that an item was written for, so its trial must
/// not push out the items whose own read is nearly sure to come within a fill.
const ONCE_READ_WORTH: f32 = 0.75 / EPOCHS_PER_FILL as f32;
const FRESH_AGE_MAX: u8 = 1;
const PROVEN_SHARE: f32 = 0.4;
/// A trial ends this part of the memory early, so that there are always victims to be found.
const SLACK_DIVISOR: u64 = 16;
/// An item is large or small if it differs from the mean size by more than this factor.
const SIZE_FACTOR: u64 = 4;

#[derive(Clone, Copy, Default)]
struct Cell {
    /// A [`logarithm`], or 0.
    worth: u16,
    unknown_from: u8,
}

/// The last age that is recent, and the first that is past its trial.
#[derive(Clone, Copy, Default)]
struct Horizon {
    recent: u8,
    trial: u8,
}

pub struct Ranking {
    cells: [[Cell; SPANS]; KINDS],
    /// By stamp.
    surges: [bool; 256],
    lru: Horizon,
    /// Of an LRU cache that spares the proven items.
    sparing: Horizon,
    /// The least rank of an item on trial that has been read once.
    once_read: Rank,
    small_bytes: u64,
    large_bytes: u64,
}

/// In eighths of a doubling, and 0 for 0.
#[inline(always)]
fn logarithm(number: f32) -> u16 {
    (number.to_bits() >> (f32::MANTISSA_DIGITS - 4)) as u16
}

#[inline(always)]
fn learnt(worth: u16, bytes: u64) -> Rank {
    LEARNT | Rank::from(worth + (u16::MAX / 2 - logarithm(bytes as u32 as f32))) << u8::BITS
}

impl Ranking {
    pub fn new() -> Self {
        let (cells, lru, sparing) = Default::default();
        Self {
            cells,
            surges: [false; _],
            lru,
            sparing,
            once_read: LEARNT,
            small_bytes: 0,
            large_bytes: u64::MAX,
        }
    }

    /// LRU holds a part of its last epoch, unless it holds everything.
    pub fn lru_hit_chance(&self, age: u8) -> f32 {
        match self.lru.recent {
            AGE_MAX => 1.0,
            last => (f32::from(last) - f32::from(age) + 0.5).clamp(0.0, 1.0),
        }
    }

    /// Whether an item of this age is well ahead of its turn in LRU's order.
    pub fn is_early(&self, age: u8) -> bool {
        age < self.lru.recent - self.lru.recent / 4
    }

    /// Whether a long search for a better victim pays. Without it, chance wears such items away.
    #[inline]
    pub fn is_precious(&self, rank: Rank) -> bool {
        let is_spared = (PROVEN..RECENT).contains(&rank) && self.sparing.trial < self.lru.trial;
        is_spared || rank >= ON_TRIAL && !(rank as u8) <= self.lru.recent / 2
    }

    /// `flood` is from 0 to 1. The more hits there are between the new keys, the more LRU's order
    /// spares the proven items by itself.
    pub fn follow(&mut self, epochs: &Epochs, capacity_bytes: u64, mean_bytes: u64, flood: f32) {
        let trial_bytes = capacity_bytes - capacity_bytes / SLACK_DIVISOR;
        let (recent, trial) = (epochs.horizon(capacity_bytes, 0), epochs.horizon(trial_bytes, 0));
        self.lru = Horizon { recent, trial };
        // The proven items get some of the slack. Were it recent, they would go first, being older.
        let share = PROVEN_SHARE - 0.5 / SLACK_DIVISOR as f32;
        let last = epochs.horizon(trial_bytes, (capacity_bytes as f32 * share * flood) as u64);
        let sparing = Horizon { recent: last.saturating_sub(1), trial: last };
        self.sparing = if last < trial { sparing } else { self.lru };
        self.once_read = learnt(logarithm(ONCE_READ_WORTH), mean_bytes.max(1));
        (self.small_bytes, self.large_bytes) = (mean_bytes / SIZE_FACTOR, mean_bytes * SIZE_FACTOR);
    }

    pub fn learn(&mut self, kind: Kind, prospects: [Prospect; SPANS]) {
        self.cells[usize::from(kind)] =
            prospects.map(|it| Cell { worth: logarithm(it.worth), unknown_from: it.unknown_from });
    }

    /// A surge starts and ends within an epoch, so the epochs on either side belong to it.
    pub fn end_epoch(&mut self, stamp: u8, was_surge: bool) {
        self.surges[usize::from(stamp.wrapping_sub(1))] |= was_surge;
        self.surges[usize::from(stamp)] |= was_surge;
        self.surges[usize::from(stamp.wrapping_add(1))] = was_surge;
    }

    #[inline(always)]
    pub fn is_large(&self, bytes: u64) -> bool {
        bytes > self.large_bytes
    }

    #[inline(always)]
    pub fn kind(&self, class: Class, is_large: bool, stamp: u8) -> Kind {
        evidence::kind(class, is_large, self.surges[usize::from(stamp)])
    }

    #[inline(always)]
    pub fn rank(&self, history: History, full_age: u8, bytes: u64) -> Rank {
        let age = full_age.min(AGE_MAX);
        let kind = self.kind(history.class(), self.is_large(bytes), history.stamp);
        let cell = self.cells[usize::from(kind) % KINDS][evidence::span(age)];
        let is_proven = history.is_proven();
        let horizon = if history.is_asked() && !is_proven { self.sparing } else { self.lru };
        // Nothing tells a load that will be read from a scan, so past scans are no evidence.
        let is_on_trial = age.max(cell.unknown_from) < horizon.trial
            || evidence::is_of_surge(kind) && age < self.sparing.trial;
        let tier = if age <= FRESH_AGE_MAX {
            FRESH
        } else if is_on_trial && history.is_fetched() && !is_proven {
            learnt(cell.worth, bytes).max(self.once_read)
        } else if is_on_trial {
            ON_TRIAL
        } else if cell.worth != 0 {
            learnt(cell.worth, bytes)
        } else {
            let pace = u8::from(bytes < self.small_bytes);
            let tier = match is_proven {
                _ if age >> pace <= horizon.recent => RECENT,
                true => PROVEN,
                false => 0,
            };
            return tier | Rank::from(!(full_age >> pace));
        };
        tier | Rank::from(!full_age)
    }
}
