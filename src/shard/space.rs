//! A shard's part of one key space: its store, and the batches that wait for it.

use std::collections::VecDeque;

use super::cache::Cache;
use super::execute::Run;
use super::feed::{Feed, Journal};
use super::observer::Observer;
use super::visit::Visit;
use crate::exchange::{Batch, DiskNote, Lane, Parcel, SpaceId};
use crate::protocol::time::Clock;
use crate::store::{Patience, Starved, Store};

/// A write that finds no memory in this time is refused.
const STARVED_MILLIS_MAX: u64 = 2000;
/// Its space waits with it, so it gives stalled readers only the time to be closed.
const LOAN_WAIT_MILLIS_MAX: u64 = 150;
/// What a slice of one write's evictions costs, in entries.
const SLICE_ENTRIES: usize = 1024;
const BACKLOG_BYTES_MIN: usize = 64 << 10;
/// Of `-m`, for the tables of versions. They lie beside it.
const BYTES_PER_VERSIONS_BYTE: usize = 64;
const VERSIONS_BYTES_MAX: usize = 64 << 20;

pub struct Space {
    pub store: Store,
    pub observer: Observer,
    pub queue: VecDeque<Parcel>,
    /// Its tenant's, as last seen.
    pub epoch: u32,
    pub is_stirred: bool,
    /// A wait for loans has been in vain, so none begins before this millisecond.
    impatient_until: u64,
    awaits_loans: bool,
}

/// How the first batch of the queue has fared.
#[derive(PartialEq)]
pub enum Step {
    Done,
    /// It can go on at once.
    Unfinished,
    /// It waits for another shard's pages, or for loans.
    Blocked,
}

impl Space {
    pub fn new(cache: &Cache, lane: Lane, clock: Clock) -> Self {
        let pool = cache.pool(lane.space);
        let tenant_bytes = (lane.space != 0).then(|| pool.limit_bytes());
        let mut store = Store::new(lane.shard(), pool.clone(), clock);
        cache.flash.iter().for_each(|device| store.add_tier(device.clone()));
        let mut observer = Observer::new(&cache.facts, tenant_bytes);
        if let Some(shared) = &cache.replication {
            store.scope_invalidations(shared.rules.clone());
            observer.feed =
                Some(Feed { lines: None, journal: Some(Journal::new(shared, lane.space)) }.into());
        }
        Self {
            store,
            observer,
            queue: VecDeque::new(),
            epoch: 0,
            is_stirred: false,
            impatient_until: 0,
            awaits_loans: false,
        }
    }

    pub fn journal(&mut self) -> Option<&mut Journal> {
        self.observer.feed.as_mut()?.journal.as_mut()
    }

    /// Gives the journal the space's share of what regions may take.
    pub fn size_journal(&mut self, cache: &Cache, id: SpaceId) {
        let (config, share) =
            (&cache.facts.config, |bytes| (bytes as f64 * cache.share_of(id)) as usize);
        if let Some((journal, regions)) = self.journal().zip(config.regions.as_ref()) {
            journal.room_bytes = share(regions.queue_bytes).max(BACKLOG_BYTES_MIN);
            let table_bytes =
                (config.memory_bytes / BYTES_PER_VERSIONS_BYTE).min(VERSIONS_BYTES_MAX);
            journal.versions.table_bytes = share(table_bytes) / config.threads;
        }
    }

    #[inline]
    pub fn is_starved(&self) -> bool {
        self.queue.front().is_some_and(|it| it.content.starved_since.is_some())
    }

    /// The queue must not be empty.
    #[inline]
    pub fn step(&mut self, visit: &mut Visit) -> Step {
        let batch = &mut self.queue.front_mut().expect("a busy space has a batch").content;
        // The sender's clock may be ahead, and its client may have seen an item expire by it.
        self.store.items.set_clock(batch.clock);
        self.store.items.set_clock(visit.clock);
        let patience = match batch.starved_since.map(|since| visit.millis.saturating_sub(since)) {
            _ if visit.is_draining => Patience::None,
            None | Some(..LOAN_WAIT_MILLIS_MAX) if visit.millis >= self.impatient_until => {
                Patience::ForLoans
            }
            None | Some(..STARVED_MILLIS_MAX) => Patience::ForPages,
            Some(_) => Patience::None,
        };
        if std::mem::take(&mut self.awaits_loans) && patience != Patience::ForLoans {
            self.impatient_until = visit.millis + STARVED_MILLIS_MAX;
        }
        let answered = batch.reply_ends.len();
        let entries = batch.requests.entries.len() - answered;
        self.observer.begin(visit.millis);
        let outcome = Run::batch(&mut self.store, &mut self.observer, batch, patience);
        self.observer.end(&self.store);
        match outcome {
            Ok(()) => {
                visit.entries_left = visit.entries_left.saturating_sub(entries.max(1));
                visit.done.extend(self.queue.pop_front());
                Step::Done
            }
            Err(starved) => {
                batch.starved_since.take_if(|_| batch.reply_ends.len() > answered);
                batch.starved_since.get_or_insert(visit.millis);
                self.awaits_loans = starved.awaits_loans;
                let space = batch.space;
                self.wait(starved, space, visit)
            }
        }
    }

    #[cold]
    fn wait(
        &self,
        Starved { donor, awaits_loans }: Starved,
        id: SpaceId,
        visit: &mut Visit,
    ) -> Step {
        if awaits_loans {
            visit.wants_loans = Some(id);
        } else if donor != self.store.items.shard() {
            visit.calls.push(donor);
        } else {
            visit.entries_left = visit.entries_left.saturating_sub(SLICE_ENTRIES);
            return Step::Unfinished;
        }
        Step::Blocked
    }

    /// One round. Returns whether the owner should do another soon.
    #[inline]
    pub fn keep_up(&mut self, is_owner: bool, visit: &mut Visit) -> bool {
        self.store.items.set_clock(visit.clock);
        let upkeep = match is_owner {
            true => self.store.upkeep(self.is_starved()),
            false => self.store.upkeep_as_guest(self.is_starved()),
        };
        visit.calls.extend(upkeep.wake.into_iter().flatten());
        if self.observer.is_watched() {
            self.observer.report_evictions(&mut self.store);
        }
        upkeep.unfinished
    }

    /// The same for the flash tier, by any holder.
    #[inline(never)]
    pub fn keep_up_flash(&mut self, cache: &Cache, id: SpaceId, visit: &mut Visit) -> bool {
        self.store.items.set_clock(visit.clock);
        let lane = Lane::new(id, self.store.items.shard());
        self.store.lower().upkeep(cache.share_of(id), |it| visit.transfers.push((lane, it)))
    }

    #[inline(never)]
    pub fn take_notes(&mut self, batch: &mut Batch) {
        for note in std::mem::take(&mut batch.disk_notes) {
            let lower = self.store.lower();
            match note {
                DiskNote::Finished(transfer, has_failed) => lower.finish(transfer, has_failed),
                DiskNote::Got(fetch, buffer, value) => {
                    lower.raise(fetch.key(), &fetch.distant, &buffer.as_bytes()[value])
                }
                DiskNote::Missed(fetch) => lower.forget(fetch.key(), fetch.distant.as_lost()),
                DiskNote::Search(asker, key, lost) => {
                    batch.whereabouts.push((asker, lower.search(&key, lost)))
                }
            }
        }
    }

    pub fn reset_stats(&mut self) {
        self.store.reset_stats();
        self.observer.reset();
    }
}
