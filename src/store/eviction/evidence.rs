//! How likely the sampled keys were to be read, by class and age, and what that makes an item worth.
//!
//! For each class and span of ages, it counts the reads, and the epochs that keys spent waiting.
//! Their ratio is the chance of a read in an epoch. An item's worth is the most hits per epoch
//! that keeping it for any length of time can be expected to bring: its Gittins index.

use super::epochs::{AGE_MAX, EPOCHS_PER_FILL};
use super::history::{CLASSES, Class, UNREAD_CLASSES};

/// Large items are learnt apart from the others, which would drown them, and so are the unread
/// items of a surge.
pub const KINDS: usize = 2 * (CLASSES + UNREAD_CLASSES as usize);
/// The first age of each span, and the end of the last. Reads at age 0 teach nothing.
const SPAN_STARTS: [u8; SPANS + 1] =
    [1, 2, 3, 4, 6, 8, 11, 14, 18, 22, 27, 33, 42, 56, 80, 120, AGE_MAX];
pub const SPANS: usize = 16;
/// The counts halve in this many fills of the shard.
const HALF_LIFE_FILLS: f32 = 3.0;
/// A span is known once this many sampled keys have passed through it.
const PASSED_KEYS_MIN: f32 = 8.0;
/// Evidence is refuted when the reads are off by this factor, and by this many standard
/// deviations. It then fades fast, which brings back LRU's order.
const REFUTED_FACTOR: f32 = 2.0;
const REFUTED_DEVIATIONS: f32 = 3.0;
const REFUTED_FADE: f32 = 0.5;
const RECENT_FADE: f32 = 0.75;

pub type Kind = u8;

#[inline(always)]
pub fn kind(class: Class, is_large: bool, is_of_surge: bool) -> Kind {
    let surge = if is_of_surge && class < UNREAD_CLASSES { CLASSES as u8 } else { 0 };
    2 * (class + surge) + u8::from(is_large)
}

#[inline(always)]
pub fn is_of_surge(kind: Kind) -> bool {
    usize::from(kind) >= 2 * CLASSES
}

/// The kind that the same items would have in a surge, if that is another.
pub fn in_surge(kind: Kind) -> Option<Kind> {
    (kind < 2 * UNREAD_CLASSES).then_some(kind + 2 * CLASSES as u8)
}

/// The last span also stands for all greater ages.
#[inline(always)]
pub fn span(age: u8) -> usize {
    const OF_AGE: [u8; 256] = {
        let (mut spans, mut age) = ([0; _], 1);
        while age < spans.len() {
            let last = spans[age - 1];
            let is_next = last < SPANS as u8 - 1 && age == SPAN_STARTS[last as usize + 1] as usize;
            spans[age] = last + is_next as u8;
            age += 1;
        }
        spans
    };
    usize::from(OF_AGE[usize::from(age)]) % SPANS
}

fn width(span: usize) -> f32 {
    (SPAN_STARTS[span + 1] - SPAN_STARTS[span]).into()
}

/// What is known of the items of one kind in one span.
#[derive(Debug, Clone, Copy)]
pub struct Prospect {
    /// Hits per epoch, or 0.
    pub worth: f32,
    /// The first age from here on that too few keys have reached to tell.
    pub unknown_from: u8,
}

/// About the items of one kind. All counts fade.
#[derive(Default, Clone, Copy)]
pub struct Evidence {
    reads: [f32; SPANS],
    /// In epochs.
    waits: [f32; SPANS],
    /// The reads of the last few epochs, and how many the evidence foretold.
    recent_reads: f32,
    foretold_reads: f32,
}

impl Evidence {
    pub fn count_read(&mut self, age: u8) {
        self.reads[span(age)] += 1.0;
        self.recent_reads += 1.0;
    }

    /// `waiting` is the number of sampled keys in each span, at the start of the next epoch.
    pub fn end_epoch(&mut self, waiting: &[u16; SPANS]) {
        let usual = (-1.0 / (HALF_LIFE_FILLS * EPOCHS_PER_FILL as f32)).exp2();
        let factor = if self.is_refuted() { REFUTED_FADE } else { usual };
        self.recent_reads = faded(self.recent_reads, RECENT_FADE);
        self.foretold_reads = faded(self.foretold_reads, RECENT_FADE);
        for ((reads, waits), &keys) in self.reads.iter_mut().zip(&mut self.waits).zip(waiting) {
            self.foretold_reads += f32::from(keys) * *reads / (*waits + 1.0);
            (*reads, *waits) = (faded(*reads, factor), faded(*waits, factor) + f32::from(keys));
        }
    }

    /// The traffic has changed, by more than chance explains.
    fn is_refuted(&self) -> bool {
        let (seen, foretold) = (self.recent_reads, self.foretold_reads);
        seen.max(foretold) > REFUTED_FACTOR * seen.min(foretold)
            && (seen - foretold).abs() > REFUTED_DEVIATIONS * (seen + foretold).sqrt()
    }

    pub fn prospects(&self) -> [Prospect; SPANS] {
        // For a key that enters each span: its chance of a read there, and the epochs it stays.
        let passages: [(f32, f32); SPANS] = std::array::from_fn(|span| {
            let rate = self.reads[span] / (self.waits[span] + width(span) + self.reads[span] / 2.0);
            let stay = width(span) / (1.0 + rate * width(span) / 2.0);
            ((rate * stay).min(1.0), stay)
        });
        let mut prospects = [Prospect { worth: 0.0, unknown_from: u8::MAX }; SPANS];
        let (mut unknown_from, mut reads_ahead) = (u8::MAX, 0.0);
        for first in (0..SPANS).rev() {
            if self.waits[first] < PASSED_KEYS_MIN * width(first) {
                unknown_from = SPAN_STARTS[first];
            }
            reads_ahead += self.reads[first];
            let worth = if reads_ahead < 1.0 { 0.0 } else { best_rate(&passages[first..]) };
            prospects[first] = Prospect { worth, unknown_from };
        }
        prospects
    }
}

fn faded(count: f32, factor: f32) -> f32 {
    /// Processors are slow on numbers near zero.
    const NEGLIGIBLE: f32 = 1e-3;
    if count < NEGLIGIBLE { 0.0 } else { count * factor }
}

/// The most hits per epoch that staying for some of these passages brings.
fn best_rate(passages: &[(f32, f32)]) -> f32 {
    let (mut unread, mut hits, mut epochs, mut best) = (1.0, 0.0, 0.0, 0.0);
    for &(chance, stay) in passages {
        (hits, epochs) = (hits + unread * chance, epochs + unread * stay);
        (unread, best) = (unread * (1.0 - chance), f32::max(best, hits / epochs));
    }
    best
}
