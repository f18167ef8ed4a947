//! One simulated cache. Its queues are lists through the shared keys.
//!
//! The adaptive policy needs more keys to learn from than a miniature has. S3-FIFO stands in for
//! it, with the writes that no miss asked for going straight into the main queue.

use crate::config::Policy;
use crate::protocol::time::Deadline;
use crate::stats::CURVE_SCALES;

const NONE: u16 = u16::MAX;
const USES_MAX: u8 = 3;
const SMALL_DIVISOR: u64 = 10;

#[derive(Clone, Copy, PartialEq)]
enum Part {
    Small,
    Main,
    Ghost,
}

#[derive(Clone, Copy, Default)]
struct Seat {
    part: Option<Part>,
    uses: u8,
    older: u16,
    newer: u16,
}

#[derive(Default)]
pub struct Key {
    pub number: u32,
    pub bytes: u32,
    pub deadline: Deadline,
    /// One in each miniature.
    seats: [Seat; CURVE_SCALES.len()],
}

#[derive(Clone, Copy)]
struct Queue {
    oldest: u16,
    newest: u16,
    len: u32,
    bytes: u64,
}

pub struct Miniature {
    number: usize,
    policy: Policy,
    /// By [`Part`].
    queues: [Queue; 3],
    has_evicted: bool,
}

impl Miniature {
    pub fn new(number: usize, policy: Policy) -> Self {
        let queues = [Queue { oldest: NONE, newest: NONE, len: 0, bytes: 0 }; 3];
        Self { number, policy, queues, has_evicted: false }
    }

    pub fn has_evicted(&self) -> bool {
        self.has_evicted
    }

    fn seat<'a>(&self, keys: &'a mut [Key], place: u16) -> &'a mut Seat {
        &mut keys[usize::from(place)].seats[self.number]
    }

    /// Counts a use, and returns whether the key is held.
    pub fn touch(&mut self, keys: &mut [Key], place: u16) -> bool {
        let seat = self.seat(keys, place);
        let is_held = matches!(seat.part, Some(Part::Small | Part::Main));
        match self.policy {
            _ if !is_held => {}
            Policy::Adaptive => seat.uses = (seat.uses + 1).min(USES_MAX),
            Policy::Lru => self.move_to(keys, place, Part::Main, 0),
        }
        is_held
    }

    /// A trusted key skips the small queue.
    pub fn admit(&mut self, keys: &mut [Key], place: u16, is_trusted: bool) {
        match (self.seat(keys, place).part, self.policy) {
            (None, Policy::Adaptive) if !is_trusted => self.move_to(keys, place, Part::Small, 0),
            (None | Some(Part::Ghost), _) => self.move_to(keys, place, Part::Main, 0),
            _ => {}
        }
    }

    /// The caller then gives the key its new size.
    pub fn resize(&mut self, key: &Key, bytes: u32) {
        if let Some(part) = key.seats[self.number].part {
            let queue = &mut self.queues[part as usize];
            queue.bytes = queue.bytes + u64::from(bytes) - u64::from(key.bytes);
        }
    }

    /// `release` is given each key that no miniature knows any more.
    pub fn trim(&mut self, keys: &mut [Key], limit_bytes: u64, mut release: impl FnMut(u16, &Key)) {
        loop {
            let [small, main, ghost] = self.queues;
            let is_full = small.bytes + main.bytes > limit_bytes;
            let takes_small =
                is_full && (small.bytes > limit_bytes / SMALL_DIVISOR || main.len == 0);
            self.has_evicted |= is_full;
            let place = match () {
                () if takes_small => small.oldest,
                () if is_full => main.oldest,
                () if ghost.len > small.len + main.len => ghost.oldest,
                () => return,
            };
            match self.seat(keys, place).uses {
                0 if takes_small => self.move_to(keys, place, Part::Ghost, 0),
                0 => {
                    self.remove(keys, place);
                    let key = &keys[usize::from(place)];
                    if key.seats.iter().all(|seat| seat.part.is_none()) {
                        release(place, key);
                    }
                }
                uses => {
                    self.move_to(keys, place, Part::Main, if takes_small { 0 } else { uses - 1 })
                }
            }
        }
    }

    fn move_to(&mut self, keys: &mut [Key], place: u16, part: Part, uses: u8) {
        self.remove(keys, place);
        let queue = &mut self.queues[part as usize];
        (queue.len, queue.bytes) =
            (queue.len + 1, queue.bytes + u64::from(keys[usize::from(place)].bytes));
        let older = std::mem::replace(&mut queue.newest, place);
        match older {
            NONE => queue.oldest = place,
            _ => self.seat(keys, older).newer = place,
        }
        *self.seat(keys, place) = Seat { part: Some(part), uses, older, newer: NONE };
    }

    pub fn remove(&mut self, keys: &mut [Key], place: u16) {
        let Seat { part: Some(part), older, newer, .. } = std::mem::take(self.seat(keys, place))
        else {
            return;
        };
        let mut queue = self.queues[part as usize];
        (queue.len, queue.bytes) =
            (queue.len - 1, queue.bytes - u64::from(keys[usize::from(place)].bytes));
        match older {
            NONE => queue.oldest = newer,
            _ => self.seat(keys, older).newer = newer,
        }
        match newer {
            NONE => queue.newest = older,
            _ => self.seat(keys, newer).older = older,
        }
        self.queues[part as usize] = queue;
    }
}
