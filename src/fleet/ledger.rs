//! How far this node has followed each log of one tenant.
//!
//! A log goes with its node, and someone may still have missed it. So whoever knows of a log that
//! is gone makes sure that a live one *covers* it, by naming it and its last flush. When that one
//! goes too, its covers are written again. Covers that are old enough are not: they count as
//! flushes of the log that holds them, which keeps the table bounded and loses no flush.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

use super::chunk::{Chunk, Entry, Origin};
use crate::protocol::Invalidation;

/// Of the logs that are gone, so many are named again when their cover goes.
pub const NAMED_MAX: usize = if cfg!(test) { 8 } else { 256 };
/// And so many are remembered. Far more, since nodes do not agree on which are the oldest, and a
/// cover of a forgotten log costs a flush.
pub const REMEMBERED_MAX: usize = 16 * NAMED_MAX;
/// A cover can overtake the entries that it names.
const ENTRY_WAIT: Duration = Duration::from_secs(2);

#[derive(Debug, Default, Clone, PartialEq)]
pub struct Row {
    pub applied: u64,
    /// The last entry that a node must not miss.
    pub needed: u64,
    /// The ledger's count when the log last grew, or its node was heard.
    pub seen_at: u64,
    pub cover: Option<Cover>,
    /// Since when `applied` is short of `needed`.
    pub behind_since: Option<Instant>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Cover {
    pub by: Origin,
    /// Its number in that log.
    pub number: u64,
    pub upto: u64,
}

/// What the tenant's cache must do.
#[derive(Debug, Default, PartialEq)]
pub struct Effects {
    pub flushes: Vec<Invalidation>,
    pub must_empty: bool,
}

#[derive(Default)]
pub struct Ledger {
    rows: BTreeMap<Origin, Row>,
    count: u64,
}

impl Ledger {
    pub fn rows(&self) -> &BTreeMap<Origin, Row> {
        &self.rows
    }

    pub fn restore(&mut self, origin: Origin, row: Row) {
        self.count = self.count.max(row.seen_at);
        self.rows.insert(origin, row);
    }

    fn touch(&mut self, origin: Origin) -> &mut Row {
        self.count += 1;
        let row = self.rows.entry(origin).or_default();
        row.seen_at = self.count;
        row
    }

    /// The chunks of one ring must come oldest first. Any may come again.
    pub fn read(&mut self, chunk: &Chunk, effects: &mut Effects) {
        let row = self.touch(chunk.origin);
        if row.applied + 1 < chunk.first {
            effects.must_empty = true;
            row.applied = chunk.first - 1;
            row.needed = row.needed.max(row.applied);
        }
        let applied = row.applied;
        for (number, &entry) in (chunk.first..).zip(&chunk.entries).filter(|it| it.0 > applied) {
            self.note(chunk.origin, number, entry);
            match entry {
                Entry::Flush(flush) => effects.flushes.push(flush),
                Entry::Covers { .. } => {}
                Entry::Unknown => effects.must_empty = true,
            }
        }
    }

    /// Counts the next entry of a log as applied.
    pub fn note(&mut self, by: Origin, number: u64, entry: Entry) {
        let row = self.touch(by);
        row.applied = number;
        let Entry::Covers { origin, upto } = entry else {
            row.needed = row.needed.max(number);
            return;
        };
        let covered = self.touch(origin);
        covered.needed = covered.needed.max(upto);
        if covered.cover.is_none_or(|cover| cover.upto <= upto) {
            covered.cover = Some(Cover { by, number, upto });
        }
    }

    /// Gives up on the entries that were named and have not come, or without `now` on all of them.
    pub fn give_up(&mut self, now: Option<Instant>, effects: &mut Effects) {
        let mut is_overdue = false;
        for row in self.rows.values_mut() {
            if row.applied >= row.needed {
                row.behind_since = None;
            } else {
                is_overdue |=
                    now.is_none_or(|now| now >= *row.behind_since.get_or_insert(now) + ENTRY_WAIT);
            }
        }
        if is_overdue {
            effects.must_empty = true;
            for row in self.rows.values_mut() {
                (row.applied, row.behind_since) = (row.applied.max(row.needed), None);
            }
        }
    }

    /// The covers that this node must append, oldest first. `is_present` says which nodes can
    /// still hand out their own logs.
    pub fn review(&mut self, is_present: impl Fn(Origin) -> bool) -> Vec<Entry> {
        let mut gone = Vec::new();
        for (&origin, row) in &mut self.rows {
            if is_present(origin) {
                row.seen_at = self.count
            } else {
                gone.push((origin, row.seen_at))
            }
        }
        gone.sort_unstable_by_key(|&(_, seen_at)| Reverse(seen_at));
        for (origin, _) in gone.iter().skip(NAMED_MAX) {
            if let Some(cover) = self.rows[origin].whole_cover()
                && let Some(holder) = self.rows.get_mut(&cover.by)
            {
                holder.needed = holder.needed.max(cover.number);
            }
        }
        let mut covers = Vec::new();
        for (rank, &(origin, _)) in gone.iter().enumerate().rev() {
            let row = &self.rows[&origin];
            let is_folded = |cover: Cover| {
                self.rows.get(&cover.by).is_none_or(|holder| holder.needed >= cover.number)
            };
            let lasts =
                |cover: Cover| is_present(cover.by) || rank >= NAMED_MAX && is_folded(cover);
            if row.needed > 0 && !row.whole_cover().is_some_and(lasts) {
                covers.push(Entry::Covers { origin, upto: row.needed });
            } else if rank >= REMEMBERED_MAX && row.applied >= row.needed && covers.is_empty() {
                // Not while a cover is due: it might have stood in this very log.
                self.rows.remove(&origin);
            }
        }
        covers
    }
}

impl Row {
    fn whole_cover(&self) -> Option<Cover> {
        self.cover.filter(|cover| cover.upto >= self.needed)
    }
}
