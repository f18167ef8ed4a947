//! `stats slabs`, `stats items` and `stats sizes`. [`crate::stats::Bands`] has what a class is.

use super::{Page, Snapshot};
use crate::stats::Counter;
use crate::stats::tally::Band;

/// memcached's page, in which its tools measure a class.
const PAGE_BYTES: u64 = 1 << 20;

const SLAB_COUNTERS: &[Counter] = &[
    Counter::GetHits,
    Counter::CmdSet,
    Counter::DeleteHits,
    Counter::IncrHits,
    Counter::DecrHits,
    Counter::CasHits,
    Counter::CasBadval,
    Counter::TouchHits,
];

const ITEM_COUNTERS: &[(&str, Counter)] = &[
    ("evicted", Counter::Evictions),
    ("evicted_nonzero", Counter::EvictedNonzero),
    ("outofmemory", Counter::StoreNoMemory),
    ("reclaimed", Counter::Reclaimed),
    ("expired_unfetched", Counter::ExpiredUnfetched),
    ("evicted_unfetched", Counter::EvictedUnfetched),
    ("direct_reclaims", Counter::Evictions),
    ("crawler_reclaimed", Counter::CrawlerReclaimed),
];

pub fn slabs(page: &mut Page, server: &Snapshot) {
    let tally = server.tally();
    let is_active =
        |band: &Band| band.items > 0 || band.counters.named().any(|(_, count)| count > 0);
    let mut active = 0;
    for (id, band) in tally.bands.iter().enumerate().skip(1).filter(|(_, band)| is_active(band)) {
        let mut stat = |name: &str, value: u64| page.stat(format_args!("{id}:{name}"), value);
        let chunk_bytes = tally.limits.limit_bytes(id);
        let pages = band.bytes.div_ceil(PAGE_BYTES);
        let chunks = band.items.max(pages * (PAGE_BYTES / chunk_bytes));
        stat("chunk_size", chunk_bytes);
        stat("chunks_per_page", PAGE_BYTES / chunk_bytes);
        stat("total_pages", pages);
        stat("total_chunks", chunks);
        stat("used_chunks", band.items);
        stat("free_chunks", chunks - band.items);
        stat("free_chunks_end", 0);
        SLAB_COUNTERS.iter().for_each(|&counter| stat(counter.name(), band.counters.get(counter)));
        active += 1;
    }
    page.stat("active_slabs", active);
    page.stat("total_malloced", server.sum(|shard| shard.slab_bytes));
}

pub fn items(page: &mut Page, server: &Snapshot) {
    for (id, band) in server.tally().bands.iter().enumerate().filter(|(_, band)| band.items > 0) {
        let mut stat = |name: &str, value: u64| page.stat(format_args!("items:{id}:{name}"), value);
        stat("number", band.items);
        stat("age", band.age_secs.into());
        stat("mem_requested", band.bytes);
        stat("evicted_time", band.evicted_idle_secs.into());
        stat("tailrepairs", 0);
        ITEM_COUNTERS.iter().for_each(|&(name, counter)| stat(name, band.counters.get(counter)));
    }
}

pub fn sizes(page: &mut Page, server: &Snapshot) {
    match server.tally().sizes {
        Some(sizes) => sizes.into_iter().for_each(|(size, items)| page.stat(size, items)),
        None => page.stat("sizes_status", "disabled"),
    }
}
