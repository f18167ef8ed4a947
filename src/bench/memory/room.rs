//! Chooses `-m` and a value size at which memcached holds a given number of items.

use std::iter::successors;

const PAGE_BYTES: u32 = 1 << 20;
const FIRST_CHUNK_BYTES: u32 = 96;
/// memcached's header with a CAS, a NUL after the key and CRLF after the value.
const ITEM_OVERHEAD_BYTES: u32 = 59;
const LEAST_CHUNK_BYTES: u32 = 1024;

#[derive(Debug, PartialEq, Eq)]
pub struct Room {
    pub memory_mib: u32,
    pub value_bytes: u32,
}

impl Room {
    /// Takes the smallest slab class in which `items` fill `least_mib` pages. An item lies in the
    /// middle of its class, so that memcached loses to rounding what it loses on average.
    pub fn for_items(items: u64, key_bytes: u32, least_mib: u32) -> Option<Self> {
        let next = |chunk: &u32| Some((chunk + chunk / 4).next_multiple_of(8));
        let chunks = || successors(Some(FIRST_CHUNK_BYTES), next);
        let per_page = |chunk| u64::from(PAGE_BYTES / chunk);
        let (below, chunk) = chunks()
            .zip(chunks().skip(1))
            .take_while(|&(_, chunk)| chunk <= PAGE_BYTES / 2)
            .filter(|&(_, chunk)| chunk >= LEAST_CHUNK_BYTES)
            .find(|&(_, chunk)| per_page(chunk) * u64::from(least_mib) <= items)?;
        Some(Self {
            memory_mib: (items as f64 / per_page(chunk) as f64).round() as u32,
            value_bytes: below.midpoint(chunk) - ITEM_OVERHEAD_BYTES - key_bytes,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_items_take_more_memory_and_few_take_larger_values() {
        // memcached has chunks of 944 and 1,184 bytes, and 885 of the latter in a page.
        assert_eq!(
            Room::for_items(88_500, 5, 8),
            Some(Room { memory_mib: 100, value_bytes: 1000 })
        );
        let few = Room::for_items(200, 5, 8).unwrap();
        assert!((8..=10).contains(&few.memory_mib) && few.value_bytes > 30_000, "{few:?}");
        assert_eq!(Room::for_items(10, 5, 8), None);
    }
}
