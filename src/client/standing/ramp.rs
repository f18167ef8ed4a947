//! How far new owners have taken over from the previous ones.
//!
//! A ramp begins with one step in which nothing moves, so that other clients learn of the change. That
//! step lasts until this client's writes from before the change have ended. Then the new owners take the
//! reads of a tenth of the keys. Each further step adds a tenth if those reads did as well as the others,
//! and takes one away if not.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard, PoisonError, Weak};
use std::time::{Duration, Instant};

use xxhash_rust::xxh3::xxh3_64_with_seed;

const TENTHS: u32 = 10;
/// With fewer on either side, a step says nothing.
const READS_MIN: u32 = 30;
/// Beside the noise of a small sample.
const HIT_RATIO_SLACK: f64 = 0.1;
const LATENCY_FACTOR_MAX: u32 = 2;
const LATENCY_SLACK: Duration = Duration::from_millis(1);

#[derive(Clone, Copy)]
pub struct Pace {
    /// Of all steps, if each goes up. Zero moves all keys at once.
    pub period: Duration,
    /// Of the step in which nothing moves.
    pub notice: Duration,
    /// After the last step, misses fall back for this long, and writes reach the previous owners for
    /// twice as long.
    pub handover: Duration,
}

#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
pub enum Stage {
    Notice,
    Warming,
    Parting,
    Over,
}

#[derive(Clone, Copy)]
pub enum Side {
    New,
    Previous,
}

pub struct Ramp {
    pace: Pace,
    is_over: AtomicBool,
    state: Mutex<State>,
}

struct State {
    tenths: u32,
    /// When the present step began, or the last one ended.
    since: Instant,
    reads: [Reads; 2],
    /// While one lives, a write may be on its way to the previous owners alone.
    writers: Vec<Weak<()>>,
}

#[derive(Clone, Copy, Default)]
struct Reads {
    count: u32,
    hits: u32,
    latency_sum: Duration,
}

impl Reads {
    fn do_as_well_as(self, other: Self) -> bool {
        let fewest = self.count.min(other.count);
        let hit_ratio = |it: Self| f64::from(it.hits) / f64::from(it.count);
        let latency = |it: Self| it.latency_sum / it.count;
        let slack = HIT_RATIO_SLACK + f64::from(fewest).sqrt().recip();
        fewest < READS_MIN
            || hit_ratio(self) + slack >= hit_ratio(other)
                && latency(self) <= latency(other) * LATENCY_FACTOR_MAX + LATENCY_SLACK
    }
}

impl Ramp {
    pub fn new(pace: Pace) -> Self {
        Self::after(&[], pace)
    }

    /// If items are to be copied, nothing moves until all `writers` are gone.
    pub fn after(writers: &[Weak<()>], pace: Pace) -> Self {
        let tenths = if pace.period.is_zero() { TENTHS } else { 0 };
        let copies = !pace.period.is_zero() || !pace.handover.is_zero();
        let writers = if copies { writers.to_vec() } else { Vec::new() };
        let (since, reads) = (Instant::now(), Default::default());
        let state = State { tenths, since, reads, writers }.into();
        Self { pace, is_over: false.into(), state }
    }

    pub fn is_gradual(&self) -> bool {
        !self.pace.period.is_zero()
    }

    #[inline]
    pub fn stage(&self) -> Stage {
        if self.is_over.load(Relaxed) { Stage::Over } else { self.stage_at(Instant::now()) }
    }

    fn stage_at(&self, now: Instant) -> Stage {
        let mut state = self.state();
        state.writers.retain(|it| it.strong_count() > 0);
        if !state.writers.is_empty() {
            state.since = state.since.max(now.checked_sub(self.pace.notice).unwrap_or(now));
            return Stage::Notice;
        }
        while state.tenths < TENTHS {
            let step = if state.tenths == 0 { self.pace.notice } else { self.pace.period / TENTHS };
            if now.saturating_duration_since(state.since) < step {
                return if state.tenths == 0 { Stage::Notice } else { Stage::Warming };
            }
            let [new, previous] = std::mem::take(&mut state.reads);
            let holds = new.do_as_well_as(previous);
            state.tenths = if holds { state.tenths + 1 } else { state.tenths.max(2) - 1 };
            state.since += step;
        }
        match now.saturating_duration_since(state.since) {
            past if past < self.pace.handover => Stage::Warming,
            past if past / 2 < self.pace.handover => Stage::Parting,
            _ => {
                self.is_over.store(true, Relaxed);
                Stage::Over
            }
        }
    }

    /// Of the keys whose reads the new owners take, from 0 to 1.
    pub fn share(&self) -> f64 {
        let state = self.state();
        if state.writers.is_empty() { f64::from(state.tenths) / f64::from(TENTHS) } else { 0.0 }
    }

    pub fn side_of(&self, key: &[u8]) -> Side {
        let tenth = xxh3_64_with_seed(key, 1) % u64::from(TENTHS);
        if tenth < self.state().tenths.into() { Side::New } else { Side::Previous }
    }

    /// `latency` is that of the side's node.
    pub fn note_read(&self, side: Side, is_hit: bool, latency: Duration) {
        let mut state = self.state();
        if state.tenths < TENTHS && state.reads[side as usize].count < u32::MAX {
            let reads = &mut state.reads[side as usize];
            reads.count += 1;
            reads.hits += u32::from(is_hit);
            reads.latency_sum += latency;
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[test]
fn the_share_rises_only_while_hits_and_latency_hold() {
    let (second, milli) = (Duration::from_secs(1), Duration::from_millis(1));
    let ramp = Ramp::new(Pace { period: 10 * second, notice: second, handover: 5 * second });
    let mut now = ramp.state().since;
    assert_eq!(ramp.stage_at(now), Stage::Notice);
    ramp.stage_at(now + second);
    now += second;
    let mut step = |new_hits, new_latency| {
        for read in 0..1000 {
            ramp.note_read(Side::Previous, read < 900, milli);
            ramp.note_read(Side::New, read < new_hits, new_latency);
        }
        now += second;
        assert_eq!(ramp.stage_at(now), Stage::Warming);
        (ramp.share() * 10.0).round() as u32
    };
    let steps = [(700, 1), (880, 2), (900, 1), (900, 4), (700, 1), (0, 9), (950, 1)];
    assert_eq!(steps.map(|(hits, millis)| step(hits, millis * milli)), [1, 2, 3, 2, 1, 1, 2]);
    let stages = [12, 13, 18].map(|secs| ramp.stage_at(now + secs * second));
    assert_eq!(stages, [Stage::Warming, Stage::Parting, Stage::Over]);
}

#[test]
fn nothing_moves_while_an_earlier_writer_is_left() {
    let second = Duration::from_secs(1);
    for (period, share) in [(10 * second, 0.1), (Duration::ZERO, 1.0)] {
        let (writer, pace) =
            (std::sync::Arc::new(()), Pace { period, notice: period / 10, handover: second });
        let ramp = Ramp::after(&[std::sync::Arc::downgrade(&writer)], pace);
        let later = Instant::now() + 100 * second;
        assert_eq!((ramp.stage_at(later), ramp.share()), (Stage::Notice, 0.0));
        drop(writer);
        assert_eq!((ramp.stage_at(later), ramp.share()), (Stage::Warming, share));
    }
}
