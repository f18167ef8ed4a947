//! What a node publishes of one tenant's log: the latest chunks, in slots that are overwritten.
//!
//! Only the last chunk ever changes, and chitchat delivers changes in order. So a reader that sees
//! a chunk has seen all before it, or they are gone.

use std::collections::VecDeque;

use super::chunk::{Chunk, Entry, Origin};

pub const SLOTS: usize = 256;
pub const CHUNK_ENTRIES: usize = 32;
/// A saved ring keeps the chunks of this many runs.
const RUNS_MAX: usize = 3;

#[derive(Default)]
pub struct Ring {
    chunks: VecDeque<Chunk>,
    /// That of the first chunk.
    first_slot: usize,
    /// The last this many have changed.
    unpublished: usize,
}

impl Ring {
    pub fn push(&mut self, chunk: Chunk) {
        if self.chunks.len() == SLOTS {
            self.chunks.pop_front();
            self.first_slot = (self.first_slot + 1) % SLOTS;
        }
        self.chunks.push_back(chunk);
        self.unpublished = (self.unpublished + 1).min(SLOTS);
    }

    /// Returns the entry's number.
    pub fn append(&mut self, origin: Origin, entry: Entry) -> u64 {
        let last = self.chunks.back_mut().filter(|last| last.origin == origin);
        let number = last.as_ref().map_or(1, |last| last.first + last.entries.len() as u64);
        match last.filter(|last| last.entries.len() < CHUNK_ENTRIES) {
            Some(last) => {
                last.entries.push(entry);
                self.unpublished = self.unpublished.max(1);
            }
            None => self.push(Chunk { origin, first: number, entries: vec![entry] }),
        }
        number
    }

    /// Each with its slot, oldest first.
    pub fn take_changes(&mut self) -> impl Iterator<Item = (usize, &Chunk)> {
        let unchanged = self.chunks.len() - std::mem::take(&mut self.unpublished);
        (self.first_slot..).map(|slot| slot % SLOTS).zip(&self.chunks).skip(unchanged)
    }

    pub fn to_save(&self) -> impl Iterator<Item = &Chunk> {
        let mut runs: Vec<_> = self.chunks.iter().map(|chunk| chunk.origin).collect();
        runs.dedup();
        runs.drain(..runs.len().saturating_sub(RUNS_MAX));
        self.chunks.iter().filter(move |chunk| runs.contains(&chunk.origin))
    }
}
