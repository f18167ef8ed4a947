//! A value that one thread at a time works on, and that nobody waits for.
//!
//! A thread that finds it claimed leaves a *call* instead, which the holder sees as it lets go. So
//! work that was left before a failed claim is never overlooked.
#![allow(unsafe_code)]

use std::cell::UnsafeCell;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::Ordering::SeqCst;

use super::atomic::AtomicU8;

const HELD: u8 = 1;
const CALLED: u8 = 2;

pub struct Claimable<T> {
    state: AtomicU8,
    value: UnsafeCell<T>,
}

// SAFETY: only the one claim reaches the value, as with a mutex.
unsafe impl<T: Send> Sync for Claimable<T> {}

pub struct Claim<'a, T> {
    of: &'a Claimable<T>,
    /// It may be shared only if the value may.
    _value: std::marker::PhantomData<&'a mut T>,
}

impl<T> Claimable<T> {
    pub fn new(value: T) -> Self {
        Self { state: AtomicU8::new(0), value: value.into() }
    }

    /// A claim answers the calls so far.
    #[inline]
    pub fn claim_or_call(&self) -> Option<Claim<'_, T>> {
        let next = |state| Some(if state & HELD == 0 { HELD } else { HELD | CALLED });
        let (Ok(before) | Err(before)) = self.state.fetch_update(SeqCst, SeqCst, next);
        (before & HELD == 0).then(|| Claim { of: self, _value: Default::default() })
    }

    /// A claim that neither answers a call nor leaves one. Only for cores that are not serving.
    pub fn claim_at_rest(&self) -> Option<Claim<'_, T>> {
        let before = self.state.fetch_or(HELD, SeqCst);
        (before & HELD == 0).then(|| Claim { of: self, _value: Default::default() })
    }

    pub fn call(&self) {
        self.state.fetch_or(CALLED, SeqCst);
    }

    /// There is a call, and no holder to see it.
    #[inline]
    pub fn is_wanted(&self) -> bool {
        self.state.load(SeqCst) == CALLED
    }
}

impl<T> Claim<'_, T> {
    /// Returns whether a call has come since the claim. It stands until the next one.
    #[inline]
    pub fn release(self) -> bool {
        let before = self.of.state.fetch_sub(HELD, SeqCst);
        std::mem::forget(self);
        before & CALLED != 0
    }
}

impl<T> Drop for Claim<'_, T> {
    /// A panic may have left the value half changed, so then it stays claimed for good.
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.of.state.fetch_sub(HELD, SeqCst);
        }
    }
}

impl<T> Deref for Claim<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: there is no other claim.
        unsafe { &*self.of.value.get() }
    }
}

impl<T> DerefMut for Claim<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: there is no other claim, and this one is borrowed exclusively.
        unsafe { &mut *self.of.value.get() }
    }
}
