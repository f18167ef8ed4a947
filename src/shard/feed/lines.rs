//! A shard's log of the latest changes to one space, for as long as anybody subscribes to them.
//!
//! A write appends one line, however many subscribers there are, and nothing waits for them. Each reads
//! the log from its own place, by a task that runs in the one order. So once all shards have run it,
//! the subscriber knows every change up to that point. One whose place has been overwritten gets `reset`.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, Weak};

use crate::exchange::{Subscribers, Subscription};
use crate::protocol::Invalidation;
use crate::protocol::feed::{self, Prefixes};
use crate::store::Store;

/// With a verb, and every byte of a key escaped.
const LINE_BYTES_MAX: usize = 1 << 10;

pub struct Lines {
    subscriptions: Vec<Weak<Subscription>>,
    /// Those of all subscriptions together.
    prefixes: Prefixes,
    all: Arc<Subscribers>,
    /// When the later one is full, the earlier one is emptied and takes its place.
    halves: [Vec<u8>; 2],
    half_bytes: usize,
    /// The position of the earlier half.
    start: u64,
    /// Lines before this position may be for prefixes that nobody has any more.
    narrowed_at: u64,
    has_been_read: bool,
    /// How often the store had been emptied, as far as that is logged.
    flushes: u64,
    /// The server second.
    reviewed_at: u32,
}

impl Lines {
    pub fn new(first: &Subscription, store: &Store) -> Self {
        let half_bytes = first.log_bytes / 2;
        Self {
            subscriptions: Vec::new(),
            prefixes: Prefixes::default(),
            all: first.all.clone(),
            halves: [(); 2].map(|()| Vec::with_capacity(half_bytes + LINE_BYTES_MAX)),
            half_bytes,
            start: 0,
            narrowed_at: 0,
            has_been_read: true,
            flushes: store.items.flushes(),
            reviewed_at: 0,
        }
    }

    pub fn join(&mut self, subscription: &Arc<Subscription>, store: &Store) {
        self.follow_flushes(store);
        if self.subscriptions.len() > 2 * self.all.count.load(Relaxed) {
            self.forget_departed();
        }
        subscription.places[store.items.shard()].next.store(self.end(), Relaxed);
        self.subscriptions.push(Arc::downgrade(subscription));
        self.prefixes = Prefixes::union([&self.prefixes, &subscription.prefixes].into_iter());
    }

    /// Forgets, once a second, the subscribers that have left. Returns whether any are there.
    pub fn review(&mut self, secs: u32) -> bool {
        if std::mem::replace(&mut self.reviewed_at, secs) != secs {
            self.forget_departed();
        }
        !self.subscriptions.is_empty()
    }

    fn forget_departed(&mut self) {
        if self.subscriptions.iter().any(|it| it.strong_count() == 0) {
            let present: Vec<_> = self.subscriptions.iter().filter_map(Weak::upgrade).collect();
            self.prefixes = Prefixes::union(present.iter().map(|it| &it.prefixes));
            self.narrowed_at = self.end();
            self.subscriptions = present.iter().map(Arc::downgrade).collect();
        }
    }

    /// `verb` is from [`feed::verb`].
    #[inline]
    pub fn note_key(&mut self, verb: &[u8], key: &[u8], store: &Store) {
        self.follow_flushes(store);
        self.make_room();
        let lines = &mut self.halves[1];
        let start = lines.len();
        lines.extend_from_slice(verb);
        feed::push_escaped(lines, key);
        if self.prefixes.covers(&lines[start + verb.len()..]) {
            lines.extend_from_slice(b"\r\n");
            self.announce();
        } else {
            lines.truncate(start);
        }
    }

    pub fn note_invalidation(&mut self, invalidation: Invalidation, store: &Store) {
        self.follow_flushes(store);
        self.make_room();
        feed::push_flush(&mut self.halves[1], invalidation);
        self.announce();
    }

    /// A store is also emptied by the clock, by a reload and by the fleet, so it is asked.
    #[inline]
    pub fn follow_flushes(&mut self, store: &Store) {
        if std::mem::replace(&mut self.flushes, store.items.flushes()) != self.flushes {
            self.note_flush_all();
        }
    }

    pub fn note_flush_all(&mut self) {
        self.make_room();
        self.halves[1].extend_from_slice(feed::FLUSH_ALL);
        self.announce();
    }

    /// Passes on the subscriber's lines among about the next `bytes` of the log.
    pub fn read(
        &mut self,
        (subscription, begins_answer): (&Subscription, bool),
        bytes: usize,
        store: &Store,
        out: &mut Vec<u8>,
    ) {
        self.follow_flushes(store);
        let (place, before) = (&subscription.places[store.items.shard()], out.len());
        if begins_answer {
            place.goal.store(self.end(), Relaxed);
            self.has_been_read = true;
        }
        let next = place.next.load(Relaxed);
        match self.lines_from(next, bytes) {
            Some(lines) => {
                place.next.store(next + lines.len() as u64, Relaxed);
                if subscription.prefixes == self.prefixes && next >= self.narrowed_at {
                    out.extend_from_slice(lines);
                } else {
                    let lines = lines.split_inclusive(|&byte| byte == b'\n');
                    let wanted = lines.filter(|line| subscription.prefixes.wants(line));
                    wanted.for_each(|line| out.extend_from_slice(line));
                }
            }
            None => {
                place.next.store(self.end(), Relaxed);
                self.all.resets.fetch_add(1, Relaxed);
                out.extend_from_slice(feed::RESET);
            }
        }
        subscription.has_new_lines.fetch_or(out.len() > before, Relaxed);
    }

    /// `None` if they have been overwritten.
    fn lines_from(&self, position: u64, bytes: usize) -> Option<&[u8]> {
        let ([earlier, later], at) = (&self.halves, position.checked_sub(self.start)? as usize);
        let rest = match at.checked_sub(earlier.len()) {
            Some(at) => &later[at..],
            None => &earlier[at..],
        };
        let line_end = rest.get(bytes..).and_then(|tail| memchr::memchr(b'\n', tail));
        Some(line_end.map_or(rest, |end| &rest[..=bytes + end]))
    }

    fn end(&self) -> u64 {
        self.start + (self.halves[0].len() + self.halves[1].len()) as u64
    }

    #[inline]
    fn make_room(&mut self) {
        if self.halves[1].len() >= self.half_bytes {
            self.start += self.halves[0].len() as u64;
            self.halves[0].clear();
            self.halves.swap(0, 1);
        }
    }

    #[inline]
    fn announce(&mut self) {
        if std::mem::take(&mut self.has_been_read) {
            self.all.news.fetch_add(1, SeqCst);
        }
    }
}
