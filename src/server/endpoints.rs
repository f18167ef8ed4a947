//! The sockets of every listener, and each core's share of them.

use std::io;
use std::net::{SocketAddr, TcpListener, UdpSocket};

use socket2::Socket;

use super::activation::Inherited;
use super::{StartError, cannot};
use crate::config::{Address, Config};
use crate::io::listen::{self, SocketFile};
use crate::{admin, fleet};

/// Each socket comes with its listener's index.
#[derive(Default)]
pub struct Share {
    pub streams: Vec<(usize, Socket)>,
    pub datagrams: Vec<(usize, UdpSocket)>,
}

/// By core.
pub struct Endpoints(Vec<Share>);

impl Endpoints {
    /// Binds TCP and UDP, which may need root, and writes the ports in use back into `config`.
    pub fn bind_ports(config: &mut Config, mut inherited: Inherited) -> Result<Self, StartError> {
        drop_unsupported_wildcards(config);
        let cores = config.threads;
        let mut shares: Vec<_> = (0..cores).map(|_| Share::default()).collect();
        for (index, listener) in config.listeners.iter_mut().enumerate() {
            if let Some(socket) = inherited.take(&listener.address) {
                // One core accepts on it, and deals the connections out.
                let share = &mut shares[listener.core.unwrap_or(0)];
                match listener.address {
                    Address::Udp(_) => share.datagrams.push((index, socket.into())),
                    _ => share.streams.push((index, socket)),
                }
                config.inherited_listeners.push(index);
                continue;
            }
            let failed = cannot(format!("listen on {}", listener.address));
            match &mut listener.address {
                Address::Unix { .. } => {}
                Address::Tcp(address) => {
                    let served = listener.core.map_or(0..cores, |core| core..core + 1);
                    let sockets =
                        listen::tcp(address, served.len(), config.backlog).map_err(failed)?;
                    for (share, socket) in shares[served].iter_mut().zip(sockets) {
                        share.streams.push((index, socket));
                    }
                }
                Address::Udp(address) => {
                    let sockets = listen::udp(address, cores).map_err(failed)?;
                    for (share, socket) in shares.iter_mut().zip(sockets) {
                        share.datagrams.push((index, socket.into()));
                    }
                }
            }
        }
        Ok(Self(shares))
    }

    /// Makes the Unix sockets. The first core accepts on them, and deals the connections out.
    pub fn bind_paths(&mut self, config: &Config) -> Result<Vec<SocketFile>, StartError> {
        let mut files = Vec::new();
        for (index, listener) in config.listeners.iter().enumerate() {
            let is_inherited = config.inherited_listeners.contains(&index);
            if let (Address::Unix { path, mode }, false) = (&listener.address, is_inherited) {
                let (socket, file) = listen::unix(path, *mode, config.backlog)
                    .map_err(cannot(format!("listen on {}", listener.address)))?;
                self.0[0].streams.push((index, socket));
                files.push(file);
            }
        }
        Ok(files)
    }

    /// A copy, so that another driver can be tried if the first does not start.
    pub fn share(&self, core: usize) -> io::Result<Share> {
        let mut copy = Share::default();
        for (index, socket) in &self.0[core].streams {
            copy.streams.push((*index, socket.try_clone()?));
        }
        for (index, socket) in &self.0[core].datagrams {
            copy.datagrams.push((*index, socket.try_clone()?));
        }
        Ok(copy)
    }
}

/// As [`Endpoints::bind_ports`], for `--metrics`.
pub fn bind_metrics(config: &mut Config) -> Result<Option<TcpListener>, StartError> {
    let Some(metrics) = &mut config.metrics else { return Ok(None) };
    let failed = cannot(format!("listen on {} for --metrics", metrics.address));
    admin::bind(&mut metrics.address).map(Some).map_err(failed)
}

/// As [`Endpoints::bind_ports`], for `--cluster-listen`.
pub fn bind_gossip(config: &mut Config) -> Result<Option<UdpSocket>, StartError> {
    let Some(settings) = &mut config.fleet else { return Ok(None) };
    let failed = cannot(format!("listen on {} for --cluster-listen", settings.address));
    fleet::bind(&mut settings.address).map(Some).map_err(failed)
}

/// "Every address" includes `[::]`, which must not stop a server whose kernel lacks IPv6.
fn drop_unsupported_wildcards(config: &mut Config) {
    let is_wildcard = |address: &Address| {
        matches!(address, Address::Tcp(SocketAddr::V6(address)) | Address::Udp(SocketAddr::V6(address))
            if address.ip().is_unspecified())
    };
    let wildcards = config.listeners.iter().filter(|listener| is_wildcard(&listener.address));
    if (1..config.listeners.len()).contains(&wildcards.count())
        && Socket::new(socket2::Domain::IPV6, socket2::Type::STREAM, None)
            .is_err_and(|error| error.raw_os_error() == Some(libc::EAFNOSUPPORT))
    {
        log::debug!("not listening on [::]: this system has no IPv6");
        config.listeners.retain(|listener| !is_wildcard(&listener.address));
    }
}
