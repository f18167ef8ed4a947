//! One serving thread, and what its connections share.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, PoisonError, RwLock};
use std::thread;

use crossbeam_utils::CachePadded;
use tokio::runtime::{self, Handle};
use tokio::sync::{Notify, SetOnce};

use crate::client::wire::{Budget, Endpoint};
use crate::client::{Client, Pools};
use crate::config::Credentials;
use crate::io::Timebase;
use crate::io::polling::{Mode, Polling};

#[derive(Clone, Copy)]
pub enum Count {
    Connections,
    RejectedConnections,
    StalledConnections,
    Gets,
    Hits,
    Sets,
    Flushes,
    Failures,
    Refetches,
    Logins,
    FailedLogins,
    FailedHandshakes,
    BytesRead,
    BytesWritten,
}

pub type Counts = [u64; Count::BytesWritten as usize + 1];

pub struct Worker {
    pub runtime: Handle,
    /// For values from the nodes.
    pub budget: Arc<Budget>,
    /// Whoever holds a part of it may wait for the other, but never the other way round.
    pub input_budget: Budget,
    pub connections: CachePadded<AtomicUsize>,
    /// From then on, a connection is closed once it is between two requests.
    pub drain: SetOnce<()>,
    work: Arc<Work>,
    counts: CachePadded<[AtomicU64; size_of::<Counts>() / 8]>,
}

#[derive(Default)]
#[repr(align(128))]
struct Work {
    is_new: AtomicBool,
    arrival: Notify,
}

impl Work {
    /// Each yield makes the runtime look at its sockets without going to sleep.
    async fn stay_awake(&self, mode: Mode) {
        let (mut polling, timebase) = (Polling::new(mode), Timebase::start());
        loop {
            if self.is_new.swap(false, Relaxed) {
                polling.note_work(timebase.elapsed());
            } else if !polling.goes_on(timebase.elapsed(), true, &timebase) {
                self.arrival.notified().await;
                continue;
            }
            tokio::task::yield_now().await;
        }
    }
}

impl Worker {
    /// The thread runs until the process ends.
    pub fn start(number: usize, buffer_bytes: usize, polling: Mode) -> io::Result<Self> {
        let runtime = runtime::Builder::new_current_thread().enable_all().build()?;
        let handle = runtime.handle().clone();
        let work = Arc::<Work>::default();
        let serve = {
            let work = work.clone();
            move || runtime.block_on(work.stay_awake(polling))
        };
        thread::Builder::new().name(format!("proxy-{number}")).spawn(serve)?;
        let [budget, input_budget] = [buffer_bytes / 2; 2].map(Budget::new);
        let (connections, drain, counts) = Default::default();
        Ok(Self {
            runtime: handle,
            budget: budget.into(),
            input_budget,
            connections,
            drain,
            work,
            counts,
        })
    }

    #[inline]
    pub fn note_work(&self) {
        if !self.work.is_new.swap(true, Relaxed) {
            self.work.arrival.notify_one();
        }
    }

    pub fn is_short_of_memory(&self) -> bool {
        self.budget.is_short() || self.input_budget.is_short()
    }

    #[inline]
    pub fn add(&self, count: Count, amount: usize) {
        if amount > 0 {
            self.counts[count as usize].fetch_add(amount as u64, Relaxed);
        }
    }

    pub fn counts(&self) -> Counts {
        self.counts.each_ref().map(|count| count.load(Relaxed))
    }

    pub fn reset(&self) {
        self.counts.iter().for_each(|count| count.store(0, Relaxed));
    }
}

/// What one listener's connections get on one worker, until the next reload.
pub struct Entrance {
    pub pools: Pools,
    /// The same, each once and with its name.
    pub clients: Vec<(String, Client)>,
    pub users: Option<Credentials>,
    pub item_bytes_max: usize,
}

impl Entrance {
    /// Each node that is up, once.
    pub fn endpoints(&self) -> Vec<Endpoint> {
        let mut endpoints = Vec::<Endpoint>::new();
        for endpoint in self.clients.iter().flat_map(|(_, client)| client.endpoints_up()) {
            if endpoints.iter().all(|known| known.address != endpoint.address) {
                endpoints.push(endpoint);
            }
        }
        endpoints
    }
}

/// A value that a reload replaces. It is held only while it is used.
pub struct Current<T>(RwLock<Arc<T>>);

impl<T> Current<T> {
    pub fn new(value: T) -> Self {
        Self(RwLock::new(value.into()))
    }

    #[inline]
    pub fn get(&self) -> Arc<T> {
        self.0.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub fn set(&self, value: T) {
        *self.0.write().unwrap_or_else(PoisonError::into_inner) = value.into();
    }
}
