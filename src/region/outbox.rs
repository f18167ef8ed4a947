//! The changes that have been collected from the shards, and the messages that they become.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::bus::{Micros, SECOND};
use crate::exchange::{Charge, Log, Replication, SpaceId};
use crate::protocol::Invalidation;
use crate::protocol::region::{Change, HEADER_BYTES, Header, Record, Records, Section};

/// A collection, and when it began.
#[derive(Clone, Copy)]
pub struct Mark {
    pub position: u64,
    pub at: Micros,
}

/// What one collection found in one space.
struct Chunk {
    space: SpaceId,
    tenant: Arc<str>,
    records: Vec<u8>,
    sent_bytes: usize,
    /// As in a [`Log`].
    rules: u32,
    /// The collection before it.
    before: Mark,
    _charge: Charge,
}

pub struct Outbox {
    replication: Arc<Replication>,
    /// Of the latest message.
    header: Header,
    queue: VecDeque<Chunk>,
    collected: Mark,
    /// How far the latest message reaches.
    pub sent: Mark,
    /// When the bus took it.
    pub acknowledged_at: Micros,
    pub changes: u64,
    pub collapses: u64,
}

impl Outbox {
    pub fn new(replication: Arc<Replication>, (origin, node): (u64, u64), now: Micros) -> Self {
        let (header, start) =
            (Header { origin, node, ..Header::default() }, Mark { position: 0, at: now });
        let (queue, changes, collapses) = Default::default();
        Self {
            replication,
            header,
            queue,
            collected: start,
            sent: start,
            acknowledged_at: now,
            changes,
            collapses,
        }
    }

    /// Takes the logs of all shards from one collection, and returns the records that it has queued.
    pub fn add(&mut self, (space, tenant): (SpaceId, Arc<str>), logs: Vec<Log>) -> &[u8] {
        let mut rules = logs.iter().fold(0, |rules, log| rules | log.rules);
        let (mut place, mut before) = (self.queue.len(), self.collected);
        let is_whole =
            logs.iter().all(|it| !it.has_gaps && it.flushes.len() == logs[0].flushes.len());
        let records = if rules == 0 {
            return &[];
        } else if is_whole {
            merge(logs)
        } else {
            place = self.queue.iter().position(|it| it.space == space).unwrap_or(place);
            before = self.queue.get(place).map_or(before, |it| it.before);
            self.queue.iter().filter(|it| it.space == space).for_each(|it| rules |= it.rules);
            self.queue.retain(|it| it.space != space);
            self.collapses += 1;
            self.flushes_of(rules)
        };
        let backlog = &self.replication.backlogs[usize::from(space)];
        let _charge = Charge::new(backlog, size_of::<Chunk>() + records.capacity());
        self.queue
            .insert(place, Chunk { space, tenant, records, sent_bytes: 0, rules, before, _charge });
        &self.queue[place].records
    }

    /// All spaces have been added.
    pub fn end_collection(&mut self, mark: Mark) {
        self.collected = mark;
    }

    fn flushes_of(&self, rules: u32) -> Vec<u8> {
        let (all, mut records) = (self.replication.rules.all().iter().enumerate(), Vec::new());
        for (_, rule) in all.filter(|(place, _)| rules >> place & 1 != 0) {
            let change = Invalidation::of_prefix(rule.prefix.as_bytes())
                .map_or(Change::Reset, Change::Flush);
            Record::keyless(self.replication.clock(), change).push(&mut records);
        }
        records
    }

    /// The previous one must have been acknowledged. With `is_ending`, no collection will follow.
    pub fn next_message(
        &mut self,
        now: Micros,
        bytes_max: usize,
        is_ending: bool,
    ) -> Option<Vec<u8>> {
        // The first only introduces the origin, since readers cannot tell how long it has waited.
        let is_first = self.header.sequence == 0;
        if !is_first && self.sent.position == self.collected.position {
            return None;
        }
        let mut message = vec![0; HEADER_BYTES];
        while !is_first && self.add_section(&mut message, bytes_max, now) {}
        let reach = if is_first {
            self.sent
        } else {
            self.queue.front().map_or(self.collected, |it| it.before)
        };
        let age = |at: Micros| (now - at).max(0) as u64;
        self.header = Header {
            is_last: is_ending && reach.position == self.collected.position,
            sequence: self.header.sequence + 1,
            position: reach.position,
            clock: self.replication.clock(),
            pause_micros: age(self.acknowledged_at),
            since_micros: age(self.sent.at),
            until_micros: age(reach.at),
            ..self.header
        };
        self.sent = reach;
        message[..HEADER_BYTES].copy_from_slice(&self.header.encode());
        Some(message)
    }

    /// Returns whether it has added any.
    fn add_section(&mut self, message: &mut Vec<u8>, bytes_max: usize, now: Micros) -> bool {
        let Some(chunk) = self.queue.front_mut() else { return false };
        let (tenant, unsent) = (chunk.tenant.as_bytes(), &chunk.records[chunk.sent_bytes..]);
        let room = bytes_max.saturating_sub(message.len() + Section::head_bytes(tenant));
        let (mut rest, mut taken_bytes, mut substitute) = (Records(unsent), 0, Vec::new());
        let is_alone = message.len() == HEADER_BYTES;
        while let Some(record) = rest.next() {
            let end = unsent.len() - rest.0.len();
            if end > room && (taken_bytes > 0 || !is_alone) {
                break;
            }
            (taken_bytes, self.changes) = (end, self.changes + 1);
            if end > room && matches!(record.change, Change::Put(_)) {
                Record { change: Change::Delete, ..record }.push(&mut substitute);
                self.replication.values_withheld.fetch_add(1, Relaxed);
                break;
            }
        }
        if taken_bytes == 0 {
            return false;
        }
        let records =
            Records(if substitute.is_empty() { &unsent[..taken_bytes] } else { &substitute });
        Section { tenant, age_secs: ((now - chunk.before.at) / SECOND) as u32, records }
            .push(message);
        chunk.sent_bytes += taken_bytes;
        if chunk.sent_bytes == chunk.records.len() {
            self.queue.pop_front();
        }
        true
    }
}

/// Each flush comes once, after what any shard did before it, with the least of its versions.
fn merge(logs: Vec<Log>) -> Vec<u8> {
    let mut merged = Vec::with_capacity(logs.iter().map(|it| it.records.len()).sum());
    for number in 0..=logs[0].flushes.len() {
        for Log { records, flushes, .. } in &logs {
            let start = number.checked_sub(1).map_or(0, |previous| flushes[previous].end);
            merged.extend_from_slice(
                &records[start..flushes.get(number).map_or(records.len(), |it| it.start)],
            );
        }
        let flushes = logs
            .iter()
            .filter_map(|it| Records(&it.records[it.flushes.get(number)?.clone()]).next());
        flushes.min_by_key(|it| it.version).inspect(|it| it.push(&mut merged));
    }
    merged
}
