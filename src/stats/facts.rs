//! What is known of a running server apart from its shards.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use crate::config::{Config, Driver};
use crate::logging;

pub struct ServerFacts {
    pub config: Config,
    pub driver: Driver,
    pub hash_seed: u64,
    pub token_base: u64,
    /// Only so many cores, the first, are given the clients of the shared listeners.
    pub client_cores: usize,
    /// Lets a client check that two ports lead to the same server. Unlike the seed, it is public.
    pub instance: u64,
    /// The server second at which the certificates were last read.
    pub certificates_read_at: AtomicU32,
    /// In Unix time, of the first in the server's chain to expire.
    pub certificate_expires_at: AtomicU64,
    /// Of certificates, passwords and tenants.
    pub failed_reloads: AtomicU64,
    pub counts_prefixes: AtomicBool,
    pub(super) verbosity: AtomicU32,
}

impl ServerFacts {
    pub fn new(config: Config, driver: Driver, hash_seed: u64) -> Self {
        Self {
            instance: RandomState::new().hash_one(()),
            certificates_read_at: AtomicU32::new(0),
            certificate_expires_at: 0.into(),
            failed_reloads: 0.into(),
            counts_prefixes: AtomicBool::new(config.detail_delimiter.is_some()),
            verbosity: AtomicU32::new(config.verbosity),
            client_cores: config.threads,
            config,
            driver,
            hash_seed,
            token_base: 0,
        }
    }

    pub fn with_token_base(self, token_base: u64) -> Self {
        Self { token_base, ..self }
    }

    /// Far more busy threads than CPUs buy nothing but context switches. The other threads still
    /// own their shards, which these run as guests.
    pub fn on_cpus(self, cpus: usize) -> Self {
        const CORES_PER_CPU: usize = 2;
        const CORES_MIN: usize = 4;
        Self { client_cores: self.client_cores.min((CORES_PER_CPU * cpus).max(CORES_MIN)), ..self }
    }

    pub fn set_verbosity(&self, level: u32) {
        const LEVEL_MAX: u32 = 2;
        self.verbosity.store(level.min(LEVEL_MAX), Relaxed);
        logging::set_verbosity(level);
    }

    pub fn prefix_delimiter(&self) -> u8 {
        self.config.detail_delimiter.unwrap_or(b':')
    }
}
