//! The settings hold what a builder was told, for as long as the pool lives.

use std::time::Duration;

use super::failed_write::FailedWrite;
use super::member::{Dialer, Limits};
use super::node::Node;
use super::placement::Placement;
use super::wire::{Address, Endpoint, Login, Names, Tls};

type MakePlacement = dyn Fn(&[Node]) -> Box<dyn Placement> + Send + Sync;

pub(super) struct Settings {
    pub timeout: Duration,
    pub connections: usize,
    pub uses_shard_ports: bool,
    pub tls: Option<Tls>,
    pub login: Option<Login>,
    pub compress_over_bytes: usize,
    pub placement: Box<MakePlacement>,
    pub replicas: usize,
    pub zone: Option<String>,
    pub breaker: Limits,
    /// With the longest TTL there, in seconds.
    pub gutter: Option<(Vec<Node>, u64)>,
    pub on_failed_write: Box<dyn Fn(FailedWrite) + Send + Sync>,
    pub handover: Duration,
    pub fleet_interval: Option<Duration>,
    pub names: Names,
}

impl Settings {
    pub fn endpoint(&self, address: Address) -> Endpoint {
        let (tls, login) = (self.tls.clone(), self.login.clone());
        Endpoint { address, tls, login, timeout: self.timeout, names: self.names.clone() }
    }

    pub fn dialer(&self, address: Address) -> Dialer {
        Dialer::new(self.endpoint(address), self.connections, self.uses_shard_ports)
    }
}
