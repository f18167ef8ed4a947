//! Two sockets on one port, which the start could only report as an address in use.

use std::net::SocketAddr;

use super::listeners::{Address, Listener};

/// `metrics` is on TCP, and `gossip` on UDP.
pub fn check(
    listeners: &[Listener],
    metrics: Option<SocketAddr>,
    gossip: Option<SocketAddr>,
) -> Result<(), String> {
    let mut tcp = Vec::from_iter(metrics.map(|address| ("--metrics", address)));
    let mut udp = Vec::from_iter(gossip.map(|address| ("--cluster-listen", address)));
    for listener in listeners {
        match listener.address {
            Address::Tcp(address) => {
                tcp.push((listener.core.map_or("-l", |_| "--shard-ports"), address))
            }
            Address::Udp(address) => udp.push(("-U", address)),
            Address::Unix { .. } => {}
        }
    }
    for sockets in [tcp, udp] {
        for (at, &(flag, address)) in sockets.iter().enumerate() {
            if let Some((other, its)) = sockets[..at].iter().find(|it| collide(it.1, address)) {
                return Err(format!("{other} {its} and {flag} {address} need the same port"));
            }
        }
    }
    Ok(())
}

/// An IPv6 socket here takes no IPv4.
fn collide(first: SocketAddr, second: SocketAddr) -> bool {
    let has_wildcard = first.ip().is_unspecified() || second.ip().is_unspecified();
    let shares_port = first.port() != 0 && first.port() == second.port();
    shares_port && (first == second || has_wildcard && first.is_ipv4() == second.is_ipv4())
}
