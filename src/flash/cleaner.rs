//! Keeps a few of a log's segments of one speed free, by reading one through and giving it up.
//!
//! If a segment is mostly dead, all its live records are kept. Otherwise flash is full: the oldest
//! segment goes, and only records that were read stay at this speed.

use super::layout::{Place, Speed};
use super::log::{Held, Log};
use super::record::BLOCK_ALIGN;
use super::transfer::{Data, Purpose, Transfer};
use crate::stats::flash::FlashCount;

/// Copying a fuller segment would write more than three bytes for each that is new.
const SPARSE_SHARE_MAX: f64 = 2.0 / 3.0;
/// Over this part of the log before the reserve, ever fuller segments are compacted. That leaves
/// room for a burst.
const LEAD_SHARE: f64 = 0.25;
/// Records that were read lie together, so some passes in a row may keep all. After this part of the
/// log they keep at most half, or nothing would come free.
const OVERKEPT_SHARE_MAX: f64 = 0.25;
/// This part of a log's segments is kept free, within the bounds.
const RESERVE_DIVISOR: f64 = 32.0;
const RESERVE_SEGMENTS: [f64; 2] = [3.0, 8.0];

pub struct Cleaner {
    speed: Speed,
    pass: Option<Pass>,
    is_reading: bool,
    /// What passes through full segments have kept, beyond half of what they went through.
    overkept_bytes: usize,
    /// The log's changes, when it last had no work.
    idle_at: Option<u64>,
}

/// The way through one segment.
#[derive(Clone, Copy)]
pub struct Pass {
    pub next: Place,
    pub end: u32,
    pub version: u64,
    /// The next read must be so long at least.
    pub next_bytes: usize,
    pub keeps_all: bool,
    /// Of records that were read: how much it may keep, and how much it has.
    pub kept_bytes_max: usize,
    pub kept_bytes: usize,
    pub mean_record_bytes: usize,
    pub has_dropped: bool,
    /// A record that must not be dropped has found no place.
    pub is_stuck: bool,
}

impl Cleaner {
    pub fn new(speed: Speed) -> Self {
        Self { speed, pass: None, is_reading: false, overkept_bytes: 0, idle_at: None }
    }

    /// Whether it waits for buffers, which no completion of its own will announce.
    pub fn is_waiting(&self) -> bool {
        self.pass.is_some() && !self.is_reading
    }

    /// Whether it is making room without dropping anything.
    pub fn is_compacting(&self) -> bool {
        self.pass.is_some_and(|pass| pass.keeps_all)
    }

    /// Starts the next read, if one is due.
    pub fn advance(&mut self, log: &mut Log, may_drop: bool) {
        self.pass.take_if(|pass| !self.is_reading && !log.holds(pass.next));
        if self.pass.is_none() && self.idle_at != Some(log.changes) {
            self.pass = self.plan(log, may_drop);
            self.idle_at = self.pass.is_none().then_some(log.changes);
        }
        let Some(pass) = self.pass.filter(|_| !self.is_reading && !log.is_paused()) else { return };
        let skew = pass.next.offset as usize % BLOCK_ALIGN;
        let start = Place { offset: pass.next.offset - skew as u32, ..pass.next };
        let bytes = (skew + pass.next_bytes).next_multiple_of(BLOCK_ALIGN).max(log.block_bytes());
        let bytes = bytes.min((pass.end - start.offset) as usize);
        // As much again may be appended. Only the last quarter is sure to come free.
        if log.device.has_buffers((2 * bytes).min(log.device.buffer_bytes_max / 4), 4) {
            let (data, purpose) =
                (Data::Read(log.device.buffer(bytes)), Purpose::Clean(self.speed));
            log.transfers.push(Transfer::new(&log.device, start, data, purpose));
            self.is_reading = true;
        }
    }

    fn plan(&self, log: &Log, may_drop: bool) -> Option<Pass> {
        if log.device.segments(self.speed) == 0 {
            return None;
        }
        let (used, most) = (log.segments_used(self.speed), log.segments_max(self.speed));
        let reserve = (most / RESERVE_DIVISOR).clamp(RESERVE_SEGMENTS[0], RESERVE_SEGMENTS[1]);
        // Segments that several logs share come free only once all have cleaned them.
        let is_crowded = log.device.free_segments(self.speed) == 0 && used > most * 0.75;
        let lack =
            if is_crowded { 1.0 } else { (used + reserve - most) / (most * LEAD_SHARE) + 1.0 };
        if lack <= 0.0 {
            return None;
        }
        let may_drop = may_drop && (lack > 1.0 || is_crowded);
        let share = |it: &Held| {
            f64::from(it.live_bytes) * f64::from(it.segment.holders()) / f64::from(it.written_bytes)
        };
        let stored =
            || log.closed(self.speed).filter(|it| log.stored_bytes(it) == it.written_bytes);
        let by_share = |a: &&Held, b: &&Held| {
            share(a).total_cmp(&share(b)).then(a.segment.version.cmp(&b.segment.version))
        };
        let sparsest =
            stored().min_by(by_share).filter(|it| share(it) <= SPARSE_SHARE_MAX * lack.min(1.0));
        let oldest = || stored().min_by_key(|it| it.segment.version).filter(|_| may_drop);
        let held = sparsest.or_else(oldest)?;
        let (records, bytes) = log.live();
        let overkept_bytes_max =
            most * OVERKEPT_SHARE_MAX * f64::from(log.device.layout.segment_bytes);
        Some(Pass {
            next: Place { segment: held.segment.number, offset: 0 },
            end: held.written_bytes,
            version: held.segment.version,
            next_bytes: 0,
            keeps_all: sparsest.is_some(),
            kept_bytes_max: held.written_bytes as usize / 2
                + (overkept_bytes_max as usize).saturating_sub(self.overkept_bytes),
            kept_bytes: 0,
            mean_record_bytes: (bytes / records.max(1)) as usize,
            has_dropped: false,
            is_stuck: false,
        })
    }

    /// Its read has ended. The caller goes through the records, and then calls [`Self::resume`].
    pub fn take_pass(&mut self) -> Pass {
        self.is_reading = false;
        self.pass.take().expect("only a pass reads")
    }

    /// Returns how many live records the pass has not found, and which are lost with the segment.
    pub fn resume(&mut self, pass: Pass, log: &mut Log) -> u32 {
        if pass.is_stuck {
            self.idle_at = Some(log.changes);
            return 0;
        } else if pass.next.offset < pass.end && log.holds(pass.next) {
            self.pass = Some(pass);
            return 0;
        }
        self.overkept_bytes =
            (self.overkept_bytes + pass.kept_bytes).saturating_sub(pass.end as usize / 2);
        log.counts.add(FlashCount::PageEvictions, pass.has_dropped.into());
        let lost = log.give_up(pass.next.segment);
        log.counts.add(FlashCount::DroppedErrors, lost as usize);
        lost
    }
}
