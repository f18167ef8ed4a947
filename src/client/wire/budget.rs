//! Memory for the values that are on their way through a proxy.
//!
//! A connection to a node serves many clients, so it cannot pause for one. A value for which there
//! is no room is *shed*: it is skipped, and asked for again when its client is ready for it.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// Values up to this size are not counted.
const FREE_BYTES: usize = 1 << 10;
const ROOM_WAIT: Duration = Duration::from_secs(20);

pub struct Budget {
    kibibytes: Arc<Semaphore>,
    total_kibibytes: usize,
    waiters: AtomicUsize,
}

#[derive(Debug, Default)]
pub enum Room {
    #[default]
    Unneeded,
    Held(#[allow(dead_code, reason = "dropping it frees the room")] Box<OwnedSemaphorePermit>),
    Refused,
}

impl Room {
    #[inline]
    pub fn is_refused(&self) -> bool {
        matches!(self, Self::Refused)
    }

    pub fn is_held(&self) -> bool {
        matches!(self, Self::Held(_))
    }
}

impl Budget {
    pub fn new(bytes: usize) -> Self {
        let total_kibibytes = (bytes >> 10).min(u32::MAX as usize);
        let kibibytes = Semaphore::new(total_kibibytes).into();
        Self { kibibytes, total_kibibytes, waiters: 0.into() }
    }

    /// Half of the budget stays for those who can wait.
    #[inline]
    pub fn room_if_plenty(&self, bytes: usize) -> Room {
        if bytes <= FREE_BYTES {
            return Room::Unneeded;
        }
        let wanted = bytes.div_ceil(1 << 10);
        let is_plenty = self.kibibytes.available_permits() >= self.total_kibibytes / 2 + wanted;
        let acquire = || self.kibibytes.clone().try_acquire_many_owned(wanted as u32).ok();
        is_plenty.then(acquire).flatten().map_or(Room::Refused, |it| Room::Held(it.into()))
    }

    /// In turn, or not at all if that takes too long. More than all of the budget gets all of it.
    pub async fn room(&self, bytes: usize) -> Room {
        let wanted = bytes.div_ceil(1 << 10).min(self.total_kibibytes) as u32;
        self.waiters.fetch_add(1, Relaxed);
        let waiting = self.kibibytes.clone().acquire_many_owned(wanted);
        let permit = tokio::time::timeout(ROOM_WAIT, waiting).await;
        self.waiters.fetch_sub(1, Relaxed);
        permit.ok().and_then(Result::ok).map_or(Room::Refused, |it| Room::Held(it.into()))
    }

    /// Whether someone waits for room, or values are about to be shed.
    pub fn is_short(&self) -> bool {
        self.waiters.load(Relaxed) > 0 || self.used_bytes() >> 10 > self.total_kibibytes / 8 * 3
    }

    pub fn used_bytes(&self) -> usize {
        (self.total_kibibytes - self.kibibytes.available_permits()) << 10
    }
}
