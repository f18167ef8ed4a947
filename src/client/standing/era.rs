//! Tells when the last call that went by one layout of the pool has ended.
//!
//! Each thread has a pass of its own, which a call holds until it is answered. The era keeps the passes
//! alive while its layout is in force, so a thread that is idle holds nothing.

use std::sync::{Arc, Weak};

#[derive(Default)]
pub struct Era {
    pulse: Arc<()>,
    passes: Vec<Arc<Pass>>,
}

/// Its counts have a cache line to themselves.
#[repr(align(128))]
pub struct Pass {
    _pulse: Arc<()>,
}

impl Era {
    /// It can be upgraded at least until the era is dropped.
    pub fn issue(&mut self) -> Weak<Pass> {
        self.passes.retain(|it| Arc::weak_count(it) > 0);
        let pass = Arc::new(Pass { _pulse: self.pulse.clone() });
        self.passes.push(pass.clone());
        Arc::downgrade(&pass)
    }

    /// It lives until the era is dropped and no pass is held.
    pub fn pulse(&self) -> Weak<()> {
        Arc::downgrade(&self.pulse)
    }
}
