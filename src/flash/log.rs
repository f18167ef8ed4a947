//! One store's segments: where its next records go, and how much of each is still live.

use std::sync::Arc;

use foldhash::HashMap;

use super::buffer::{Appender, Buffer};
use super::device::{Device, Segment};
use super::layout::{Place, Speed};
use super::location::Location;
use super::record::{BLOCK_ALIGN, record_bytes};
use super::saved::SavedSegment;
use super::transfer::{Data, Purpose, Transfer};
use super::wear::{Promise, Wear};
use crate::stats::flash::{FlashCount, FlashCounts, SegmentReport};

/// After a failed write, nothing is appended for this long.
const PAUSE_SECS: u32 = 2;
/// A log may have this many segments of each speed, however small its share.
const SEGMENTS_MIN: f64 = 4.0;

/// Each has a segment of its own open, since its records will die at about the same time.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Stream {
    Main,
    ShortLived,
    Slow,
}

const STREAMS: [Stream; 3] = [Stream::Main, Stream::ShortLived, Stream::Slow];

/// Why a record was not appended.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Refusal {
    Full,
    /// The disk has not yet taken what came before.
    Busy,
    Budget,
    Failing,
}

pub(super) struct Held {
    pub segment: Arc<Segment>,
    /// With the padding, and with what is still in buffers.
    pub written_bytes: u32,
    pub live_bytes: u32,
    pub live_records: u32,
    stream: Stream,
    is_open: bool,
    is_inherited: bool,
}

#[derive(Default)]
struct Head {
    segment: Option<u32>,
    block: Option<OpenBlock>,
}

struct OpenBlock {
    appender: Appender,
    start: Place,
    begun_at: u32,
    _counted: Arc<()>,
}

pub struct Log {
    pub device: Arc<Device>,
    held: HashMap<u32, Held>,
    heads: [Head; STREAMS.len()],
    /// The blocks that are not on disk yet, the open ones too.
    staged: Vec<(Place, Arc<Buffer>)>,
    /// Of all segments and of the write budget.
    share: f64,
    wear: Wear,
    now: u32,
    paused_until: u32,
    /// What has left memory in this second, and in a recent one.
    moved_bytes: [usize; 2],
    /// Rises when a cleaner might find new work.
    pub(super) changes: u64,
    pub transfers: Vec<Transfer>,
    pub counts: FlashCounts,
}

impl Stream {
    fn speed(self) -> Speed {
        if self == Self::Slow { Speed::Slow } else { Speed::Fast }
    }
}

impl Refusal {
    pub fn count(self) -> FlashCount {
        match self {
            Self::Full => FlashCount::DroppedFull,
            Self::Busy => FlashCount::DroppedBusy,
            Self::Budget => FlashCount::DroppedBudget,
            Self::Failing => FlashCount::DroppedErrors,
        }
    }
}

/// Appending.
impl Log {
    pub fn new(device: Arc<Device>) -> Self {
        let (held, heads, staged, wear, now, paused_until, changes, transfers, counts) =
            Default::default();
        let share = 1.0 / device.shards as f64;
        Self {
            device,
            held,
            heads,
            staged,
            share,
            wear,
            now,
            paused_until,
            moved_bytes: [0; 2],
            changes,
            transfers,
            counts,
        }
    }

    /// `space_share` is the part of the tier that this log's space may use, over all shards.
    pub fn follow(&mut self, space_share: f64, now: u32) {
        let share = space_share / self.device.shards as f64;
        self.changes += u64::from((share, now) != (self.share, self.now));
        if let secs @ 1.. = now.saturating_sub(self.now) {
            let [latest, recent] = self.moved_bytes;
            self.moved_bytes = [0, latest.max(recent / 2).checked_shr(secs - 1).unwrap_or(0)];
        }
        (self.share, self.now) = (share, now);
        self.wear.follow(self.device.write_budget_bytes.map(|it| it as f64 * share), now);
        for stream in STREAMS {
            if self.heads[stream as usize].block.as_ref().is_some_and(|it| it.begun_at + 1 < now) {
                self.close_block(stream);
            }
        }
    }

    pub(super) fn block_bytes(&self) -> usize {
        self.device.block_bytes(self.share)
    }

    pub fn moved_bytes_per_sec(&self) -> usize {
        self.moved_bytes[1]
    }

    /// A write has failed lately.
    pub fn is_paused(&self) -> bool {
        self.now < self.paused_until
    }

    /// Whether an open block will have to be written in a second or two.
    pub fn has_open_block(&self) -> bool {
        self.heads.iter().any(|head| head.block.is_some())
    }

    /// Whether a record that promises nothing would be taken now.
    pub fn is_at_ease(&self) -> bool {
        !self.is_paused() && self.wear.admits(Promise::Unread) && self.device.has_buffers(0, 1)
    }

    /// `fill` writes the value. The record is not live before it is [retained](Self::retain).
    /// A rescue may take the last buffers, which its cleaner has made sure of.
    pub fn append(
        &mut self,
        (stream, promise, is_rescue): (Stream, Promise, bool),
        (key, value_bytes): (&[u8], usize),
        fill: impl FnOnce(&mut [u8]),
    ) -> Result<Place, Refusal> {
        let bytes = record_bytes(key.len(), value_bytes);
        if self.device.segments(stream.speed()) == 0 {
            return Err(Refusal::Full);
        } else if self.is_paused() {
            return Err(Refusal::Failing);
        } else if !self.wear.admits(promise) {
            return Err(Refusal::Budget);
        } else if self.heads[stream as usize]
            .block
            .as_ref()
            .is_none_or(|it| it.appender.room() < bytes)
        {
            self.close_block(stream);
            self.open_block(stream, bytes, is_rescue)?;
        }
        let OpenBlock { appender, start, .. } =
            self.heads[stream as usize].block.as_mut().expect("it is open");
        let held = self.held.get_mut(&start.segment).expect("an open segment is held");
        let place = Place { offset: held.written_bytes, ..*start };
        let at = (held.segment.version, place.offset);
        appender.append(bytes, |record| self.device.seal.write(at, record, key, fill));
        held.written_bytes += bytes as u32;
        self.wear.spend(bytes);
        self.counts.add(FlashCount::ObjectsWritten, 1);
        self.counts.add(FlashCount::BytesWritten, bytes);
        let moved_bytes = if is_rescue { 0 } else { bytes };
        self.moved_bytes[0] += moved_bytes;
        self.counts.add(FlashCount::BytesMovedDown, moved_bytes);
        // It has had a block to itself, which would otherwise wait for the next record.
        if bytes >= self.block_bytes() {
            self.close_block(stream);
        }
        Ok(place)
    }

    fn open_block(
        &mut self,
        stream: Stream,
        record_bytes: usize,
        is_rescue: bool,
    ) -> Result<(), Refusal> {
        let bytes = self.block_bytes().max(record_bytes.next_multiple_of(BLOCK_ALIGN));
        if !is_rescue && !self.device.has_buffers(bytes, 3) {
            return Err(Refusal::Busy);
        }
        let segment_bytes = self.device.layout.segment_bytes as usize;
        let room = |log: &Self, number| segment_bytes - log.held[&number].written_bytes as usize;
        let segment = match self.heads[stream as usize].segment {
            Some(number) if room(self, number) >= record_bytes => number,
            _ => self.open_segment(stream, is_rescue)?,
        };
        let place = Place { segment, offset: self.held[&segment].written_bytes };
        let appender = Appender::new(self.device.buffer(bytes.min(room(self, segment))));
        self.staged.push((place, appender.buffer().clone()));
        let (begun_at, _counted) = (self.now, self.device.open_blocks.clone());
        self.heads[stream as usize].block =
            Some(OpenBlock { appender, start: place, begun_at, _counted });
        Ok(())
    }

    /// The last segment of the share is left for rescues.
    fn open_segment(&mut self, stream: Stream, is_rescue: bool) -> Result<u32, Refusal> {
        if let Some(number) = self.heads[stream as usize].segment.take() {
            self.held.get_mut(&number).expect("an open segment is held").is_open = false;
            self.changes += 1;
            self.free_if_empty(number);
        }
        let (speed, wanted) = (stream.speed(), if is_rescue { 1.0 } else { 2.0 });
        let has_room = self.segments_used(speed) + wanted <= self.segments_max(speed);
        let segment =
            has_room.then(|| self.device.allocate(speed)).flatten().ok_or(Refusal::Full)?;
        let number = segment.number;
        let held = Held {
            segment,
            written_bytes: 0,
            live_bytes: 0,
            live_records: 0,
            stream,
            is_open: true,
            is_inherited: false,
        };
        self.held.insert(number, held);
        self.heads[stream as usize].segment = Some(number);
        self.changes += 1;
        self.counts.add(FlashCount::PageAllocs, 1);
        Ok(number)
    }

    fn close_block(&mut self, stream: Stream) {
        let Some(open) = self.heads[stream as usize].block.take() else { return };
        let (mut block, place) = (open.appender, open.start);
        let padding = block.len().next_multiple_of(BLOCK_ALIGN) - block.len();
        block.append(padding, |_| {});
        self.wear.spend(padding);
        self.counts.add(FlashCount::DeviceBytesWritten, block.len());
        let held = self.held.get_mut(&place.segment).expect("an open segment is held");
        held.written_bytes += padding as u32;
        let (data, purpose) =
            (Data::Write(block.buffer().clone()), Purpose::Store(held.segment.clone()));
        self.transfers.push(Transfer::new(&self.device, place, data, purpose));
    }

    /// A write that starts here has ended.
    pub fn note_stored(&mut self, place: Place, has_failed: bool) {
        self.staged.retain(|&(start, _)| start != place);
        self.changes += 1;
        if has_failed {
            self.paused_until = self.now + PAUSE_SECS;
        }
    }
}

/// Live records.
impl Log {
    #[inline]
    pub fn holds(&self, place: Place) -> bool {
        self.held.contains_key(&place.segment)
    }

    pub fn retain(&mut self, place: Place, bytes: usize) {
        let held = self.held.get_mut(&place.segment).expect("only a live item is written again");
        (held.live_bytes, held.live_records) =
            (held.live_bytes + bytes as u32, held.live_records + 1);
    }

    pub fn release(&mut self, place: Place, bytes: usize) {
        let Some(held) = self.held.get_mut(&place.segment) else { return };
        held.live_bytes = held.live_bytes.saturating_sub(bytes as u32);
        held.live_records = held.live_records.saturating_sub(1);
        self.free_if_empty(place.segment);
    }

    fn free_if_empty(&mut self, number: u32) {
        if self.held.get(&number).is_some_and(|it| it.live_records == 0 && !it.is_open) {
            self.give_up(number);
            self.counts.add(FlashCount::PageReclaims, 1);
        }
    }

    /// Returns how many records were still live in it. Their items are dead from now on.
    pub(super) fn give_up(&mut self, number: u32) -> u32 {
        self.changes += 1;
        self.held.remove(&number).map_or(0, |held| held.live_records)
    }

    /// The record must be live.
    pub fn locate(&self, place: Place, bytes: usize) -> Location {
        let copy = self.staged.iter().find_map(|(start, block)| {
            let at = place
                .offset
                .checked_sub(start.offset)
                .filter(|_| start.segment == place.segment)?;
            ((at as usize) < block.as_bytes().len()).then(|| (Arc::downgrade(block), at as usize))
        });
        Location {
            place,
            version: self.held[&place.segment].segment.version,
            bytes: bytes as u32,
            copy,
        }
    }
}

/// The segments as a whole.
impl Log {
    pub(super) fn get(&self, number: u32) -> Option<&Held> {
        self.held.get(&number)
    }

    /// How much of a segment's front is on disk.
    pub(super) fn stored_bytes(&self, held: &Held) -> u32 {
        let staged = self.staged.iter().filter(|(start, _)| start.segment == held.segment.number);
        staged.map(|(start, _)| start.offset).min().unwrap_or(held.written_bytes)
    }

    /// Those that will not change any more, in no order.
    pub(super) fn closed(&self, speed: Speed) -> impl Iterator<Item = &Held> {
        let is_closed = move |it: &&Held| it.segment.speed == speed && !it.is_open;
        self.held.values().filter(is_closed)
    }

    pub(super) fn segments_max(&self, speed: Speed) -> f64 {
        (f64::from(self.device.segments(speed)) * self.share).floor().max(SEGMENTS_MIN)
    }

    pub(super) fn segments_used(&self, speed: Speed) -> f64 {
        const WHOLE: u64 = 1 << 20;
        let own = self.held.values().filter(|it| it.segment.speed == speed);
        own.map(|it| WHOLE / u64::from(it.segment.holders())).sum::<u64>() as f64 / WHOLE as f64
    }

    /// Takes on a record of the last run, if it lies in a segment of that run.
    pub fn inherit(&mut self, place: Place, bytes: usize) -> bool {
        if !self.holds(place)
            && let Some((segment, written_bytes)) = self.device.inherit(place.segment)
        {
            let stream = if segment.speed == Speed::Slow { Stream::Slow } else { Stream::Main };
            let held = Held {
                segment,
                written_bytes,
                live_bytes: 0,
                live_records: 0,
                stream,
                is_open: false,
                is_inherited: true,
            };
            self.held.insert(place.segment, held);
        }
        self.get(place.segment).is_some_and(|it| {
            it.is_inherited && place.offset as usize + bytes <= it.written_bytes as usize
        })
    }

    /// For a stop: the writes that may not have been done yet, and then the segments in use.
    pub fn finish(&mut self) -> (Vec<Transfer>, Vec<SavedSegment>) {
        STREAMS.into_iter().for_each(|stream| self.close_block(stream));
        let write = |(place, block): &(Place, Arc<Buffer>)| {
            let purpose = Purpose::Store(self.held.get(&place.segment)?.segment.clone());
            Some(Transfer::new(&self.device, *place, Data::Write(block.clone()), purpose))
        };
        let save = |Held { segment, written_bytes, .. }: &Held| SavedSegment {
            number: segment.number,
            version: segment.version,
            written_bytes: *written_bytes,
        };
        (self.staged.iter().filter_map(write).collect(), self.held.values().map(save).collect())
    }

    /// The live records, and their bytes.
    pub fn live(&self) -> (u64, u64) {
        let add = |(records, bytes), it: &Held| {
            (records + u64::from(it.live_records), bytes + u64::from(it.live_bytes))
        };
        self.held.values().fold((0, 0), add)
    }

    pub fn describe(&self) -> impl Iterator<Item = SegmentReport> {
        self.held.values().map(|held| SegmentReport {
            index: self.device.layout.index_of(held.segment.number),
            version: held.segment.version,
            live_bytes: held.live_bytes.into(),
            is_short_lived: held.stream == Stream::ShortLived,
        })
    }
}
