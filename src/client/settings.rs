//! The settings hold what a builder was told, for as long as the pool lives.

use std::time::Duration;

use super::cipher::Cipher;
use super::failed_write::FailedWrite;
use super::member::{Dialer, Limits, Terms};
use super::near::NearCache;
use super::node::Node;
use super::placement::{Ketama, KeyHash, Placement, Tagged};
use super::standing::Pace;
use super::wire::{Address, Endpoint, Login, Names, Tls};

pub type MakePlacement = dyn Fn(&[Node]) -> Box<dyn Placement> + Send + Sync;

/// Where the list of nodes comes from, and how often.
#[derive(Clone, Copy, PartialEq)]
pub enum Following {
    Fleet(Duration),
    Names(Duration),
}

pub struct Settings {
    pub timeout: Duration,
    pub connections: usize,
    pub uses_shard_ports: bool,
    pub tls: Option<Tls>,
    pub login: Option<Login>,
    pub compress_over_bytes: usize,
    pub placement: Box<MakePlacement>,
    pub hash_tag: Option<[u8; 2]>,
    pub replicas: usize,
    pub zone: Option<String>,
    pub breaker: Limits,
    /// With the longest TTL there, in seconds.
    pub gutter: Option<(Vec<Node>, u64)>,
    pub on_failed_write: Box<dyn Fn(FailedWrite) + Send + Sync>,
    pub missed_bytes_max: Option<usize>,
    pub handover: Duration,
    pub ramp: Duration,
    pub previous: Option<(Vec<Node>, Box<MakePlacement>)>,
    /// With its share of the keys.
    pub shadow: Option<(Vec<Node>, f64)>,
    pub near_cache: Option<NearCache>,
    /// The longest prefix comes first.
    pub ciphers: Vec<Cipher>,
    pub following: Option<Following>,
    /// It runs errands for stock clients, which know nothing of leases or replicas.
    pub is_relaying: bool,
    pub names: Names,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            timeout: Duration::from_secs(1),
            connections: 2,
            uses_shard_ports: true,
            tls: None,
            login: None,
            compress_over_bytes: 4096,
            placement: Box::new(|nodes| Box::new(Ketama::new(nodes, KeyHash::Md5))),
            hash_tag: None,
            replicas: 1,
            zone: None,
            breaker: Limits { failures: 3, pause: Duration::from_secs(1) },
            gutter: None,
            on_failed_write: Box::new(drop),
            handover: Duration::ZERO,
            missed_bytes_max: None,
            ramp: Duration::ZERO,
            previous: None,
            shadow: None,
            near_cache: None,
            ciphers: Vec::new(),
            following: None,
            is_relaying: false,
            names: Names::default(),
        }
    }
}

impl Settings {
    pub fn endpoint(&self, address: Address) -> Endpoint {
        let (tls, login) = (self.tls.clone(), self.login.clone());
        Endpoint { address, tls, login, timeout: self.timeout, names: self.names.clone() }
    }

    pub fn dialer(&self, address: Address) -> Dialer {
        Dialer::new(self.endpoint(address), self.connections, self.uses_shard_ports)
    }

    pub fn with_tag(&self, placement: Box<dyn Placement>) -> Box<dyn Placement> {
        match self.hash_tag {
            Some(tag) => Box::new(Tagged { placement, tag }),
            None => placement,
        }
    }

    #[inline]
    pub fn cipher_of(&self, key: &[u8]) -> Option<&Cipher> {
        self.ciphers.iter().find(|it| key.starts_with(&it.prefix))
    }

    pub fn pace(&self) -> Pace {
        Pace { period: self.ramp, notice: self.ramp / 10, handover: self.handover }
    }

    pub fn terms(&self) -> Terms {
        Terms {
            breaker: self.breaker,
            is_patient: self.is_relaying,
            missed_bytes_max: self.missed_bytes_max,
            pace: Some(self.pace()).filter(|it| !it.period.is_zero() && self.replicas > 1),
            budget: None,
        }
    }

    /// Reads that all go to the first owner cannot see replicas disagree.
    #[inline]
    pub fn spreads_reads(&self) -> bool {
        self.replicas > 1 && (!self.is_relaying || self.zone.is_some())
    }

    pub fn follows_fleet(&self) -> bool {
        matches!(self.following, Some(Following::Fleet(_)))
    }
}
