//! Applies changes from other regions. Subscribers hear of them, and the journal does not, so none echoes.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::journal::Journal;
use super::lines::Lines;
use super::versions::{Verdict, touches_of};
use crate::config::Mode;
use crate::exchange::Arrivals;
use crate::protocol::op::{Delete, Get, Op, Put};
use crate::protocol::region::{Change, Copy, Record, Records};
use crate::protocol::time::Expiry;
use crate::protocol::{Invalidation, feed, item_fits};
use crate::store::{Content, Key, Patience, Starved, Store};

pub struct Landing<'a> {
    pub arrivals: &'a Arrivals,
    pub journal: &'a mut Journal,
    pub lines: Option<&'a mut Lines>,
    pub store: &'a mut Store,
    pub patience: Patience,
}

impl Landing<'_> {
    /// Stops at a record that has to wait for memory; the next call goes on from there.
    pub fn run(mut self) -> Result<(), Starved> {
        let Arrivals { records, done_bytes, .. } = self.arrivals;
        self.journal.versions.raise_floor(self.journal.shared.floor.load(SeqCst));
        let mut rest = Records(&records[done_bytes.load(Relaxed)..]);
        while let Some(record) = rest.next() {
            match record.change {
                Change::Flush(flush) => self.flush(flush, record.version),
                Change::Reset => self.reset(record.version),
                _ => self.change(record)?,
            }
            done_bytes.store(records.len() - rest.0.len(), Relaxed);
        }
        Ok(())
    }

    fn change(&mut self, Record { version, key, change }: Record) -> Result<(), Starved> {
        let (key, age_secs) =
            (Key { bytes: key, hash: self.store.items.hash(key) }, self.arrivals.age_secs);
        let verdict = match self.journal.shared.rules.mode_of(key.bytes) {
            None => return Ok(()),
            Some(Mode::Copies) if version != 0 => {
                Some(self.journal.versions.judge(key.hash, version))
            }
            Some(_) => None,
        };
        match (verdict, change) {
            (Some(Verdict::Earlier), _) => {}
            (Some(Verdict::Later), Change::Touch(ttl)) => {
                self.touch(key, ttl.after(age_secs), version);
                return Ok(());
            }
            (Some(Verdict::Later), Change::Put(copy)) if self.may_keep(key, &copy, version) => {
                self.put(key, copy)?
            }
            (None, Change::Stale(ttl)) => self.mark_stale(key, ttl.map(|it| it.after(age_secs))),
            _ => self.amend(key, Op::Delete(Delete::default())),
        }
        if verdict == Some(Verdict::Later) {
            self.journal.versions.note(key.hash, version);
        }
        Ok(())
    }

    fn touch(&mut self, key: Key, expiry: Expiry, version: u64) {
        match self.journal.versions.judge(touches_of(key.hash), version) {
            Verdict::Earlier => {}
            Verdict::Unknown => self.amend(key, Op::Delete(Delete::default())),
            Verdict::Later => {
                self.journal.versions.note(touches_of(key.hash), version);
                self.amend(
                    key,
                    Op::Get(Get { touch: Some(expiry), unobserved: true, ..Get::default() }),
                );
            }
        }
    }

    fn may_keep(&self, key: Key, copy: &Copy, version: u64) -> bool {
        item_fits(key.bytes.len(), copy.value.len(), copy.flags, self.store.items.item_bytes_max())
            && copy.ttl.after(self.arrivals.age_secs) != Expiry::InSecs(0)
            && !self.journal.versions.is_flushed(key.bytes, copy.tags, version)
    }

    fn put(&mut self, key: Key, copy: Copy) -> Result<(), Starved> {
        let (flags, expiry) = (copy.flags, copy.ttl.after(self.arrivals.age_secs));
        let op = Op::Put(Put { flags, expiry, base64_key: copy.has_base64_key, ..Put::default() });
        let content = Content { value: copy.value, tags: copy.tags, reservation: None };
        let (outcome, _) = self.store.execute_with(key, &op, content, self.patience)?;
        self.tell(key, feed::verb(&op, outcome.status));
        if copy.is_stale {
            self.mark_stale(key, None);
        }
        Ok(())
    }

    fn mark_stale(&mut self, key: Key, expiry: Option<Expiry>) {
        self.amend(key, Op::Delete(Delete { invalidate: true, expiry, ..Delete::default() }));
    }

    /// Most keys are another node's, and must not count as misses here.
    fn amend(&mut self, key: Key, op: Op) {
        if self.store.items.find_with_tags(key).is_some() {
            // Without patience it cannot starve.
            let _ = self.store.execute(key, &op, b"", false);
        }
        self.tell(key, feed::verb(&op, Default::default()));
    }

    fn tell(&mut self, key: Key, verb: Option<&[u8]>) {
        if let Some((lines, verb)) = self.lines.as_mut().zip(verb) {
            lines.note_key(verb, key.bytes, self.store);
        }
    }

    fn flush(&mut self, flush: Invalidation, version: u64) {
        self.store.invalidate(flush.within(Mode::Deletes));
        if !self.arrivals.is_repeat {
            self.store.invalidate(flush.within(Mode::Copies));
            self.journal.versions.note_flush(flush, version);
        }
        self.lines.iter_mut().for_each(|lines| lines.note_invalidation(flush, self.store));
    }

    fn reset(&mut self, version: u64) {
        self.journal.versions.raise_floor(version);
        let rules = self.journal.shared.rules.clone();
        for rule in
            rules.all().iter().filter(|it| !self.arrivals.is_repeat || it.mode == Mode::Deletes)
        {
            let Some(flush) = Invalidation::of_prefix(rule.prefix.as_bytes()) else {
                return self.store.items.flush_now();
            };
            self.store.invalidate(flush);
            self.lines.iter_mut().for_each(|lines| lines.note_invalidation(flush, self.store));
        }
    }
}
