//! Each core's shard, the requests on their way to it, and the replies on their way to the core.
//!
//! A sender posts and stamps its letters, and then claims each shard that has not answered yet.
//! If the claim fails, the holder hears of it on release. It must then claim again, or wake the
//! owner, which does not sleep while its shard [is wanted](Hub::is_wanted). So every letter is run,
//! and in the usual case by a thread that is awake anyway.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use crossbeam_utils::CachePadded;

use super::atomic::{AtomicBool, fence};
use super::claim::{Claim, Claimable};
use super::mailbox::{Letter, Mailbox};
use super::order::{Sequence, Ticket};

/// A letter that takes part in the one order.
pub trait Ticketed {
    fn ticket(&self) -> Option<&Ticket>;
}

pub struct Hub<S, T> {
    sequence: CachePadded<Sequence>,
    counters: Box<[CachePadded<Counter<S, T>>]>,
    inboxes: Box<[CachePadded<Inbox<T>>]>,
}

struct Counter<S, T> {
    requests: Mailbox<T>,
    behind: Claimable<Behind<S, T>>,
}

struct Behind<S, T> {
    shard: Box<S>,
    /// Letters whose turn has not come, each with its stamp once known.
    arrivals: Vec<(u64, Box<Letter<T>>)>,
}

struct Inbox<T> {
    replies: Mailbox<T>,
    /// Only a hint: the core may be about to wake by itself.
    is_asleep: AtomicBool,
}

/// One claim of a shard.
pub struct Turn<'a, S, T> {
    claim: Claim<'a, Behind<S, T>>,
    requests: &'a Mailbox<T>,
    sequence: &'a Sequence,
}

impl<S, T: Ticketed> Hub<S, T> {
    pub fn new(shards: impl Iterator<Item = S>) -> Self {
        let counter = |shard: S| Counter {
            requests: Mailbox::default(),
            behind: Claimable::new(Behind { shard: shard.into(), arrivals: Vec::new() }),
        };
        let counters: Box<[_]> = shards.map(counter).map(CachePadded::new).collect();
        let inbox = |_| Inbox { replies: Mailbox::default(), is_asleep: AtomicBool::new(false) };
        let inboxes = counters.iter().map(inbox).map(CachePadded::new).collect();
        Self { sequence: CachePadded::default(), counters, inboxes }
    }

    /// The letter's ticket must be open.
    #[inline]
    pub fn post(&self, shard: usize, letter: Box<Letter<T>>) {
        self.counters[shard].requests.push(letter);
    }

    /// Once all the ticket's letters are posted.
    #[inline]
    pub fn stamp(&self, ticket: &Ticket) {
        self.sequence.stamp(ticket);
    }

    /// After `None`, the holder will know that there is more to do.
    #[inline]
    pub fn claim(&self, shard: usize) -> Option<Turn<'_, S, T>> {
        let Counter { requests, behind } = &*self.counters[shard];
        Some(Turn { claim: behind.claim_or_call()?, requests, sequence: &self.sequence })
    }

    /// For a start, a stop or a test: while the claim lasts, no core may be running.
    pub fn claim_at_rest(&self, shard: usize) -> Option<Turn<'_, S, T>> {
        let Counter { requests, behind } = &*self.counters[shard];
        Some(Turn { claim: behind.claim_at_rest()?, requests, sequence: &self.sequence })
    }

    /// Leaves the shard work other than a letter. Its owner must then be woken.
    pub fn call(&self, shard: usize) {
        self.counters[shard].behind.call();
    }

    /// Whether the shard has work that nobody has taken on.
    #[inline]
    pub fn is_wanted(&self, shard: usize) -> bool {
        self.counters[shard].behind.is_wanted()
    }

    /// The core must then be woken.
    #[inline]
    pub fn reply(&self, core: usize, letter: Box<Letter<T>>) {
        self.inboxes[core].replies.push(letter);
    }

    #[inline]
    pub fn has_replies(&self, core: usize) -> bool {
        !self.inboxes[core].replies.is_empty()
    }

    #[inline]
    pub fn take_replies(&self, core: usize, take: impl FnMut(Box<Letter<T>>)) {
        self.inboxes[core].replies.drain(take);
    }

    /// A core announces its sleep, looks for work once more, and only then sleeps.
    pub fn announce_sleep(&self, core: usize) {
        // A store would do, but loom does not order one after another core's swap.
        self.inboxes[core].is_asleep.swap(true, SeqCst);
        fence(SeqCst);
    }

    #[inline]
    pub fn announce_awake(&self, core: usize) {
        if self.inboxes[core].is_asleep.load(Relaxed) {
            self.inboxes[core].is_asleep.store(false, Relaxed);
        }
    }

    /// After leaving these cores work. Those that come back need a wake-up, and get no other.
    pub fn sleepers(&self, cores: impl Iterator<Item = usize>) -> impl Iterator<Item = usize> {
        fence(SeqCst);
        cores.filter(|&core| {
            let is_asleep = &self.inboxes[core].is_asleep;
            is_asleep.load(SeqCst) && is_asleep.swap(false, SeqCst)
        })
    }
}

impl<S, T: Ticketed> Turn<'_, S, T> {
    #[inline]
    pub fn shard(&mut self) -> &mut S {
        &mut self.claim.shard
    }

    /// Gives the shard the letters whose turn has come, in their order. They include all whose
    /// effect on any shard a client could have seen, so a letter with no ticket may follow them.
    ///
    /// `pause` is called where it matters what other cores do, so that a simulation can run them.
    #[inline]
    pub fn line_up(&mut self, pause: &mut impl FnMut(), accept: impl Fn(&mut S, Box<Letter<T>>)) {
        let Behind { shard, arrivals } = &mut *self.claim;
        // Whatever was stamped before this moment is in one of the two.
        if arrivals.is_empty() && self.requests.is_empty() {
            return;
        }
        let horizon = self.sequence.horizon();
        pause();
        self.requests.drain(|letter| arrivals.push((0, letter)));
        pause();
        for (stamp, letter) in arrivals.iter_mut() {
            let drawn = letter.content.ticket().and_then(|ticket| self.sequence.stamp_of(ticket));
            *stamp = drawn.unwrap_or(u64::MAX);
        }
        arrivals.sort_unstable_by_key(|&(stamp, _)| stamp);
        let due = arrivals.partition_point(|&(stamp, _)| stamp <= horizon);
        arrivals.drain(..due).for_each(|(_, letter)| accept(shard, letter));
    }

    /// Returns whether work has come meanwhile. Then the caller claims again, or wakes the owner.
    #[inline]
    pub fn release(self) -> bool {
        self.claim.release()
    }
}
