//! The requests that a connection has sent together.
//!
//! They run side by side in *waves*. A request that may yet send a further command is *open*: a read,
//! which can fail over or be asked again, and whatever takes more than one node. A wave ends before a
//! request that could overtake an open one on its key.

use std::ops::Range;

use futures_util::future::join_all;
use xxhash_rust::xxh3::xxh3_64;

use super::answer;
use super::carrier::{Carrier, Started};
use super::order::Order;
use crate::client::errand::{Effect, Errand};
use crate::client::wire::{BINARY_KEY_BYTES_MAX, Budget, Reply, WireKey, needs_base64};
use crate::client::{Error, Key, Pools, Ticket};
use crate::protocol::op::{Op, Status};
use crate::protocol::{Request, Style};

const UNFIT_LINE: &[u8] = b"CLIENT_ERROR bad command line format\r\n";

#[derive(Default)]
pub struct Batch {
    entries: Vec<Entry>,
    /// Keys, flags and answers that need no node. Values stay in the input.
    bytes: Vec<u8>,
    /// The hashes of the keys of the wave's open requests: plain reads, and the others.
    open: [Vec<u64>; 2],
}

enum Entry {
    Answered(Range<u32>),
    Keyed(Keyed),
}

struct Keyed {
    key: Range<u32>,
    stored_key: Range<u32>,
    is_base64: bool,
    echo: Range<u32>,
    value: Range<usize>,
    op: Op,
    style: Style,
}

pub enum Part<'a> {
    Answered(&'a [u8]),
    Order(Order<'a>),
}

/// How far an entry of a wave has got.
pub enum Progress {
    /// It needs no node, or there is no pool for its key.
    Unsent,
    Sent(Ticket),
    /// The same, for a key with a near cache or encryption.
    Carried(Started),
    /// With the failure of its ticket.
    Open(Option<Error>),
    Done(Result<Reply, Error>),
}

/// The connection's input, its pools, and the memory for values.
type Means<'a> = (&'a [u8], &'a Pools, &'a Budget);

impl Batch {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn clear(&mut self) {
        const KEPT_BYTES: usize = 8 << 10;
        self.entries.clear();
        self.bytes.clear();
        self.bytes.shrink_to(KEPT_BYTES);
    }

    pub fn push_answer(&mut self, answer: &[u8]) {
        let range = self.keep(answer);
        self.entries.push(Entry::Answered(range));
    }

    /// The request's value is part of `input`.
    #[inline]
    pub fn push(&mut self, request: &Request, input: &[u8]) {
        let Request { key, value, echo, op, style } = *request;
        let has_odd_byte = key.iter().fold(u8::MAX, |least, &byte| least.min(byte)) <= b' ';
        let is_base64 = has_odd_byte && needs_base64(key);
        let is_hashed = is_base64 && key.len() > BINARY_KEY_BYTES_MAX;
        if op == (Op::Oversized { remove_old: false }) {
            let mut out = Vec::new();
            answer::outcome(&mut out, request, Status::TooLarge.into());
            return self.push_answer(&out);
        } else if matches!(style, Style::Meta { .. }) && (is_hashed || echo.contains(&0)) {
            // Older memcached ends a line at a NUL.
            return self.push_answer(UNFIT_LINE);
        }
        let own_key = self.keep(key);
        let stored_key =
            if is_hashed { self.keep(Key::new(key).as_bytes()) } else { own_key.clone() };
        let at = if value.is_empty() { 0 } else { value.as_ptr().addr() - input.as_ptr().addr() };
        let (echo, value) = (self.keep(echo), at..at + value.len());
        self.entries.push(Entry::Keyed(Keyed {
            key: own_key,
            stored_key,
            is_base64,
            echo,
            value,
            op,
            style,
        }));
    }

    #[inline]
    fn keep(&mut self, bytes: &[u8]) -> Range<u32> {
        let start = self.bytes.len() as u32;
        self.bytes.extend_from_slice(bytes);
        start..self.bytes.len() as u32
    }

    #[inline]
    pub fn part<'a>(&'a self, at: usize, input: &'a [u8]) -> Part<'a> {
        let kept = |range: &Range<u32>| &self.bytes[range.start as usize..range.end as usize];
        match &self.entries[at] {
            Entry::Answered(range) => Part::Answered(kept(range)),
            Entry::Keyed(Keyed { key, stored_key, is_base64, echo, value, op, style }) => {
                let (key, value, echo) = (kept(key), &input[value.clone()], kept(echo));
                Part::Order(Order {
                    request: Request { key, value, echo, op: *op, style: *style },
                    key: WireKey { bytes: kept(stored_key), is_base64: *is_base64 },
                    may_shed: true,
                })
            }
        }
    }

    /// Runs the wave that begins with the entry `first`, and leaves its outcomes in the empty `wave`.
    pub async fn run_wave(
        &mut self,
        first: usize,
        (input, pools, budget): Means<'_>,
        wave: &mut Vec<Progress>,
    ) {
        if self.start_wave(first, (input, pools, budget), wave) {
            Box::pin(self.run_open(first, (input, pools, budget), wave)).await;
        }
        let mut has_failures = false;
        for (at, progress) in (first..).zip(wave.iter_mut()) {
            let outcome = match progress {
                Progress::Sent(ticket) => ticket.await.map_err(Some),
                Progress::Carried(started) => {
                    let carrier = self.carrier(at, (input, pools, budget));
                    carrier.expect("it has been started").finish(started).await
                }
                _ => continue,
            };
            has_failures |= outcome.is_err();
            *progress = outcome.map_or_else(Progress::Open, |reply| Progress::Done(Ok(reply)));
        }
        if has_failures {
            Box::pin(self.run_open(first, (input, pools, budget), wave)).await;
        }
    }

    /// Returns whether any request has yet to be sent.
    fn start_wave(
        &mut self,
        first: usize,
        (input, pools, budget): Means,
        wave: &mut Vec<Progress>,
    ) -> bool {
        let ([mut reads, mut others], mut has_unsent) = (std::mem::take(&mut self.open), false);
        for at in first..self.len() {
            let Part::Order(order) = self.part(at, input) else {
                wave.push(Progress::Unsent);
                continue;
            };
            let hash = xxh3_64(order.key.bytes);
            let is_read =
                matches!(order.effect(), Effect::Look | Effect::Claim { may_create: false });
            if others.contains(&hash) || !is_read && reads.contains(&hash) {
                break;
            }
            let progress = pools.of(order.request.key).map_or(Progress::Unsent, |pool| {
                if pool.is_plain(order.key.bytes) {
                    return pool.try_relay(&order).map_or(Progress::Open(None), Progress::Sent);
                }
                match (Carrier { pool, order, budget }).start() {
                    Ok(reply) => Progress::Done(Ok(reply)),
                    Err(started) => started.map_or(Progress::Open(None), Progress::Carried),
                }
            });
            let is_unsent = matches!(progress, Progress::Open(_));
            if is_read {
                reads.extend((!matches!(progress, Progress::Done(_))).then_some(hash));
            } else if matches!(progress, Progress::Open(_) | Progress::Carried(_))
                || matches!(order.request.op, Op::Get(_) | Op::Inspect)
            {
                others.push(hash);
            }
            has_unsent |= is_unsent;
            wave.push(progress);
        }
        self.open = [reads, others];
        self.open.iter_mut().for_each(Vec::clear);
        has_unsent
    }

    async fn run_open(
        &self,
        first: usize,
        (input, pools, budget): Means<'_>,
        wave: &mut [Progress],
    ) {
        let mut errands = Vec::new();
        for (at, progress) in (first..).zip(wave) {
            if let Progress::Open(failure) = progress
                && let Some(carrier) = self.carrier(at, (input, pools, budget))
            {
                let failure = failure.take();
                errands
                    .push(async move { *progress = Progress::Done(carrier.carry(failure).await) });
            }
        }
        join_all(errands).await;
    }

    fn carrier<'a>(&'a self, at: usize, (input, pools, budget): Means<'a>) -> Option<Carrier<'a>> {
        let Part::Order(order) = self.part(at, input) else { return None };
        Some(Carrier { pool: pools.of(order.request.key)?, order, budget })
    }
}
