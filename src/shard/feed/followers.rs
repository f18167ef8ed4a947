//! Passes each change of a space to those who follow it.

use std::sync::{Arc, PoisonError};

use super::arrivals::Landing;
use super::journal::Journal;
use super::lines::Lines;
use crate::exchange::{Errand, Subscription};
use crate::protocol::op::{Op, Outcome, Put};
use crate::protocol::{Invalidation, feed};
use crate::store::{Key, Patience, Starved, Store};

/// It exists only while it has one of the two.
#[derive(Default)]
pub struct Feed {
    pub lines: Option<Lines>,
    pub journal: Option<Journal>,
}

impl Feed {
    /// A plain set has succeeded.
    #[inline(never)]
    pub fn note_set(&mut self, key: Key, put: &Put, value: &[u8], store: &Store) {
        if let Some(lines) = &mut self.lines {
            lines.note_key(b"set ", key.bytes, store);
        }
        if let Some(journal) = &mut self.journal {
            journal.note_set(key, put, value, store.items.clock());
        }
    }

    /// Any other request has run.
    #[inline(never)]
    pub fn note(&mut self, key: Key, op: &Op, outcome: &Outcome, store: &mut Store) {
        let Some(verb) = feed::verb(op, outcome.status) else { return };
        self.lines.iter_mut().for_each(|lines| lines.note_key(verb, key.bytes, store));
        self.journal.iter_mut().for_each(|journal| journal.note(key, op, outcome, store));
    }

    pub fn note_invalidation(&mut self, flush: Invalidation, is_own: bool, store: &Store) {
        self.lines.iter_mut().for_each(|lines| lines.note_invalidation(flush, store));
        self.journal.iter_mut().for_each(|journal| journal.note_flush(flush, is_own));
    }

    pub fn join(&mut self, subscription: &Arc<Subscription>, store: &Store) {
        self.lines.get_or_insert_with(|| Lines::new(subscription, store)).join(subscription, store);
    }

    pub fn run(
        &mut self,
        errand: &Errand,
        store: &mut Store,
        patience: Patience,
    ) -> Result<(), Starved> {
        let (Some(journal), lines) = (&mut self.journal, self.lines.as_mut()) else {
            return Ok(());
        };
        match errand {
            Errand::Apply(arrivals) => {
                Landing { arrivals, journal, lines, store, patience }.run()?
            }
            Errand::Collect(logs) => {
                let log = journal.take_log();
                logs.lock().unwrap_or_else(PoisonError::into_inner).push(log);
            }
        }
        Ok(())
    }

    /// After a batch, or the part of it that could run. Returns whether anybody still follows.
    #[inline(never)]
    pub fn end(&mut self, store: &Store) -> bool {
        self.journal.iter_mut().for_each(Journal::end);
        self.lines.take_if(|lines| {
            lines.follow_flushes(store);
            !lines.review(store.items.clock().secs)
        });
        self.lines.is_some() || self.journal.is_some()
    }
}
