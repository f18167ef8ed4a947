//! Where the server listens, and what it asks of those who connect.

use std::fmt;
use std::net::SocketAddr;
use std::path::PathBuf;

#[derive(Debug, Clone, PartialEq)]
pub struct Listener {
    pub address: Address,
    pub protocols: Protocols,
    pub tls: Option<ClientCertificate>,
    /// The one core that serves it, for a port of `--shard-ports`.
    pub core: Option<usize>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Address {
    Tcp(SocketAddr),
    Udp(SocketAddr),
    Unix { path: PathBuf, mode: u32 },
}

#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub enum Protocols {
    /// A connection's first byte decides.
    #[default]
    Both,
    Text,
    Binary,
}

/// What a TLS listener asks of its clients.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum ClientCertificate {
    None,
    /// Verified if the client has one.
    Optional,
    Required,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Tls {
    pub chain: PathBuf,
    pub key: PathBuf,
    pub client_authorities: Option<PathBuf>,
    /// `ssl_verify_mode` as given, for `stats settings`. Each listener has its own.
    pub verify_mode: u8,
    pub allows_tls_1_2: bool,
    pub resumes_sessions: bool,
}

impl Tls {
    pub fn files(&self) -> impl Iterator<Item = &PathBuf> {
        [&self.chain, &self.key].into_iter().chain(&self.client_authorities)
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Tcp(address) => write!(f, "{address}"),
            Self::Udp(address) => write!(f, "udp:{address}"),
            Self::Unix { path, .. } => write!(f, "unix:{}", path.to_string_lossy().escape_debug()),
        }
    }
}
