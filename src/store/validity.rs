//! Which items still count: by the clock, and by the serial that each write takes.

use std::sync::Arc;

use super::arena::PageId;
use super::invalidations::{Invalidations, PurgeStep};
use super::item::{Meta, mark};
use crate::config::Rules;
use crate::protocol::Invalidation;
use crate::protocol::op::Put;
use crate::protocol::time::{Clock, Deadline};

pub struct Validity {
    clock: Clock,
    next_serial: u64,
    /// Items with a lower serial have been flushed.
    first_live_serial: u64,
    /// Items with a lower serial may have been flushed or invalidated.
    first_sure_serial: u64,
    invalidations: Invalidations,
    delayed_flush: Deadline,
    pub flushes: u64,
}

impl Validity {
    pub fn new(clock: Clock) -> Self {
        Self {
            clock,
            next_serial: 1,
            first_live_serial: 1,
            first_sure_serial: 1,
            invalidations: Invalidations::default(),
            delayed_flush: Deadline::NEVER,
            flushes: 0,
        }
    }

    #[inline(always)]
    pub fn clock(&self) -> Clock {
        self.clock
    }

    #[inline(always)]
    pub fn now(&self) -> u32 {
        self.clock.secs
    }

    #[inline(always)]
    pub fn set_clock(&mut self, clock: Clock) {
        self.clock = clock;
    }

    #[inline(always)]
    pub fn next_serial(&self) -> u64 {
        self.next_serial
    }

    #[inline(always)]
    pub fn raise_next_serial(&mut self, serial: u64) {
        self.next_serial = self.next_serial.max(serial);
    }

    /// Metadata for a new version of an item. Writing it uses up the serial.
    #[inline]
    pub fn new_meta(&self, own_cas: u64, base64_key: bool) -> Meta {
        let marks = if base64_key { mark::BASE64_KEY } else { 0 };
        Meta { marks, serial: self.next_serial, own_cas, ..Meta::default() }
    }

    #[inline(always)]
    pub fn meta_for(&self, put: &Put) -> Meta {
        let deadline = self.clock.deadline(put.expiry);
        Meta { flags: put.flags, deadline, ..self.new_meta(put.new_cas, put.base64_key) }
    }

    /// Whether [`Self::is_flushed`], which costs more, has to be asked.
    #[inline(always)]
    pub fn is_in_doubt(&self, serial: u64) -> bool {
        serial < self.first_sure_serial
    }

    #[inline]
    pub fn is_flushed(&self, key: &[u8], tags: &[u8], serial: u64) -> bool {
        serial < self.first_live_serial || self.invalidations.covers(key, tags, serial)
    }

    #[inline(always)]
    pub fn delayed_flush(&self) -> Deadline {
        self.delayed_flush
    }

    /// Returns whether `at` is still to come. Either way, an earlier delayed flush is cancelled.
    pub fn delay_flush(&mut self, at: Option<Deadline>) -> bool {
        self.delayed_flush = at.filter(|&at| !self.clock.has_passed(at)).unwrap_or(Deadline::NEVER);
        self.delayed_flush != Deadline::NEVER
    }

    pub fn flush_now(&mut self) {
        self.flushes += 1;
        (self.first_live_serial, self.first_sure_serial) = (self.next_serial, self.next_serial);
    }

    #[inline(always)]
    pub fn invalidations(&self) -> &Invalidations {
        &self.invalidations
    }

    pub fn scope_invalidations(&mut self, rules: Arc<Rules>) {
        self.invalidations.rules = rules;
    }

    /// Returns how many steps of the purge must follow at once.
    pub fn invalidate(
        &mut self,
        what: Invalidation,
        shard_bytes: usize,
        pages_end: PageId,
    ) -> usize {
        self.first_sure_serial = self.next_serial;
        self.invalidations.add(what, self.next_serial, shard_bytes, pages_end)
    }

    #[inline]
    pub fn is_purge_due(&self) -> bool {
        self.invalidations.due_at() <= self.clock.secs
    }

    /// Starts a purge, ends it, or returns its next page, which the caller must sweep.
    pub fn advance_purge(&mut self, pages_end: PageId, items: usize) -> Option<PageId> {
        match self.invalidations.advance_purge(pages_end, items, self.clock.secs) {
            PurgeStep::Started => None,
            PurgeStep::Sweep(page) => Some(page),
            PurgeStep::Ended { latest_serial } => {
                self.first_sure_serial = self.first_live_serial.max(latest_serial);
                None
            }
        }
    }
}
