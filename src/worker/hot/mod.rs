//! Local copies of hot keys, so that their reads need not all go to one core.
//!
//! A copy answers a read only if the connection has nothing else under way. The read then takes
//! its place in the order at the moment it is decoded, when [`board`] vouches for the copy.
//! The keys of tenants are not copied.

mod board;
mod sketch;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub use board::{Board, FLUSH};

use super::Worker;
use super::flights::Lane;
use crate::protocol::op::{Op, Outcome};
use crate::store::{Key, Pin, Store};
use board::PLACES;
use sketch::Sketch;

/// Larger values are lent, which costs their owner little.
const COPY_BYTES_MAX: usize = 4096;
/// After this a key must prove itself again.
const HOT_SECS: u32 = 8;
/// A copy in use is fetched again each second, which keeps the item's last access fresh.
const COPY_SECS: u32 = 2;

#[derive(Default)]
pub struct LocalCopy {
    key: Vec<u8>,
    pub outcome: Outcome,
    pub value: Vec<u8>,
}

struct Held {
    copy: Arc<LocalCopy>,
    version: u64,
    fetched_at: u32,
    /// The item is pinned on this shard. Evicted, it could miss there and still hit here.
    pin: (usize, Pin),
}

/// Work for a shard that no connection waits for.
pub enum Errand {
    /// Its return shows that the shard's core has ticked since the key was nominated.
    Fence {
        place: usize,
    },
    Fetch {
        place: usize,
        version: u64,
        shard: usize,
        copy: LocalCopy,
        pin: Option<Pin>,
    },
}

struct Nomination {
    place: usize,
    fences_out: usize,
    retires_at: u32,
}

pub struct HotKeys {
    sketch: Sketch,
    held: [Option<Held>; PLACES],
    /// One bit for each place.
    fetching: u64,
    /// The places whose key could not be copied in this second.
    refused: u64,
    nominations: Vec<Nomination>,
}

impl Default for HotKeys {
    fn default() -> Self {
        Self {
            sketch: Sketch::default(),
            held: [const { None }; _],
            fetching: 0,
            refused: 0,
            nominations: Vec::new(),
        }
    }
}

impl HotKeys {
    pub fn is_in_use(&self) -> bool {
        !self.nominations.is_empty() || self.held.iter().any(Option::is_some)
    }
}

/// Whether an operation leaves an item that is not stale as it is, so that a copy can answer it.
/// Fetching a copy counts as an access, which an unobserved read must not cause.
#[inline]
pub fn is_plain_read(op: &Op) -> bool {
    let Op::Get(get) = op else { return false };
    get.touch.is_none() && get.create.is_none() && get.recache.is_none() && !get.unobserved
}

impl Errand {
    pub fn run(&mut self, store: &mut Store) {
        let Self::Fetch { copy, pin, .. } = self else { return };
        let key = Key { bytes: &copy.key, hash: store.hash(&copy.key) };
        if let Some((outcome, item, item_pin)) = store.pin_for_copy(key, COPY_BYTES_MAX) {
            store.copy_value(&item, &mut copy.value);
            (copy.outcome, *pin) = (outcome, Some(item_pin));
        }
    }
}

impl Worker {
    /// Notes a read of another shard's key, and returns a current copy if there is one.
    #[inline]
    pub(super) fn hot_copy(
        &mut self,
        key: &[u8],
        hash: u64,
        shard: usize,
        place: Option<usize>,
    ) -> Option<&Arc<LocalCopy>> {
        if self.hot.sketch.takes_sample() {
            self.sample(key, hash, shard, place);
        }
        let (place, now) = (place?, self.store.clock().secs);
        let held = self.hot.held[place].as_ref()?;
        let is_usable = held.version == self.shared.board.version(place)
            && held.copy.key == key
            && held.copy.outcome.deadline.0 > now + COPY_SECS
            && !self.observer.is_active();
        is_usable.then_some(&held.copy)
    }

    fn sample(&mut self, key: &[u8], hash: u64, shard: usize, place: Option<usize>) {
        let (board, now) = (&self.shared.board, self.store.clock().secs);
        if let Some(place) = place {
            let is_fresh =
                |held: &Held| held.version == board.version(place) && held.fetched_at == now;
            if (self.hot.fetching | self.hot.refused) >> place & 1 == 0
                && !self.hot.held[place].as_ref().is_some_and(is_fresh)
                && let Some(version) = board.settled_version(place, hash)
            {
                self.hot.fetching |= 1 << place;
                let copy = LocalCopy { key: key.into(), ..LocalCopy::default() };
                self.flights.batch_for(Lane::new(0, shard)).errands.push(Errand::Fetch {
                    place,
                    version,
                    shard,
                    copy,
                    pin: None,
                });
            }
        } else if self.hot.sketch.count(hash)
            && let Some(place) = board.nominate(hash)
        {
            let cores = self.shared.mailboxes.len();
            (0..cores).for_each(|core| {
                self.flights.batch_for(Lane::new(0, core)).errands.push(Errand::Fence { place })
            });
            self.hot.nominations.push(Nomination {
                place,
                fences_out: cores,
                retires_at: now + HOT_SECS,
            });
        }
    }

    /// `place` is that of the key, or [`FLUSH`].
    pub(super) fn start_hot_write(&mut self, place: usize, shard: usize) {
        self.shared.board.start_write(place);
        self.flights.batch_for(Lane::new(0, shard)).hot_writes.push(place as u8);
    }

    pub(super) fn errand_returned(&mut self, errand: Errand) {
        match errand {
            Errand::Fence { place } => {
                for nomination in self.hot.nominations.iter_mut().filter(|it| it.place == place) {
                    nomination.fences_out -= 1;
                    if nomination.fences_out == 0 {
                        self.shared.board.arm(place);
                    }
                }
            }
            Errand::Fetch { place, version, shard, copy, pin } => {
                self.hot.fetching &= !(1 << place);
                self.hot.refused |= u64::from(pin.is_none()) << place;
                self.drop_copy(place);
                let fetched_at = self.store.clock().secs;
                self.hot.held[place] = pin.map(|pin| Held {
                    copy: copy.into(),
                    version,
                    fetched_at,
                    pin: (shard, pin),
                });
            }
        }
    }

    fn drop_copy(&mut self, place: usize) {
        if let Some(Held { pin: (shard, pin), .. }) = self.hot.held[place].take() {
            self.flights.batch_for(Lane::new(0, shard)).pins.push(pin);
        }
    }

    /// Runs once a second.
    pub(super) fn age_hot_keys(&mut self) {
        let now = self.store.clock().secs;
        self.hot.refused = 0;
        let is_over = |it: &mut Nomination| it.fences_out == 0 && it.retires_at <= now;
        self.hot
            .nominations
            .extract_if(.., is_over)
            .for_each(|it| self.shared.board.retire(it.place));
        for place in 0..PLACES {
            if self.hot.held[place].as_ref().is_some_and(|held| held.fetched_at + COPY_SECS <= now)
            {
                self.drop_copy(place);
            }
        }
    }
}
