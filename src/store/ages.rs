//! How long the items that are next to be evicted have been idle, for `stats items`.

use std::cmp::Reverse;

use super::arena::{Arena, Slot};
use super::eviction::Eviction;
use super::item::{self, Item};
use crate::stats::{Counter, Tally};

/// A shard of fewer items is looked at whole.
const SAMPLE_SLOTS: usize = 4096;
const SAMPLE_PAGES_MAX: usize = 512;
/// The search for victims overlooks a few items for a while. They do not tell what goes next.
const STRAGGLERS_DIVISOR: usize = 32;

/// Slots from all over the arena, and some of each size class, however rare. They may be free.
pub fn sample(arena: &Arena, items: usize) -> impl Iterator<Item = Slot> {
    let pages = arena.item_pages();
    let (stride, run) = match items {
        ..=SAMPLE_SLOTS => (1, u16::MAX),
        _ => {
            let stride = pages.len().div_ceil(SAMPLE_PAGES_MAX);
            (stride, (SAMPLE_SLOTS * stride / pages.len()) as u16)
        }
    };
    let rare = arena.open_item_pages().filter(move |_| stride > 1);
    let chosen = pages.iter().copied().step_by(stride).chain(rare);
    chosen.flat_map(move |page| arena.run(Slot::new(page, 0), run))
}

/// Sets each band's age to the idle time of the one of `items` that would go first.
pub fn note(
    tally: &mut Tally,
    (arena, eviction): (&Arena, &Eviction),
    items: impl Iterator<Item = Item>,
    now: u32,
) {
    let mut queues = tally.bands.each_ref().map(|_| Vec::new());
    for item in items {
        let idle_secs = item::idle_secs(arena.bytes(item.slot), now);
        let place = (eviction.rank(arena, item.slot), Reverse(idle_secs));
        queues[tally.limits.of(item.size())].push(place);
    }
    let is_evicting = tally.bands.iter().any(|band| band.counters.get(Counter::Evictions) > 0);
    let firsts = queues.map(|mut queue| {
        let stragglers = if is_evicting { queue.len() / STRAGGLERS_DIVISOR } else { 0 };
        (!queue.is_empty()).then(|| *queue.select_nth_unstable(stragglers).1)
    });
    // One order spans all sizes, so it also speaks for a band that the sample has missed.
    let overall = firsts.iter().flatten().min().copied();
    for (band, first) in tally.bands.iter_mut().zip(firsts).filter(|(band, _)| band.items > 0) {
        band.age_secs = first.or(overall).map_or(0, |(_, Reverse(idle_secs))| idle_secs);
    }
}
