//! Each node has one [`Standing`], which outlasts changes of the pool and of its settings.

use std::collections::HashMap;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64;

use super::arrears::Arrears;
use super::ramp::{Pace, Ramp, Stage};
use crate::client::limits::NODES_MAX;
use crate::client::wire::Address;

const KEY_LOCKS: usize = 1024;

pub struct Standing {
    pub address: Address,
    pub arrears: Arrears,
    /// Nodes hand out much the same CAS tokens for different values. Those that are relayed are
    /// raised by this, so that one from before a failover or a move matches nothing after it.
    pub token_offset: u64,
    /// In the gutter: the Unix time until which it may hold items.
    pub in_use_until: AtomicU64,
    /// By the latest news of any thread.
    pub is_down: AtomicBool,
    is_returning: AtomicBool,
    /// Since its last failure.
    ramp: Mutex<Option<Arc<Ramp>>>,
}

impl Standing {
    /// The node may have lost items that its replicas still have.
    pub fn note_return(&self, pace: Pace) {
        let mut ramp = self.ramp.lock().unwrap_or_else(PoisonError::into_inner);
        *ramp = Some(Ramp::new(Pace { notice: Duration::ZERO, ..pace }).into());
        self.is_returning.store(true, Release);
    }

    /// It may stay true until [`Self::returning`] is asked.
    #[inline]
    pub fn may_be_returning(&self) -> bool {
        self.is_returning.load(Acquire)
    }

    /// For as long as it is warmed from the other replicas.
    #[inline]
    pub fn returning(&self) -> Option<Arc<Ramp>> {
        if !self.may_be_returning() {
            return None;
        }
        let ramp = self.ramp.lock().unwrap_or_else(PoisonError::into_inner);
        let current = ramp.clone().filter(|it| it.stage() <= Stage::Warming);
        self.is_returning.store(current.is_some(), Relaxed);
        current
    }
}

/// The nodes that a pool has or once had.
pub struct Roster {
    standings: Mutex<HashMap<String, Arc<Standing>>>,
    key_locks: Box<[tokio::sync::Mutex<()>]>,
    /// The plan that says who is present. One that was replaced may live on for a while.
    leader: AtomicU64,
}

impl Default for Roster {
    fn default() -> Self {
        let key_locks = (0..KEY_LOCKS).map(|_| ().into()).collect();
        Self { standings: Mutex::default(), key_locks, leader: 0.into() }
    }
}

impl Roster {
    pub fn standing(&self, address: Address) -> Arc<Standing> {
        let mut standings = self.standings.lock().unwrap_or_else(PoisonError::into_inner);
        let name = format!("{}{address}", if address.is_tls() { "tls://" } else { "" });
        let (arrears, in_use_until, is_down, is_returning, ramp) = Default::default();
        // Some clients read only 32 bits. Tokens that users choose keep their order on either side of
        // it: small counters below, and Unix times above.
        let token_offset = xxh3_64(address.to_string().as_bytes()) >> 35 | 1 << 29;
        let new = || {
            Standing { address, arrears, token_offset, in_use_until, is_down, is_returning, ramp }
                .into()
        };
        standings.entry(name).or_insert_with(new).clone()
    }

    #[inline]
    pub fn is_led_by(&self, plan: u64) -> bool {
        self.leader.load(Relaxed) == plan
    }

    /// All others have left, and miss every write from now on.
    pub fn keep_to(&self, plan: u64, present: &[&Arc<Standing>], is_logging: bool) {
        self.leader.store(plan, Relaxed);
        let mut standings = self.standings.lock().unwrap_or_else(PoisonError::into_inner);
        let remembers = is_logging && standings.len() <= present.len() + NODES_MAX;
        standings.retain(|_, standing| {
            let is_present = present.iter().any(|it| Arc::ptr_eq(it, standing));
            standing.arrears.set_present(is_present, is_logging);
            is_present || remembers
        });
    }

    /// Keeps the writes and copies of a key that is on several nodes in one order, among the threads of one process.
    pub async fn lock_key(&self, key: &[u8]) -> tokio::sync::MutexGuard<'_, ()> {
        self.key_locks[xxh3_64(key) as usize % KEY_LOCKS].lock().await
    }
}
