//! A lock-free stack that any core pushes to and one core empties.
//!
//! Letters are boxes that carry their own link, so sending allocates nothing and never fails.
//! Senders bound how many letters they have out. Order is not kept: batches carry stamps.
#![allow(unsafe_code)]

use std::marker::PhantomData;
use std::ptr;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicPtr};

#[derive(Default)]
pub struct Letter<T> {
    next: AtomicPtr<Letter<T>>,
    pub content: T,
}

pub struct Mailbox<T> {
    top: AtomicPtr<Letter<T>>,
    asleep: AtomicBool,
    /// Shareable whenever `T` can be sent, like a mutex.
    owns: PhantomData<std::sync::Mutex<T>>,
}

impl<T> Default for Mailbox<T> {
    fn default() -> Self {
        Self { top: AtomicPtr::default(), asleep: AtomicBool::new(false), owns: PhantomData }
    }
}

impl<T> Mailbox<T> {
    pub fn push(&self, letter: Box<Letter<T>>) {
        let letter = Box::into_raw(letter);
        let mut top = self.top.load(Relaxed);
        loop {
            // SAFETY: the letter is ours until the exchange succeeds.
            unsafe { (*letter).next.store(top, Relaxed) };
            match self.top.compare_exchange_weak(top, letter, SeqCst, Relaxed) {
                Ok(_) => return,
                Err(newer) => top = newer,
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.top.load(SeqCst).is_null()
    }

    /// Passes on every letter that was pushed before the call.
    pub fn drain(&self, mut receive: impl FnMut(Box<Letter<T>>)) {
        if self.is_empty() {
            return;
        }
        let mut next = self.top.swap(ptr::null_mut(), SeqCst);
        while !next.is_null() {
            // SAFETY: `push` made the pointer from a box, and the swap made the list ours alone.
            let letter = unsafe { Box::from_raw(next) };
            next = letter.next.load(Relaxed);
            receive(letter);
        }
    }

    /// The owner announces its sleep, looks for work once more, and only then sleeps.
    pub fn announce_sleep(&self) {
        self.asleep.store(true, SeqCst);
    }

    pub fn announce_awake(&self) {
        if self.asleep.load(Relaxed) {
            self.asleep.store(false, Relaxed);
        }
    }

    /// Called after leaving work. If true, the caller must wake the owner, and no one else will.
    pub fn claim_wakeup(&self) -> bool {
        self.asleep.load(SeqCst) && self.asleep.swap(false, SeqCst)
    }
}

impl<T> Drop for Mailbox<T> {
    fn drop(&mut self) {
        self.drain(drop);
    }
}

#[cfg(test)]
mod tests {
    use std::thread;
    use std::time::{Duration, Instant};

    use super::*;

    #[test]
    fn no_letter_and_no_wakeup_is_lost() {
        const SENDERS: u64 = 4;
        const LETTERS: u64 = 20_000;
        const PATIENCE: Duration = Duration::from_secs(30);
        let mailbox = Mailbox::<u64>::default();
        let owner = thread::current();
        thread::scope(|scope| {
            for _ in 0..SENDERS {
                scope.spawn(|| {
                    for content in 1..=LETTERS {
                        mailbox.push(Box::new(Letter { content, ..Letter::default() }));
                        if mailbox.claim_wakeup() {
                            owner.unpark();
                        }
                    }
                });
            }
            let (mut count, mut sum) = (0, 0);
            while count < SENDERS * LETTERS {
                mailbox.announce_sleep();
                if mailbox.is_empty() {
                    let start = Instant::now();
                    thread::park_timeout(PATIENCE);
                    assert!(start.elapsed() < PATIENCE, "a wake-up was lost");
                }
                mailbox.announce_awake();
                mailbox.drain(|letter| (count, sum) = (count + 1, sum + letter.content));
            }
            assert_eq!(sum, SENDERS * LETTERS * (LETTERS + 1) / 2);
        });
    }
}
