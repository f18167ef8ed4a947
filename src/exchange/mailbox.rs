//! A lock-free stack that any core pushes to, and one at a time empties.
//!
//! Letters are boxes that carry their own link, so sending allocates nothing and never fails.
//! Senders bound how many letters they have out. Order is not kept: batches carry stamps.
#![allow(unsafe_code)]

use std::marker::PhantomData;
use std::ptr;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::atomic::AtomicPtr;

#[derive(Default)]
pub struct Letter<T> {
    next: AtomicPtr<Letter<T>>,
    pub content: T,
}

pub struct Mailbox<T> {
    top: AtomicPtr<Letter<T>>,
    /// Shareable whenever `T` can be sent, like a mutex.
    owns: PhantomData<std::sync::Mutex<T>>,
}

impl<T> Default for Mailbox<T> {
    fn default() -> Self {
        Self { top: AtomicPtr::default(), owns: PhantomData }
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
}

impl<T> Drop for Mailbox<T> {
    fn drop(&mut self) {
        self.drain(drop);
    }
}
