//! Flushes from other nodes, on their way to the shards of one space.
//!
//! They need no place in the order of commands: to a client they are the cache forgetting some
//! items. So each shard applies them by itself, and none waits for a stuck one.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use crossbeam_queue::SegQueue;

use super::feed::Feed;
use crate::protocol::Invalidation;
use crate::store::Store;

/// For one shard. Beyond it, the shard is emptied instead.
const FLUSHES_MAX: usize = 65_536;

pub struct Inboxes(Box<[Inbox]>);

#[derive(Default)]
struct Inbox {
    flushes: SegQueue<Invalidation>,
    must_empty: AtomicBool,
}

impl Inboxes {
    pub fn new(shards: usize) -> Self {
        Self((0..shards).map(|_| Inbox::default()).collect())
    }

    /// Returns whether a shard will be emptied for want of room.
    pub fn deliver(&self, flushes: &[Invalidation]) -> bool {
        let mut has_overflowed = false;
        for inbox in &self.0 {
            if inbox.flushes.len() + flushes.len() <= FLUSHES_MAX {
                flushes.iter().for_each(|&flush| inbox.flushes.push(flush));
            } else {
                has_overflowed |= !inbox.must_empty.swap(true, SeqCst);
            }
        }
        has_overflowed
    }

    pub fn empty_all(&self) {
        self.0.iter().for_each(|inbox| inbox.must_empty.store(true, SeqCst));
    }

    /// In the shard that is furthest behind.
    pub fn pending(&self) -> u64 {
        let len = |it: &Inbox| it.flushes.len() as u64 + u64::from(it.must_empty.load(SeqCst));
        self.0.iter().map(len).max().unwrap_or(0)
    }

    /// Returns whether any are left.
    pub fn apply(&self, store: &mut Store, mut feed: Option<&mut Feed>, most: usize) -> bool {
        let inbox = &self.0[store.items.shard()];
        if inbox.must_empty.swap(false, SeqCst) {
            store.items.flush_now();
        }
        for flush in std::iter::from_fn(|| inbox.flushes.pop()).take(most) {
            store.invalidate(flush);
            feed.iter_mut().for_each(|feed| feed.note_invalidation(flush, false, store));
        }
        !inbox.flushes.is_empty()
    }
}
