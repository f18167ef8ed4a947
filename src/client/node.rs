//! One server, as the application describes it.

use std::net::SocketAddr;

use super::error::Error;
use super::wire::{Address, DEFAULT_PORT};

/// A server of the pool. Calls take its address directly.
///
/// ```
/// # use corecache::client::Node;
/// let large = Node::new("10.0.0.7:11211").with_weight(2).with_zone("eu-west-1a");
/// assert_eq!(large.name(), "10.0.0.7");
/// ```
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Node {
    address: String,
    name: String,
    weight: u32,
    zone: Option<String>,
}

impl Node {
    /// `address` is `HOST[:PORT]`, `tls://HOST[:PORT]`, or a Unix socket's path with a slash in it.
    pub fn new(address: impl Into<String>) -> Self {
        let address = address.into();
        let name = match address.parse() {
            Ok(Address::Tcp { host, port: DEFAULT_PORT, .. }) => host,
            Ok(Address::Tcp { host, port, .. }) => format!("{host}:{port}"),
            Ok(Address::Unix(_)) | Err(_) => address.clone(),
        };
        Self { address, name, weight: 1, zone: None }
    }

    /// Its share of the keys is in proportion to `weight`, which is 1 by default and never 0.
    #[must_use]
    pub fn with_weight(self, weight: u32) -> Self {
        Self { weight, ..self }
    }

    /// Ketama places it by this name, so that it keeps its keys when its address changes.
    #[must_use]
    pub fn with_name(self, name: impl Into<String>) -> Self {
        Self { name: name.into(), ..self }
    }

    /// See [`Builder::zone`](super::Builder::zone).
    #[must_use]
    pub fn with_zone(self, zone: impl Into<String>) -> Self {
        Self { zone: Some(zone.into()), ..self }
    }

    pub fn address(&self) -> &str {
        &self.address
    }

    /// By default `HOST:PORT`, or `HOST` alone for port 11211, as in twemproxy and libmemcached.
    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn weight(&self) -> u32 {
        self.weight
    }

    pub fn zone(&self) -> Option<&str> {
        self.zone.as_deref()
    }

    pub(crate) fn parse_address(&self) -> Result<Address, Error> {
        let invalid = |cause| Error::invalid(format!("bad address {:?}: {cause}", self.address));
        self.address.parse().map_err(invalid)
    }
}

impl From<&str> for Node {
    fn from(address: &str) -> Self {
        Self::new(address)
    }
}

impl From<String> for Node {
    fn from(address: String) -> Self {
        Self::new(address)
    }
}

impl From<&String> for Node {
    fn from(address: &String) -> Self {
        Self::new(address)
    }
}

impl From<SocketAddr> for Node {
    fn from(address: SocketAddr) -> Self {
        Self::new(address.to_string())
    }
}
