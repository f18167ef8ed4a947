use super::*;
use crate::store::memory::Region;

const PAGE_BYTES: usize = 4096;

struct Harness {
    index: Index,
    region: Region,
    spare: Vec<Page>,
    pages_carved: usize,
    /// By slot number.
    hashes: Vec<u64>,
}

impl Harness {
    fn new() -> Self {
        let region = Region::reserve(64 << 20).unwrap();
        Self {
            index: Index::new(PAGE_BYTES),
            region,
            spare: vec![],
            pages_carved: 0,
            hashes: vec![],
        }
    }

    fn supply(&mut self) {
        while self.index.wants_page() {
            self.pages_carved += usize::from(self.spare.is_empty());
            let page = self.spare.pop().or_else(|| self.region.carve(PAGE_BYTES));
            self.index.add_page(page.unwrap());
        }
    }

    fn step(&mut self) {
        self.supply();
        self.index.step(|slot| self.hashes[slot.0 as usize], |page| self.spare.push(page));
    }

    fn insert(&mut self, hash: u64) -> Slot {
        if self.index.is_crowded() {
            self.index.start_growing(usize::MAX / 100);
        }
        self.step();
        self.step();
        self.supply();
        let slot = Slot(self.hashes.len() as u32);
        self.hashes.push(hash);
        self.index.insert(hash, slot);
        slot
    }

    fn contains(&self, slot: Slot) -> bool {
        self.index.find(self.hashes[slot.0 as usize], |found| found == slot).is_some()
    }
}

#[test]
fn entries_survive_growth_removal_and_shrinking() {
    let mut rng = fastrand::Rng::with_seed(3);
    let mut harness = Harness::new();
    let mut live = Vec::new();
    for insert_percent in [80, 15, 70, 10] {
        for _ in 0..60_000 {
            if live.is_empty() || rng.u32(..100) < insert_percent {
                live.push(harness.insert(rng.u64(..)));
            } else {
                let slot = live.swap_remove(rng.usize(..live.len()));
                harness.index.remove(harness.hashes[slot.0 as usize], slot);
                assert!(!harness.contains(slot));
                harness.index.start_shrinking_if_sparse();
                harness.step();
            }
            assert!(live.is_empty() || harness.contains(live[rng.usize(..live.len())]));
        }
        assert_eq!(harness.index.len(), live.len());
        assert!(live.iter().all(|&slot| harness.contains(slot)));
        assert_eq!(harness.index.pages() + harness.spare.len(), harness.pages_carved);
    }
    assert_eq!(harness.index.pages(), 1);
}

#[test]
fn a_resize_never_holds_both_tables_whole() {
    let mut rng = fastrand::Rng::with_seed(4);
    let mut harness = Harness::new();
    while harness.index.len() < 100_000 || harness.index.is_resizing() {
        harness.insert(rng.u64(..));
    }
    assert!(harness.pages_carved <= harness.index.pages() + 3);
}

#[test]
fn a_pile_at_the_last_home_overflows_into_new_pages() {
    let mut harness = Harness::new();
    let slots: Vec<_> = (0..3000).map(|i| harness.insert(u64::MAX - i)).collect();
    assert!(slots.iter().all(|&slot| harness.contains(slot)));
}
