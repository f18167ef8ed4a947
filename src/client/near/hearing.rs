//! For how long the copies from one node may be served. Times count from the near cache's start.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

#[derive(Default)]
#[repr(align(128))]
pub struct Hearing {
    /// A copy is good only in the epoch in which it was asked for.
    epoch: AtomicU64,
    until_nanos: AtomicU64,
}

impl Hearing {
    /// `None` while the node is not heard.
    pub fn epoch_at(&self, now: Duration) -> Option<u64> {
        Some(self.epoch.load(SeqCst)).filter(|&epoch| self.stands(epoch, now))
    }

    #[inline]
    pub fn stands(&self, epoch: u64, now: Duration) -> bool {
        nanos(now) < self.until_nanos.load(SeqCst) && self.epoch.load(SeqCst) == epoch
    }

    /// After a gap it starts anew, since a reader may hold a copy that was dropped just now.
    pub fn extend(&self, until: Duration, now: Duration) {
        if self.until_nanos.load(SeqCst) <= nanos(now) {
            self.void();
        }
        self.until_nanos.store(nanos(until), SeqCst);
    }

    /// Of all copies so far, and of those that are on their way.
    pub fn void(&self) {
        self.epoch.fetch_add(1, SeqCst);
    }

    pub fn lose(&self) {
        self.until_nanos.store(0, SeqCst);
    }
}

#[inline]
fn nanos(time: Duration) -> u64 {
    time.as_nanos().try_into().unwrap_or(u64::MAX)
}
