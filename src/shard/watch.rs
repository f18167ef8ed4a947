//! The queue between the cores that see events and a connection that watches them.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use bytes::Bytes;
use crossbeam_queue::SegQueue;

use crate::protocol::time::Clock;
use crate::stats::{Counter, Counters};

const WATCHERS_MAX: usize = 20;
/// Lines that a watcher is too slow for are skipped, and it is told how many.
const QUEUED_BYTES_MAX: usize = 256 << 10;

#[derive(Default)]
pub struct Watchers {
    count: AtomicUsize,
    last_line_number: AtomicU64,
}

impl Watchers {
    pub fn count(&self) -> usize {
        self.count.load(Relaxed)
    }
}

pub struct Watcher {
    kinds: u8,
    all: Arc<Watchers>,
    lines: SegQueue<Bytes>,
    queued_bytes: AtomicUsize,
    skipped: AtomicU64,
    is_closed: AtomicBool,
}

/// The connection's end. Dropping it ends the watch.
pub struct Watch(Arc<Watcher>);

impl Watcher {
    pub fn open(kinds: u8, all: &Arc<Watchers>) -> Option<Watch> {
        all.count
            .fetch_update(Relaxed, Relaxed, |count| (count < WATCHERS_MAX).then_some(count + 1))
            .ok()?;
        Some(Watch(Arc::new(Self {
            kinds,
            all: all.clone(),
            lines: SegQueue::new(),
            queued_bytes: 0.into(),
            skipped: 0.into(),
            is_closed: false.into(),
        })))
    }

    fn is_closed(&self) -> bool {
        self.is_closed.load(Relaxed)
    }

    fn next_line_number(&self) -> u64 {
        self.all.last_line_number.fetch_add(1, Relaxed) + 1
    }

    fn push(&self, line: &Bytes) {
        if self.queued_bytes.load(Relaxed) < QUEUED_BYTES_MAX {
            self.queued_bytes.fetch_add(line.len(), Relaxed);
            self.lines.push(line.clone());
        } else {
            self.skipped.fetch_add(1, Relaxed);
        }
    }
}

impl Watch {
    pub fn watcher(&self) -> Arc<Watcher> {
        self.0.clone()
    }

    pub fn take_lines(&self, out: &mut Vec<u8>, counters: &mut Counters) {
        for line in std::iter::from_fn(|| self.0.lines.pop()).take(self.0.lines.len()) {
            self.0.queued_bytes.fetch_sub(line.len(), Relaxed);
            out.extend_from_slice(&line);
            counters.add(Counter::LogWatcherSent, 1);
        }
        if let skipped @ 1.. = self.0.skipped.swap(0, Relaxed) {
            out.extend(format!("skipped={skipped}\n").bytes());
            counters.add(Counter::LogWatcherSkipped, skipped);
        }
    }
}

/// The watchers that one source of events knows.
#[derive(Default)]
pub struct Audience(Vec<Arc<Watcher>>);

impl Audience {
    #[inline]
    pub fn is_present(&self) -> bool {
        !self.0.is_empty()
    }

    pub fn add(&mut self, watcher: Arc<Watcher>) {
        self.forget_closed();
        self.0.push(watcher);
    }

    pub fn forget_closed(&mut self) {
        self.0.retain(|watcher| !watcher.is_closed());
    }

    pub fn wants(&self, kind: u8) -> bool {
        self.0.iter().any(|watcher| watcher.kinds & kind != 0)
    }

    pub fn emit(&self, kind: u8, clock: Clock, event: fmt::Arguments) {
        let mut line = None;
        for watcher in self.0.iter().filter(|watcher| watcher.kinds & kind != 0) {
            watcher.push(line.get_or_insert_with(|| {
                let number = watcher.next_line_number();
                format!("ts={}.0 gid={number} type={event}\n", clock.unix_secs).into()
            }));
        }
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.0.is_closed.store(true, Relaxed);
        self.0.all.count.fetch_sub(1, Relaxed);
    }
}
