//! What a write needs, and the room that can be had without removing an item.

use super::arena::{PAGES_MAX, Slot};
use super::classes::Plan;
use super::item;
use super::items::Items;

/// What a write needs before it can go ahead.
#[derive(Clone, Copy)]
pub struct Need {
    pub plan: Option<Plan>,
    /// A place in the index and in the eviction order.
    pub entry: bool,
    /// The item being replaced, which the write still has to read.
    pub keep: Option<Slot>,
}

impl Need {
    pub const NOTHING: Self = Self { plan: None, entry: false, keep: None };
    pub const ENTRY: Self = Self { plan: None, entry: true, keep: None };

    #[inline]
    pub fn is_met(&self, items: &Items) -> bool {
        self.missing_pages(items) == 0 && !(self.entry && entry_wants_page(items))
    }

    #[inline]
    pub fn missing_pages(&self, items: &Items) -> usize {
        let Some(plan) = &self.plan else { return 0 };
        let mut pages = usize::from(!items.arena.has_free_slot(plan.head));
        if plan.is_chained() {
            let fractions = items.pool.geometry.fraction_classes(plan);
            pages += plan.whole_pages as usize;
            pages += fractions.filter(|&class| !items.arena.has_free_slot(class)).count();
        }
        pages.saturating_sub(items.arena.spare.len())
    }

    /// Old and new version would take nearly all memory, so evicting for them is not worth it.
    pub fn is_hopeless(&self, items: &Items) -> bool {
        let kept_bytes = self.keep.map_or(0, |slot| items.item(slot).value_bytes as usize);
        let new_bytes =
            self.plan.map_or(0, |plan| plan.whole_pages as usize) * items.pool.geometry.page_bytes;
        kept_bytes + new_bytes > items.pool.limit_bytes() / 8 * 7
    }
}

#[inline]
fn entry_wants_page(items: &Items) -> bool {
    items.index.wants_page() || items.eviction.wants_page()
}

/// Gives a spare page to the index or the eviction order, if there is one and they want it.
#[inline]
pub fn give_page_to_entry(items: &mut Items) -> bool {
    let Some(page) = entry_wants_page(items).then(|| items.arena.spare.pop()).flatten() else {
        return false;
    };
    if items.index.wants_page() {
        items.index.add_page(page)
    } else {
        items.eviction.add_page(page)
    }
    true
}

pub fn draw_page(items: &mut Items) -> bool {
    let page = (items.held_pages() < PAGES_MAX).then(|| items.pool.take(items.shard)).flatten();
    page.map(|page| items.arena.spare.push(page)).is_some()
}

/// Two homes for each insert end a resize before the old table is overfull.
#[inline]
pub fn resize_index_after_insert(items: &mut Items) {
    if items.index.is_crowded() {
        let held = items.held_pages();
        items.index.start_growing(items.index.len() * (held + items.pool.unused_share()) / held);
    }
    if items.index.is_resizing() {
        resize_index(items, 2);
    }
}

/// Stops early if the index wants a page, which the next insert or round of upkeep finds.
pub fn resize_index(items: &mut Items, steps: usize) {
    let mut spare = std::mem::take(&mut items.arena.spare);
    for _ in 0..steps {
        if !items.index.is_resizing() || items.index.wants_page() {
            break;
        }
        items.index.upcoming_slots().for_each(|slot| items.arena.prefetch_key(slot));
        let hash_of = |slot| items.hasher.hash(item::key(items.arena.bytes(slot), items.key_at));
        items.index.step(hash_of, |page| spare.push(page));
    }
    items.arena.spare = spare;
}
