//! The writes that a node has missed. It is not read from until they are made up for by deletes.
//!
//! A write that timed out may still lie in the node's socket, and would undo a delete that came on
//! a new connection. So its connection, a *stray*, is ended before any delete is sent.

use std::collections::HashSet;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio::task::JoinSet;

/// What an entry takes beside its own bytes.
const ENTRY_BYTES: usize = 64;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Flush {
    All,
    AllAt(Instant),
    Prefix(Vec<u8>),
    Tag(Vec<u8>),
}

#[derive(Default)]
pub struct Arrears {
    is_owing: AtomicBool,
    log: Mutex<Log>,
}

#[derive(Default)]
struct Log {
    missed: Missed,
    strays: JoinSet<()>,
    /// The entries that the mender has.
    taken: usize,
    has_mender: bool,
    has_left: bool,
}

#[derive(Default)]
pub struct Missed {
    pub keys: HashSet<Vec<u8>>,
    pub flushes: HashSet<Flush>,
    bytes: usize,
}

impl Missed {
    fn add_key(&mut self, key: &[u8], bytes_max: usize) {
        if !self.flushes.contains(&Flush::All) && self.keys.insert(key.into()) {
            self.grow(key.len(), bytes_max);
        }
    }

    fn add_flush(&mut self, flush: Flush, bytes_max: usize) {
        let bytes = match &flush {
            Flush::All => return self.collapse(),
            Flush::AllAt(_) => {
                // As on a server, the latest replaces the others.
                self.flushes.retain(|it| !matches!(it, Flush::AllAt(at) if *at > Instant::now()));
                0
            }
            Flush::Prefix(word) | Flush::Tag(word) => word.len(),
        };
        if self.flushes.insert(flush) {
            self.grow(bytes, bytes_max);
        }
    }

    fn grow(&mut self, bytes: usize, bytes_max: usize) {
        self.bytes += bytes + ENTRY_BYTES;
        if self.bytes > bytes_max {
            self.collapse();
        }
    }

    fn collapse(&mut self) {
        let is_to_come = |it: &Flush| matches!(it, Flush::AllAt(at) if *at > Instant::now());
        let flushes = self.flushes.drain().filter(is_to_come).chain([Flush::All]).collect();
        *self = Self { flushes, ..Self::default() };
    }

    fn len(&self) -> usize {
        self.keys.len() + self.flushes.len()
    }
}

impl Arrears {
    #[inline]
    pub fn is_owing(&self) -> bool {
        self.is_owing.load(Acquire)
    }

    pub fn entries(&self) -> usize {
        let log = self.log();
        log.missed.len() + log.taken
    }

    /// Nothing is read from the node until the mender has heard from it.
    pub fn note_outage(&self) {
        self.note(|_| {});
    }

    pub fn note_key(&self, key: &[u8], bytes_max: usize) {
        self.note(|missed| missed.add_key(key, bytes_max));
    }

    pub fn note_flush(&self, flush: Flush, bytes_max: usize) {
        self.note(|missed| missed.add_flush(flush, bytes_max));
    }

    fn note(&self, add: impl FnOnce(&mut Missed)) {
        let mut log = self.log();
        add(&mut log.missed);
        self.is_owing.store(true, Release);
    }

    /// A node that has left is sent nothing, and is flushed if it joins again.
    pub(super) fn set_present(&self, is_present: bool, is_logging: bool) {
        let mut log = self.log();
        log.has_left = !is_present;
        if !is_logging {
            log.missed = Missed::default();
            self.is_owing.store(false, Release);
        } else if !is_present {
            log.missed.collapse();
            log.strays.abort_all();
            self.is_owing.store(true, Release);
        }
    }

    /// `ending` returns once the node has closed the connection.
    pub fn add_stray(&self, ending: impl Future<Output = ()> + Send + 'static) {
        let strays = &mut self.log().strays;
        while strays.try_join_next().is_some() {}
        strays.spawn(ending);
    }

    /// For a node that answers again. What has not reached it after `patience` never will.
    pub async fn end_strays(&self, patience: Duration) {
        let mut strays = std::mem::take(&mut self.log().strays);
        let ended = async { while strays.join_next().await.is_some() {} };
        let _ = tokio::time::timeout(patience, ended).await;
        strays.shutdown().await;
    }

    /// Whether the caller is now the one who mends, until it calls [`Self::resign`].
    pub fn appoint(&self) -> bool {
        let mut log = self.log();
        !log.has_left && !std::mem::replace(&mut log.has_mender, true)
    }

    pub fn resign(&self) {
        self.log().has_mender = false;
    }

    pub fn has_left(&self) -> bool {
        self.log().has_left
    }

    /// What the mender must now make up for. `None` if there is nothing more for it to do.
    pub fn take(&self) -> Option<Missed> {
        let mut log = self.log();
        log.taken = if log.has_left { 0 } else { log.missed.len() };
        self.is_owing.store(log.missed.len() > 0, Release);
        (log.taken > 0).then(|| std::mem::take(&mut log.missed))
    }

    pub fn give_back(&self, Missed { keys, flushes, .. }: Missed, bytes_max: usize) {
        self.note(|missed| {
            flushes.into_iter().for_each(|flush| missed.add_flush(flush, bytes_max));
            keys.iter().for_each(|key| missed.add_key(key, bytes_max));
        });
        self.log().taken = 0;
    }

    fn log(&self) -> MutexGuard<'_, Log> {
        self.log.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[test]
fn a_full_log_becomes_one_flush_and_is_owed_until_that_is_done() {
    let (arrears, bytes_max) = (Arrears::default(), 2 * (ENTRY_BYTES + 1));
    [b"a", b"b", b"a"].iter().for_each(|key| arrears.note_key(*key, bytes_max));
    let first = arrears.take().unwrap();
    assert!(first.keys.len() == 2 && first.flushes.is_empty() && arrears.is_owing());
    arrears.note_key(b"c", bytes_max);
    arrears.give_back(first, bytes_max);
    arrears.note_key(b"d", bytes_max);
    let second = arrears.take().unwrap();
    assert!(second.keys.is_empty() && second.flushes == [Flush::All].into());
    assert!(arrears.is_owing() && arrears.take().is_none() && !arrears.is_owing());
}
