//! Prefetch. Items that were written together lie together, so when reads move forward through a
//! segment, one read brings up what follows. It rests while little of that gets asked for.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::buffer::Buffer;
use super::layout::Place;
use super::location::Location;
use super::log::Log;
use super::record::BLOCK_ALIGN;
use super::transfer::{Data, Purpose, Transfer};
use crate::stats::flash::FlashCount;

const STRETCH_BYTES: u32 = 128 << 10;
const STRETCHES_MAX: usize = 8;
/// A stretch is given up after this long.
const LIFE_SECS: u32 = 2;
/// A read follows another if it starts at most this far behind that one's end.
const GAP_BYTES_MAX: u32 = 16 << 10;
/// So many clients can each be followed at once.
const TRAILS: usize = 16;
const STEPS_MIN: u8 = 2;
/// A read costs a disk about as much as moving this much more. A stretch has paid if the reads
/// that it saved would have cost half as much as it did.
const READ_COST_BYTES: u32 = 4 << 10;
/// Longer records gain too little from being read together.
const RECORD_BYTES_MAX: u32 = STRETCH_BYTES / 4;
/// One that has paid adds a point, and any other takes one. With none left, it only probes.
const POINTS_MAX: u8 = 8;
const CHANCES_PER_PROBE: u32 = 256;

pub struct ReadAhead {
    /// Where recent reads ended, and how many had each followed the one before.
    trails: [(Place, u8); TRAILS],
    next_trail: usize,
    /// The oldest first.
    stretches: VecDeque<Stretch>,
    points: u8,
    chances: u32,
}

struct Stretch {
    segment: u32,
    range: Range<u32>,
    /// Once it has been read.
    buffer: Option<Arc<Buffer>>,
    saved_bytes: u32,
    started_at: u32,
}

impl Default for ReadAhead {
    fn default() -> Self {
        let (trails, next_trail, stretches, chances) = Default::default();
        Self { trails, next_trail, stretches, points: POINTS_MAX / 2, chances }
    }
}

impl ReadAhead {
    pub fn is_empty(&self) -> bool {
        self.stretches.is_empty()
    }

    /// A client is about to read this record, which may then be in memory.
    pub fn note_read(&mut self, location: &mut Location, log: &mut Log, now: u32) {
        let Location { place: Place { segment, offset }, bytes, .. } = *location;
        let end = offset + bytes;
        let covers = |it: &&mut Stretch| {
            it.segment == segment && it.range.start <= offset && end <= it.range.end
        };
        if let Some(Stretch { buffer: Some(buffer), range, saved_bytes, .. }) =
            self.stretches.iter_mut().find(covers)
        {
            location.copy = Some((Arc::downgrade(buffer), (offset - range.start) as usize));
            *saved_bytes = saved_bytes.saturating_add(bytes + READ_COST_BYTES);
            log.counts.add(FlashCount::PrefetchHits, 1);
        }
        if self.steps_to(location.place, end) >= STEPS_MIN && bytes <= RECORD_BYTES_MAX {
            self.read_beyond(Place { segment, offset: end }, bytes, log, now);
        }
    }

    fn steps_to(&mut self, start: Place, end: u32) -> u8 {
        let leads_here = |(last, _): &(Place, u8)| {
            last.segment == start.segment && start.offset.wrapping_sub(last.offset) <= GAP_BYTES_MAX
        };
        let (trail, steps) = match self.trails.iter().position(leads_here) {
            Some(trail) => (trail, self.trails[trail].1.saturating_add(1)),
            None => {
                self.next_trail = (self.next_trail + 1) % TRAILS;
                (self.next_trail, 0)
            }
        };
        self.trails[trail] = (Place { offset: end, ..start }, steps);
        steps
    }

    /// Keeps half a stretch or more ahead of `from`.
    fn read_beyond(&mut self, from: Place, record_bytes: u32, log: &mut Log, now: u32) {
        let near = from.offset..=from.offset + 2 * STRETCH_BYTES;
        let ends =
            self.stretches.iter().filter(|it| it.segment == from.segment).map(|it| it.range.end);
        let covered = ends.filter(|end| near.contains(end)).max().unwrap_or(from.offset);
        let stored = log.get(from.segment).map_or(0, |held| log.stored_bytes(held));
        if covered > from.offset + STRETCH_BYTES / 2 || covered >= stored {
            return;
        }
        self.chances += 1;
        if self.points == 0 && !self.chances.is_multiple_of(CHANCES_PER_PROBE)
            || !log.device.has_buffers(STRETCH_BYTES as usize, 2)
        {
            return;
        }
        // Stretches overlap, for the record in which the last one ends.
        let start = covered.saturating_sub(record_bytes).max(from.offset);
        let start = start - start % BLOCK_ALIGN as u32;
        let range = start..stored.min(start + STRETCH_BYTES);
        let data = Data::Read(log.device.buffer(range.len()));
        let place = Place { offset: start, ..from };
        log.transfers.push(Transfer::new(&log.device, place, data, Purpose::ReadAhead));
        log.counts.add(FlashCount::Prefetches, 1);
        if self.stretches.len() == STRETCHES_MAX {
            self.retire_oldest();
        }
        self.stretches.push_back(Stretch {
            segment: from.segment,
            range,
            buffer: None,
            saved_bytes: 0,
            started_at: now,
        });
    }

    /// A read has ended. A failure leaves each record to be read by itself.
    pub fn note_arrival(&mut self, Place { segment, offset }: Place, buffer: Option<Buffer>) {
        let Some(buffer) = buffer else { return };
        let range = offset..offset + buffer.as_bytes().len() as u32;
        let is_awaited = |it: &&mut Stretch| it.segment == segment && it.range == range;
        if let Some(stretch) = self.stretches.iter_mut().find(is_awaited) {
            stretch.buffer = Some(buffer.into());
        }
    }

    pub fn expire(&mut self, now: u32) {
        while self.stretches.front().is_some_and(|it| it.started_at + LIFE_SECS < now) {
            self.retire_oldest();
        }
    }

    fn retire_oldest(&mut self) {
        self.points = match self.stretches.pop_front() {
            Some(it) if it.saved_bytes as usize >= it.range.len() / 2 => {
                (self.points + 1).min(POINTS_MAX)
            }
            _ => self.points.saturating_sub(1),
        };
    }
}
