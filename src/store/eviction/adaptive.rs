//! S3-FIFO with a small queue whose share adapts, and without links in the items.
//!
//! A new key enters the small queue. If it is read there, it passes into the main part; if not,
//! it is evicted and the ghost remembers it, so that it enters the main part next time. The main
//! part is a clock whose hand walks the arena, and takes one of up to three uses from each item.
//!
//! While there is room, the queue overflows into the main part unjudged. A second hand evicts
//! those of them that nobody has read before anything else, so keys that are written now and read
//! much later get all the memory that nothing better needs.
//!
//! Items stay where they are through all this: only their marks change.

use super::View;
use super::ghost::{Ghost, Sighting};
use super::hand::Hand;
use super::queue::Queue;
use crate::store::arena::{Arena, Slot};
use crate::store::item::{self, HEADER_BYTES, Item, MARKS_AT, mark};
use crate::store::memory::Page;

const SMALL_SHARE_AT_FIRST: f64 = 0.1;
const SMALL_SHARE_MIN: f64 = 0.05;
const SMALL_SHARE_MAX: f64 = 0.8;
/// How far the small queue grows or shrinks, in items, when a key comes back too soon from it
/// or from the main part.
const GROWTH_STEP: f64 = 0.9;
const SHRINK_STEP: f64 = 0.6;
/// Reads in the first tenth of the small queue belong to the burst that brought the item in.
const BURST_DIVISOR: u64 = 10;
/// An item is young until a quarter as many writes have passed as its part has items.
const YOUTH_DIVISOR: u64 = 4;
/// One search for a victim looks at no more entries of the queue, or slots of the arena.
const STEPS_MAX: usize = 512;
/// Regret is averaged over this many misses. Fingerprints that collide make 0.4% by themselves.
const REGRET_MISSES: f32 = 4096.0;
const REGRET_MIN: f32 = 0.008;
const SAMPLE_DIVISOR: u64 = 8;
/// A little over the share of unknown keys that the ghost takes for known.
const COLLISION_SHARE: f32 = 0.025;
/// Allows for misses whose write is still on its way.
const UNFILLED_SLACK: f32 = 32.0;
/// The second hand earns some steps for each eviction, and may save some up.
const UNJUDGED_STEPS: usize = 8;
const UNJUDGED_STEPS_MAX: usize = 1024;
const UNJUDGED_LAPS: u64 = 8;
const PASSES_PER_VICTIM: u64 = 2;
const LOOKAHEAD: usize = 4;

#[derive(Default, Clone, Copy)]
struct Size {
    items: u64,
    bytes: u64,
}

impl Size {
    fn add(&mut self, bytes: u64) {
        (self.items, self.bytes) = (self.items + 1, self.bytes + bytes);
    }

    fn without(self, part: Self) -> Self {
        Self { items: self.items - part.items, bytes: self.bytes - part.bytes }
    }

    fn mean_bytes(self) -> f64 {
        self.bytes.max(1) as f64 / self.items.max(1) as f64
    }

    fn subtract(&mut self, bytes: u64) {
        (self.items, self.bytes) = (self.items - 1, self.bytes - bytes);
    }
}

#[derive(Default)]
struct Unjudged {
    hand: Hand,
    /// Items up to this serial go. It rises with each that is passed over, so they go roughly in
    /// the order of their writes, wherever they lie.
    due_serial: f64,
    steps_left: usize,
    /// The hand rests from this lap on, having seen them all.
    rests_at_lap: u64,
    /// What their eviction has freed for more overflow.
    room_bytes: u64,
    /// It found the last victim.
    is_at_work: bool,
}

pub struct Adaptive {
    /// An entry is stale once its slot holds no item of the small queue. If the slot is reused,
    /// the new item reaches the end young, which saves it.
    queue: Queue,
    ghost: Ghost,
    small: Size,
    all: Size,
    small_share: f64,
    /// Inserted since the last eviction.
    calm_bytes: u64,
    hand: Hand,
    unjudged: Unjudged,
    /// The recent share of new keys that the main part had evicted.
    regret: f32,
    /// Sampled misses of keys that left the small queue, less those that were stored again.
    unfilled: f32,
    /// The chances of large keys add up here, and each whole one admits a key.
    large_returns: f32,
}

#[inline]
fn is_sampled(hash: u64) -> bool {
    (hash >> 40).is_multiple_of(SAMPLE_DIVISOR)
}

/// The policy needs no time, so any will do.
#[inline]
fn item_at(arena: &Arena, slot: Slot) -> Item {
    Item::decode(slot, arena.bytes(slot), HEADER_BYTES, 0)
}

#[inline]
fn marks(arena: &mut Arena, slot: Slot) -> &mut u8 {
    &mut arena.bytes_mut(slot, 0..HEADER_BYTES)[MARKS_AT]
}

/// An overwrite in place leaves this alone.
#[inline]
fn footprint(arena: &Arena, item: &Item) -> u64 {
    arena.slot_bytes(item.slot) as u64 + u64::from(item.value_bytes - item.head_value_bytes)
}

impl Adaptive {
    pub fn new(page_bytes: usize) -> Self {
        Self {
            queue: Queue::new(page_bytes),
            ghost: Ghost::new(page_bytes),
            small: Size::default(),
            all: Size::default(),
            small_share: SMALL_SHARE_AT_FIRST,
            calm_bytes: 0,
            hand: Hand::default(),
            unjudged: Unjudged::default(),
            regret: 0.0,
            unfilled: 0.0,
            large_returns: 0.0,
        }
    }

    #[inline]
    pub fn wants_page(&self) -> bool {
        self.queue.is_full() || self.ghost.wants_page()
    }

    pub fn add_page(&mut self, page: Page) {
        if self.queue.is_full() { self.queue.add_page(page) } else { self.ghost.add_page(page) }
    }

    pub fn pages(&self) -> usize {
        self.queue.pages() + self.ghost.pages()
    }

    #[inline]
    pub fn prefetch_history(&self, hash: u64) {
        self.ghost.prefetch(hash);
    }

    #[inline]
    fn small_bytes_wanted(&self) -> u64 {
        (self.all.bytes as f64 * self.small_share) as u64
    }

    #[inline]
    pub fn inserted(&mut self, arena: &mut Arena, item: &Item, new_key: Option<u64>) {
        let bytes = footprint(arena, item);
        self.all.add(bytes);
        let sighting = new_key.map_or(Sighting::Unknown, |hash| self.recall(hash, bytes));
        match sighting {
            Sighting::LeftSmall { recently: true } => self.adapt(GROWTH_STEP, self.small),
            Sighting::LeftMain => self.adapt(-SHRINK_STEP, self.all.without(self.small)),
            _ => {}
        }
        if matches!(sighting, Sighting::LeftSmall { .. }) {
            *marks(arena, item.slot) |= mark::MAIN;
        } else if item.meta.marks & mark::MAIN == 0 {
            self.small.add(bytes);
            self.enqueue(arena, item.slot);
        }
        self.calm_bytes += bytes;
        self.ghost.follow(self.all.items as usize, &mut arena.spare);
        self.trim(arena);
    }

    /// All enter the main part. What was not proven is unjudged, as if the queue had overflowed.
    #[inline]
    pub fn imported(&mut self, arena: &mut Arena, item: &Item, is_proven: bool) {
        self.all.add(footprint(arena, item));
        *marks(arena, item.slot) |= mark::MAIN;
        if !is_proven {
            item::set_unjudged(arena.bytes_mut(item.slot, 0..HEADER_BYTES));
            let (unjudged, serial) = (&mut self.unjudged, item.meta.serial as f64);
            let is_first = std::mem::replace(&mut unjudged.rests_at_lap, UNJUDGED_LAPS) == 0;
            unjudged.due_serial = if is_first { serial } else { unjudged.due_serial.min(serial) };
        }
        // The best lie at the start of the arena, so the hands start behind them.
        if item.meta.marks & (mark::USES | mark::FETCHED) != 0 {
            self.hand.move_to(item.slot);
            self.unjudged.hand.move_to(item.slot);
        }
        self.ghost.follow(self.all.items as usize, &mut arena.spare);
    }

    /// Some clients do not store a key that they miss, so no insert shows what it cost to evict
    /// it. Such misses grow the small queue too.
    #[inline]
    pub fn missed(&mut self, hash: u64) {
        if is_sampled(hash) {
            let is_known = f32::from(self.ghost.left_small(hash));
            self.unfilled = (self.unfilled + is_known - COLLISION_SHARE).max(-UNFILLED_SLACK);
            if self.unfilled > UNFILLED_SLACK {
                self.unfilled -= 1.0;
                self.adapt(GROWTH_STEP * SAMPLE_DIVISOR as f64, self.small);
            }
        }
    }

    /// More bytes save a part fewer misses if its items are large, so its step is less.
    fn adapt(&mut self, step: f64, part: Size) {
        let step = step * (self.all.mean_bytes() / part.mean_bytes()).min(4.0)
            / self.all.items.max(1) as f64;
        self.small_share = (self.small_share + step).clamp(SMALL_SHARE_MIN, SMALL_SHARE_MAX);
    }

    /// While the main part misses what it evicts, a large key is known only by a chance that
    /// falls with its size. Otherwise its return shows that demand has moved to its size.
    #[inline]
    fn recall(&mut self, hash: u64, bytes: u64) -> Sighting {
        let sighting = self.ghost.recall(hash);
        self.unfilled -=
            f32::from(is_sampled(hash) && matches!(sighting, Sighting::LeftSmall { .. }));
        self.regret += (f32::from(sighting == Sighting::LeftMain) - self.regret) / REGRET_MISSES;
        if self.regret < REGRET_MIN || self.price(bytes) == 1 {
            return sighting;
        }
        self.large_returns += 4.0 * self.all.mean_bytes() as f32 / bytes as f32;
        let is_lucky = self.large_returns >= 1.0;
        self.large_returns = self.large_returns.fract();
        if is_lucky { sighting } else { Sighting::Unknown }
    }

    #[inline]
    fn enqueue(&mut self, arena: &mut Arena, slot: Slot) {
        if self.queue.is_full()
            && let Some(page) = arena.spare.pop()
        {
            self.queue.add_page(page);
        }
        if self.queue.is_full() {
            self.promote(arena, &item_at(arena, slot));
        } else {
            self.queue.push(slot);
        }
    }

    #[inline]
    fn trim(&mut self, arena: &mut Arena) {
        for _ in 0..2 {
            let wanted = self.small_bytes_wanted();
            let is_overfull = self.small.bytes > wanted
                && (self.calm_bytes > wanted || self.unjudged.room_bytes > 0);
            let is_cluttered = self.queue.len() as u64 > 2 * self.small.items + 16;
            if !is_overfull && !is_cluttered || self.queue.len() <= 1 {
                break;
            }
            if let Some(item) = self.pop(arena) {
                self.promote(arena, &item);
                let unjudged = &mut self.unjudged;
                item::set_unjudged(arena.bytes_mut(item.slot, 0..HEADER_BYTES));
                unjudged.rests_at_lap = unjudged.hand.laps + UNJUDGED_LAPS;
                unjudged.room_bytes = unjudged.room_bytes.saturating_sub(footprint(arena, &item));
            }
        }
    }

    /// `None` for a stale entry.
    #[inline]
    fn pop(&mut self, arena: &mut Arena) -> Option<Item> {
        let slot = self.queue.pop(&mut arena.spare)?;
        self.queue.get(2 * LOOKAHEAD).into_iter().for_each(|ahead| arena.prefetch_key(ahead));
        let is_small = arena.holds_item(slot) && arena.bytes(slot)[MARKS_AT] & mark::MAIN == 0;
        is_small.then(|| item_at(arena, slot))
    }

    #[inline]
    fn promote(&mut self, arena: &mut Arena, item: &Item) {
        self.small.subtract(footprint(arena, item));
        *marks(arena, item.slot) |= mark::MAIN;
    }

    /// `age` is the number of writes since the item's own.
    #[inline]
    pub fn marks_after_use(&self, marks: u8, age: u64) -> u8 {
        let counts = marks & mark::MAIN != 0 || age > self.small.items / BURST_DIVISOR;
        marks + u8::from(counts && marks & mark::USES != mark::USES)
    }

    #[inline]
    pub fn remember(&mut self, item: &Item, hash: u64) {
        self.ghost.remember(hash, item.meta.marks & mark::MAIN != 0 && !self.unjudged.is_at_work);
    }

    #[inline]
    pub fn removed(&mut self, arena: &mut Arena, item: &Item) {
        // A pinned item keeps its slot a while, and this makes its entry stale.
        if *marks(arena, item.slot) & mark::MAIN == 0 {
            self.promote(arena, item);
        }
        self.all.subtract(footprint(arena, item));
        self.ghost.follow(self.all.items as usize, &mut arena.spare);
    }

    pub fn moved(&mut self, arena: &mut Arena, slot: Slot) {
        if *marks(arena, slot) & mark::MAIN == 0 {
            self.enqueue(arena, slot);
        }
    }

    /// The uses that buy an item one more round. A large one displaces many, so it needs more.
    #[inline]
    fn price(&self, bytes: u64) -> u8 {
        let (scaled, total) =
            (u128::from(bytes) * u128::from(self.all.items), u128::from(self.all.bytes));
        1 + u8::from(scaled > 4 * total) + u8::from(scaled > 16 * total)
    }

    #[inline]
    pub fn victim(&mut self, arena: &mut Arena, view: View) -> Option<Slot> {
        self.calm_bytes = 0;
        let wanted = self.small_bytes_wanted();
        self.unjudged_victim(arena, view)
            .or_else(|| self.small_victim(arena, view, wanted))
            .or_else(|| self.main_victim(arena, view))
            .or_else(|| self.small_victim(arena, view, 0))
            .or_else(|| self.any_victim(arena))
    }

    #[inline]
    fn unjudged_victim(&mut self, arena: &mut Arena, view: View) -> Option<Slot> {
        let unjudged = &mut self.unjudged;
        unjudged.is_at_work = false;
        if unjudged.hand.laps >= unjudged.rests_at_lap {
            return None;
        }
        unjudged.steps_left = (unjudged.steps_left + UNJUDGED_STEPS).min(UNJUDGED_STEPS_MAX);
        while unjudged.steps_left > 0 {
            unjudged.steps_left -= 1;
            let Some(slot) = unjudged.hand.advance(arena) else { continue };
            if *marks(arena, slot) & (mark::POLICY | mark::FETCHED | mark::PINNED) != mark::MAIN {
                continue;
            }
            if !item::is_unjudged(arena.bytes(slot)) {
                continue;
            }
            let item = item_at(arena, slot);
            let (bytes, age) = (footprint(arena, &item), view.next_serial - item.meta.serial);
            let due_age = view.next_serial as f64 - unjudged.due_serial;
            // An item of less than half the mean size may stay twice as long.
            let is_cheap = 2 * bytes * self.all.items < self.all.bytes;
            if (age >> u8::from(is_cheap)) as f64 >= due_age {
                unjudged.steps_left += UNJUDGED_STEPS;
                unjudged.room_bytes += bytes;
                unjudged.is_at_work = true;
                return Some(slot);
            }
            unjudged.due_serial += due_age / (PASSES_PER_VICTIM * self.all.items) as f64;
        }
        None
    }

    #[inline]
    fn small_victim(&mut self, arena: &mut Arena, view: View, bytes_min: u64) -> Option<Slot> {
        for _ in 0..STEPS_MAX {
            if self.small.bytes < bytes_min || self.queue.len() == 0 {
                break;
            }
            let Some(item) = self.pop(arena) else { continue };
            let is_young = view.next_serial - item.meta.serial < self.small.items / YOUTH_DIVISOR;
            let is_used = item.meta.marks & mark::USES >= self.price(footprint(arena, &item));
            if !is_young && !is_used && item.meta.marks & mark::PINNED == 0 {
                return Some(item.slot);
            }
            self.promote(arena, &item);
            *marks(arena, item.slot) &= !mark::USES;
        }
        None
    }

    fn main_victim(&mut self, arena: &mut Arena, view: View) -> Option<Slot> {
        let main_items = self.all.items - self.small.items;
        for _ in 0..if main_items == 0 { 0 } else { STEPS_MAX } {
            let Some(slot) = self.hand.advance(arena) else { continue };
            if *marks(arena, slot) & (mark::MAIN | mark::PINNED) != mark::MAIN {
                continue;
            }
            let item = item_at(arena, slot);
            let bytes = footprint(arena, &item);
            let (uses, price) = (item.meta.marks & mark::USES, self.price(bytes));
            if uses >= price {
                *marks(arena, slot) -= price;
            } else if view.next_serial - item.meta.serial > main_items / YOUTH_DIVISOR {
                return Some(slot);
            }
        }
        None
    }

    /// When both searches are out of steps: the next item that is not pinned.
    fn any_victim(&mut self, arena: &mut Arena) -> Option<Slot> {
        let first_lap = self.hand.laps;
        while self.hand.laps < first_lap + 2 && self.all.items > 0 {
            let slot = self
                .hand
                .advance(arena)
                .filter(|&slot| arena.bytes(slot)[MARKS_AT] & mark::PINNED == 0);
            if slot.is_some() {
                return slot;
            }
        }
        None
    }

    #[inline]
    pub fn upcoming_victim(&self, arena: &Arena) -> Option<Slot> {
        let slot = match self.unjudged.is_at_work {
            true => Some(self.unjudged.hand.ahead(arena, LOOKAHEAD as u16)),
            false => self.queue.get(LOOKAHEAD),
        };
        slot.filter(|&slot| arena.holds_item(slot))
    }
}
