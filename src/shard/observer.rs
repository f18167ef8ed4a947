//! What a shard notes about requests: always their top keys, and for `watch`,
//! `stats detail` and the change feed only while someone asks.

use std::collections::HashMap;
use std::sync::Arc;

use super::feed::Feed;
use super::watch::{Audience, Watcher};
use crate::protocol::listing::Escaped;
use crate::protocol::op::{Op, Outcome, PutMode, Status};
use crate::protocol::{Request, Style, item_size, watch};
use crate::stats::{Counter, PrefixCounts, ServerFacts, TopKeys};
use crate::store::{Key, Store};

/// Prefixes beyond this many, over all shards, are not counted.
const PREFIXES_MAX: usize = 16_384;
/// A tenant's prefixes take at most 1% of its memory.
const TENANT_BYTES_PER_PREFIX: usize = 40 << 10;

pub struct Observer {
    pub top_keys: TopKeys,
    pub counts_prefixes: bool,
    pub prefixes: HashMap<Box<[u8]>, PrefixCounts>,
    pub feed: Option<Box<Feed>>,
    /// Replicated keys must miss, since some region has not been heard.
    pub is_lagging: bool,
    prefixes_max: usize,
    delimiter: u8,
    audience: Audience,
}

/// A shard's counts of flushed and expired finds, which tell the kinds of miss apart.
pub fn dead_finds(store: &Store) -> [u64; 2] {
    [Counter::GetFlushed, Counter::GetExpired]
        .map(|counter| store.items.tally.unbanded().get(counter))
}

impl Observer {
    pub fn new(facts: &ServerFacts, tenant_bytes: Option<usize>) -> Self {
        let threads = facts.config.threads;
        let own_max =
            tenant_bytes.map_or(usize::MAX, |bytes| bytes / threads / TENANT_BYTES_PER_PREFIX);
        let prefixes_max = (PREFIXES_MAX / threads).max(256).min(own_max);
        Self {
            top_keys: TopKeys::default(),
            counts_prefixes: facts.config.detail_delimiter.is_some(),
            prefixes: HashMap::new(),
            feed: None,
            is_lagging: false,
            prefixes_max,
            delimiter: facts.prefix_delimiter(),
            audience: Audience::default(),
        }
    }

    #[inline]
    pub fn is_active(&self) -> bool {
        self.counts_prefixes | self.is_lagging || self.is_watched()
    }

    /// Whether a read of the key must miss.
    #[inline]
    pub fn hides(&self, key: &[u8]) -> bool {
        let journal = || self.feed.as_ref()?.journal.as_ref();
        self.is_lagging && journal().is_some_and(|it| it.shared.rules.find(key).is_some())
    }

    /// Before a batch.
    #[inline]
    pub fn begin(&mut self, millis: u64) {
        if let Some(Feed { journal: Some(journal), lines }) = self.feed.as_deref_mut() {
            let was_lagging = std::mem::replace(&mut self.is_lagging, journal.begin(millis));
            // Near copies must not stand in for what misses here.
            lines
                .iter_mut()
                .filter(|_| self.is_lagging && !was_lagging)
                .for_each(|it| it.note_flush_all());
        }
    }

    #[inline]
    pub fn end(&mut self, store: &Store) {
        self.feed.take_if(|feed| !feed.end(store));
    }

    #[inline]
    pub fn is_watched(&self) -> bool {
        self.audience.is_present()
    }

    pub fn reset(&mut self) {
        self.prefixes.clear();
        self.top_keys = TopKeys::default();
    }

    pub fn add_watcher(&mut self, watcher: Arc<Watcher>, store: &mut Store) {
        self.audience.add(watcher);
        self.report_evictions(store);
    }

    /// Also forgets the watchers that have left.
    pub fn report_evictions(&mut self, store: &mut Store) {
        let clock = store.items.clock();
        for (key, item) in store.reclaimer.evicted.take().into_iter().flatten() {
            let Outcome { idle_secs, size_class, value_bytes, .. } = item;
            let (key, ttl) = (Escaped(&key), clock.ttl(item.deadline));
            let fetch = if item.fetched { "yes" } else { "no" };
            let event = format_args!(
                "eviction key={key} fetch={fetch} ttl={ttl} la={idle_secs} clsid={size_class} size={value_bytes}"
            );
            self.audience.emit(watch::EVICTIONS, clock, event);
        }
        self.audience.forget_closed();
        store.reclaimer.evicted = self.audience.wants(watch::EVICTIONS).then(Vec::new);
    }

    /// memcached reports a write's look-up as a fetch.
    pub fn saw_lookup(&self, key: Key, fd: i32, store: &mut Store) {
        let old = store.items.peek(key);
        let (status, Outcome { size_class, value_bytes, .. }) =
            (old.map_or("not_found", |_| "found"), old.unwrap_or_default());
        let key = Escaped(key.bytes);
        let event = format_args!(
            "item_get key={key} status={status} clsid={size_class} cfd={fd} size={value_bytes}"
        );
        self.audience.emit(watch::FETCHERS, store.items.clock(), event);
    }

    /// `dead_before` is [`dead_finds`] before the request ran.
    pub fn saw(
        &mut self,
        (request, written_bytes): (&Request, usize),
        outcome: &Outcome,
        fd: i32,
        dead_before: [u64; 2],
        store: &Store,
    ) {
        if self.counts_prefixes {
            self.count_prefix(request, outcome);
        }
        let (key, clock, size) = (Escaped(request.key), store.items.clock(), outcome.value_bytes);
        let band =
            store.items.tally.limits.of(item_size(request.key.len(), size as usize, outcome.flags));
        let clsid = if outcome.succeeded() { band } else { 0 };
        match request.op {
            Op::Get(_) | Op::Count(_) => {
                let status = match dead_finds(store) {
                    [flushed, _] if flushed > dead_before[0] => "flushed",
                    [_, expired] if expired > dead_before[1] => "expired",
                    _ if matches!(outcome.status, Status::NotFound | Status::Created) => {
                        "not_found"
                    }
                    _ => "found",
                };
                let event = format_args!(
                    "item_get key={key} status={status} clsid={clsid} cfd={fd} size={size}"
                );
                self.audience.emit(watch::FETCHERS, clock, event);
            }
            Op::Put(_) | Op::Oversized { .. } => {
                let put = if let Op::Put(put) = request.op { put } else { Default::default() };
                let status = match outcome.status {
                    Status::Done | Status::Created => "stored",
                    Status::NotFound if put.mode == PutMode::Swap => "not_found",
                    Status::CasMismatch => "exists",
                    Status::TooLarge => "too_large",
                    Status::OutOfMemory => "no_memory",
                    _ => "not_stored",
                };
                let cmd = match put.mode {
                    PutMode::Set => "set",
                    PutMode::Add => "add",
                    PutMode::Replace => "replace",
                    PutMode::Append => "append",
                    PutMode::Prepend => "prepend",
                    PutMode::Swap => "cas",
                };
                let (ttl, size) = (clock.ttl(clock.deadline(put.expiry)).max(0), written_bytes);
                let event = format_args!(
                    "item_store key={key} status={status} cmd={cmd} ttl={ttl} clsid={clsid} cfd={fd} size={size}"
                );
                self.audience.emit(watch::MUTATIONS, clock, event);
            }
            Op::Delete(delete) if outcome.succeeded() && !delete.invalidate => {
                let cmd = if matches!(request.style, Style::Meta { .. }) { "md" } else { "delete" };
                let event = format_args!("deleted key={key} cmd={cmd} clsid={clsid} size={size}");
                self.audience.emit(watch::DELETIONS, clock, event);
            }
            Op::Delete(_) | Op::Inspect => {}
        }
    }

    fn count_prefix(&mut self, request: &Request, outcome: &Outcome) {
        let Some(end) = memchr::memchr(self.delimiter, request.key) else { return };
        let prefix = &request.key[..end];
        let is_counted = !matches!(request.op, Op::Count(_) | Op::Inspect);
        if is_counted
            && self.prefixes.len() < self.prefixes_max
            && !self.prefixes.contains_key(prefix)
        {
            self.prefixes.insert(prefix.into(), PrefixCounts::default());
        }
        let Some(counts) = self.prefixes.get_mut(prefix) else { return };
        match request.op {
            Op::Get(_) => {
                counts.gets += 1;
                counts.hits += u64::from(outcome.status == Status::Done);
            }
            Op::Put(_) | Op::Oversized { .. } => counts.sets += 1,
            Op::Delete(_) => counts.deletes += 1,
            Op::Count(_) | Op::Inspect => {}
        }
    }
}
