//! Reply bytes on their way to a socket, with large values left in the arena.

use std::ops::Range;

use crate::store::{Lent, Pin};

/// A key space: 0 for clients that are no tenant, and then the tenants.
pub type SpaceId = u16;

/// One shard of one space. Each has its own batch in a tick.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Lane {
    pub space: SpaceId,
    shard: u16,
}

impl Lane {
    #[inline]
    pub fn new(space: SpaceId, shard: usize) -> Self {
        Self { space, shard: shard as u16 }
    }

    #[inline]
    pub fn shard(self) -> usize {
        self.shard.into()
    }
}

#[derive(Default)]
pub struct Output {
    pub bytes: Vec<u8>,
    loans: Vec<Loan>,
    loaned_bytes: usize,
    sent: Progress,
    /// The pins of this many loans have been returned.
    ended_loans: usize,
}

/// A piece of a value, which belongs before `bytes[at]`.
#[derive(Clone)]
struct Loan {
    at: usize,
    lent: Lent,
    bytes: u32,
    /// On a value's last piece: the shard that lent it, and the pin to return there.
    pin: Option<(Lane, Pin)>,
}

#[derive(Default, Clone, Copy)]
struct Progress {
    total: usize,
    bytes: usize,
    loans: usize,
    /// Of the loan under way, and bytes of the span under way.
    spans: usize,
    within_span: usize,
}

impl Output {
    /// The bytes not yet sent.
    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len() + self.loaned_bytes - self.sent.total
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// All that is left to send, if it is in one piece.
    #[inline]
    pub fn contiguous(&self) -> Option<&[u8]> {
        (self.sent.loans == self.loans.len()).then(|| &self.bytes[self.sent.bytes..])
    }

    /// What is left to send, in order.
    pub fn pieces(&self) -> impl Iterator<Item = &[u8]> {
        let mut progress = self.sent;
        std::iter::from_fn(move || {
            let piece = self.next_piece(&progress);
            self.pass(&mut progress, piece.len());
            (!piece.is_empty()).then_some(piece)
        })
    }

    #[inline]
    pub fn advance(&mut self, mut sent_bytes: usize) {
        let mut progress = self.sent;
        while sent_bytes > 0 {
            let step = self.next_piece(&progress).len().min(sent_bytes);
            assert!(step > 0, "more was sent than there is");
            self.pass(&mut progress, step);
            sent_bytes -= step;
        }
        self.sent = progress;
    }

    #[inline]
    fn next_piece(&self, progress: &Progress) -> &[u8] {
        match self.loans.get(progress.loans) {
            None => &self.bytes[progress.bytes..],
            Some(loan) if progress.bytes < loan.at => &self.bytes[progress.bytes..loan.at],
            Some(loan) => &loan.lent.spans()[progress.spans].as_bytes()[progress.within_span..],
        }
    }

    /// `bytes` is at most the next piece.
    #[inline]
    fn pass(&self, progress: &mut Progress, bytes: usize) {
        progress.total += bytes;
        let Some(loan) = self.loans.get(progress.loans).filter(|loan| progress.bytes == loan.at)
        else {
            return progress.bytes += bytes;
        };
        let spans = loan.lent.spans();
        progress.within_span += bytes;
        if progress.within_span == spans[progress.spans].as_bytes().len() {
            (progress.spans, progress.within_span) = (progress.spans + 1, 0);
        }
        if progress.spans == spans.len() {
            (progress.loans, progress.spans) = (progress.loans + 1, 0);
        }
    }

    /// No span may be empty.
    pub fn push_lent(&mut self, lent: Lent) {
        let bytes: usize = lent.spans().iter().map(|span| span.as_bytes().len()).sum();
        self.loaned_bytes += bytes;
        self.loans.push(Loan { at: self.bytes.len(), lent, bytes: bytes as u32, pin: None });
    }

    /// Follows the spans of a value, which must not be empty.
    pub fn push_pin(&mut self, lane: Lane, pin: Pin) {
        self.loans.last_mut().expect("a loan has a span").pin = Some((lane, pin));
    }

    /// Takes over some replies of a batch, with their loans. A reply never starts with a loan.
    #[inline]
    pub fn append(&mut self, replies: &Self, range: Range<usize>) {
        if !replies.loans.is_empty() {
            let first = replies.loans.partition_point(|loan| loan.at <= range.start);
            for loan in replies.loans[first..].iter().take_while(|loan| loan.at <= range.end) {
                self.loaned_bytes += loan.bytes as usize;
                self.loans
                    .push(Loan { at: self.bytes.len() + loan.at - range.start, ..loan.clone() });
            }
        }
        self.bytes.extend_from_slice(&replies.bytes[range]);
    }

    /// Copies in the lent values of up to `bytes_max`, and passes on their pins. Nothing may have
    /// been sent yet.
    pub fn copy_small_loans(&mut self, bytes_max: usize, mut end_loan: impl FnMut(Lane, Pin)) {
        let values = || self.loans.split_inclusive(|loan| loan.pin.is_some());
        let is_small =
            |value: &[Loan]| value.iter().map(|it| it.bytes as usize).sum::<usize>() <= bytes_max;
        if !values().any(is_small) {
            return;
        }
        let (mut copy, mut at) = (Self::default(), 0);
        for value in values() {
            copy.bytes.extend_from_slice(&self.bytes[at..value[0].at]);
            at = value[0].at;
            let is_copied = is_small(value);
            for loan in value {
                if is_copied {
                    loan.lent.spans().iter().for_each(|span| copy.bytes.extend(span.as_bytes()));
                    loan.pin.into_iter().for_each(|(lane, pin)| end_loan(lane, pin));
                } else {
                    copy.loaned_bytes += loan.bytes as usize;
                    copy.loans.push(Loan { at: copy.bytes.len(), ..loan.clone() });
                }
            }
        }
        copy.bytes.extend_from_slice(&self.bytes[at..]);
        copy.bytes.shrink_to_fit();
        *self = copy;
    }

    pub fn pins(&self) -> impl Iterator<Item = (Lane, Pin)> {
        self.loans.iter().filter_map(|loan| loan.pin)
    }

    pub fn take_sent_pins(&mut self) -> impl Iterator<Item = (Lane, Pin)> {
        let first = std::mem::replace(&mut self.ended_loans, self.sent.loans);
        self.loans[first..self.sent.loans].iter_mut().filter_map(|loan| loan.pin.take())
    }

    /// The heap memory behind this output.
    pub fn capacity_bytes(&self) -> usize {
        self.bytes.capacity() + self.loans.capacity() * size_of::<Loan>()
    }

    /// Forgets the pins, which must have been returned or handed on.
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.loans.clear();
        (self.loaned_bytes, self.sent, self.ended_loans) = Default::default();
    }
}
