//! The value of `-l`: a list of `[notls:|btls:|mtls:][proto[NAME]:][tag[NAME]:]HOST[:PORT]`.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};

use socket2::{Domain, Socket, Type};

use super::listeners::{ClientCertificate, Protocols};
use super::made_up;
use super::values::{self, Port};

#[derive(Clone)]
pub struct Interfaces(pub Vec<Interface>);

#[derive(Clone)]
pub struct Interface {
    /// All that the host resolves to, IPv4 first. Their ports mean nothing.
    pub hosts: Vec<SocketAddr>,
    pub port: Option<u16>,
    pub protocols: Option<Protocols>,
    /// What a prefix puts in place of the TLS setting that `-Z` gives.
    pub tls: Option<Option<ClientCertificate>>,
}

pub fn parse(list: &str) -> Result<Interfaces, String> {
    let parts = list.split([',', ';']).map(str::trim).filter(|part| !part.is_empty());
    let interfaces = parts.map(interface).collect::<Result<Vec<_>, _>>()?;
    if interfaces.is_empty() {
        return Err("expected an address".into());
    }
    Ok(Interfaces(interfaces))
}

fn interface(mut text: &str) -> Result<Interface, String> {
    let tls = match text.split_once(':') {
        Some(("notls", _)) => Some(None),
        Some(("btls", _)) => Some(Some(ClientCertificate::None)),
        Some(("mtls", _)) => Some(Some(ClientCertificate::Required)),
        _ => None,
    };
    if tls.is_some() {
        text = text.split_once(':').unwrap_or_default().1;
    }
    let protocols = match take_prefix(&mut text, "proto[", "]:") {
        None => None,
        Some("ascii") => Some(Protocols::Text),
        Some("binary") => Some(Protocols::Binary),
        Some("negotiating") => Some(Protocols::Both),
        Some("proxy") => return Err("there is no proxy".into()),
        Some(_) => return Err("proto[] takes ascii, binary or negotiating".into()),
    };
    // Only memcached's proxy reads tags.
    take_prefix(&mut text, "tag[", "]:").or_else(|| take_prefix(&mut text, "tag_", "_:"));
    let (host, port) = host_and_port(text)?;
    let port = port.map(values::port).transpose().map_err(|error| format!("port: {error}"))?;
    let port = port.map(|port| if let Port::On(port) = port { port } else { 0 });
    Ok(Interface { hosts: resolve(host)?, port, protocols, tls })
}

fn take_prefix<'a>(text: &mut &'a str, open: &str, close: &str) -> Option<&'a str> {
    let (name, rest) = text.strip_prefix(open)?.split_once(close)?;
    *text = rest;
    Some(name)
}

pub fn host_and_port(text: &str) -> Result<(&str, Option<&str>), String> {
    if let Some(rest) = text.strip_prefix('[') {
        let with_port = rest.split_once("]:").map(|(host, port)| (host, Some(port)));
        let parts = with_port.or(rest.strip_suffix(']').map(|host| (host, None)));
        return parts.ok_or_else(|| "expected [ADDRESS] or [ADDRESS]:PORT".into());
    }
    Ok(match text.split_once(':') {
        Some((host, port)) if !port.contains(':') => (host, Some(port)),
        _ => (text, None),
    })
}

/// Never empty.
pub fn resolve(host: &str) -> Result<Vec<SocketAddr>, String> {
    let mut found: Vec<SocketAddr> = match host {
        "*" => vec![(Ipv4Addr::UNSPECIFIED, 0).into(), (Ipv6Addr::UNSPECIFIED, 0).into()],
        _ if made_up::is_on() => {
            host.parse().map(|ip| SocketAddr::new(ip, 0)).into_iter().collect()
        }
        _ => (host, 0).to_socket_addrs().map(Iterator::collect).unwrap_or_default(),
    };
    found.sort();
    found.dedup();
    let first = found.first().ok_or(format!("{host:?} is not an address or a known host"))?;
    // A name often has an IPv6 address as well on a kernel that has no IPv6.
    if first.is_ipv4()
        && !made_up::is_on()
        && Socket::new(Domain::IPV6, Type::STREAM, None).is_err()
    {
        found.retain(SocketAddr::is_ipv4);
    }
    Ok(found)
}

/// `HOST:PORT`. Of a name's addresses, the first counts.
pub fn socket_address(text: &str) -> Result<SocketAddr, String> {
    let (host, port) = host_and_port(text)?;
    let port = port.and_then(|port| port.parse().ok()).filter(|_| !host.is_empty());
    let port = port.ok_or("expected HOST:PORT, such as 127.0.0.1:9150")?;
    let mut address = resolve(host)?[0];
    address.set_port(port);
    Ok(address)
}
