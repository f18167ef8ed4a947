//! All that the proxy has been told.

use std::net::SocketAddr;
use std::sync::Arc;

use rustls::ServerConfig;

use super::pool::PoolSpec;
use crate::config::{Address, Credentials, host_and_port, resolve_host};
use crate::units::parse_size;

pub const DEFAULT_PORT: u16 = 11211;
pub const THREADS_MAX: usize = 256;
pub const POOLS_MAX: usize = 256;
const SOCKET_MODE: u32 = 0o700;

pub struct Spec {
    pub threads: usize,
    pub connections_max: usize,
    pub item_bytes_max: usize,
    pub buffer_bytes: usize,
    pub metrics: Option<SocketAddr>,
    pub doors: Vec<Door>,
    pub pools: Vec<PoolSpec>,
    /// Lines for the log, about settings that have no effect or another one.
    pub notices: Vec<String>,
}

/// An address to listen on, and what its clients get.
#[derive(Clone)]
pub struct Door {
    pub address: Address,
    /// The one pool that it leads to. Otherwise a key's prefix chooses among all.
    pub pool: Option<String>,
    /// With the Unix time at which its chain expires.
    pub tls: Option<(Arc<ServerConfig>, u64)>,
    pub users: Option<Credentials>,
}

impl Default for Spec {
    fn default() -> Self {
        Self {
            threads: std::thread::available_parallelism().map_or(1, |it| it.get().min(4)),
            connections_max: 4096,
            item_bytes_max: 1 << 20,
            buffer_bytes: 128 << 20,
            metrics: None,
            doors: Vec::new(),
            pools: Vec::new(),
            notices: Vec::new(),
        }
    }
}

impl Door {
    pub fn open_to_all(address: Address) -> Self {
        Self { address, pool: None, tls: None, users: None }
    }

    pub fn tls_settings(&self) -> Option<Arc<ServerConfig>> {
        self.tls.as_ref().map(|(settings, _)| settings.clone())
    }

    pub fn is_exposed(&self) -> bool {
        let is_local = |it: &SocketAddr| it.ip().to_canonical().is_loopback();
        matches!(&self.address, Address::Tcp(it) if !is_local(it)) && self.users.is_none()
    }
}

/// `HOST`, `HOST:PORT`, or a socket's path with a slash in it. The port 0 is a free one.
pub fn addresses(text: &str, default_port: u16, mode: Option<u32>) -> Result<Vec<Address>, String> {
    let text = text.trim();
    if text.contains('/') {
        return Ok(vec![Address::Unix { path: text.into(), mode: mode.unwrap_or(SOCKET_MODE) }]);
    }
    let (host, port) = host_and_port(text)?;
    let port = port.map_or(Ok(default_port), str::parse).map_err(|_| "a port is 0 to 65535")?;
    let with_port = |mut address: SocketAddr| {
        address.set_port(port);
        Address::Tcp(address)
    };
    Ok(resolve_host(host)?.into_iter().map(with_port).collect())
}

pub fn socket_mode(text: &str) -> Result<u32, String> {
    let mode = u32::from_str_radix(text, 8).ok().filter(|&mode| mode <= 0o777);
    mode.ok_or_else(|| "expected permissions in octal, such as 660".into())
}

pub fn item_size(text: &str) -> Result<usize, String> {
    size_within(text, 1, 1 << 10..=1 << 30, "1k to 1g")
}

/// A bare number is MiB, as for the server.
pub fn buffer_budget(text: &str) -> Result<usize, String> {
    size_within(text, 1 << 20, 1 << 20..=1 << 40, "1m to 1t")
}

pub fn size_within(
    text: &str,
    bare_unit_bytes: u64,
    range: std::ops::RangeInclusive<u64>,
    shown: &str,
) -> Result<usize, String> {
    let bytes = Some(parse_size(text, bare_unit_bytes)?).filter(|it| range.contains(it));
    bytes.map(|it| it as usize).ok_or_else(|| format!("it must be {shown}"))
}

pub fn number_up_to(most: usize) -> impl Fn(&str) -> Result<usize, String> + Clone {
    move |text| {
        let number = text.trim().parse().ok().filter(|it| (1..=most).contains(it));
        number.ok_or_else(|| format!("expected a number from 1 to {most}"))
    }
}
