//! These functions parse the addresses and the zone that the fleet's flags take.

use std::net::{IpAddr, SocketAddr};

use super::interfaces;

const ZONE_BYTES_MAX: usize = 64;

/// `HOST:PORT`, which is also what the other nodes are told.
pub fn address(text: &str) -> Result<SocketAddr, String> {
    if interfaces::host_and_port(text)?.1.is_none() {
        return Err("expected HOST:PORT, such as 10.0.0.5:7946".into());
    }
    let address = interfaces::socket_address(text)?;
    match address.ip().to_canonical() {
        ip if ip.is_unspecified() || ip.is_multicast() => {
            Err("expected the one address at which other nodes reach this one".into())
        }
        IpAddr::V6(ip) if ip.is_unicast_link_local() => {
            Err("a link-local address means nothing to other nodes".into())
        }
        ip => Ok(SocketAddr::new(ip, address.port())),
    }
}

/// A name need not resolve yet, since its node may start later.
pub fn seed(text: &str) -> Result<String, String> {
    let is_valid = match (text.parse::<SocketAddr>(), text.split_once(':')) {
        (Ok(address), _) => address.port() != 0 && !address.ip().is_unspecified(),
        (_, Some((host, port))) => is_name(host) && port.parse::<u16>().is_ok_and(|it| it != 0),
        _ => false,
    };
    if is_valid { Ok(text.into()) } else { Err("expected HOST:PORT, such as 10.0.0.6:7946".into()) }
}

pub fn zone(text: &str) -> Result<String, String> {
    let expected = || format!("expected 1 to {ZONE_BYTES_MAX} letters, digits, `-`, `_` and `.`");
    if is_zone(text) { Ok(text.into()) } else { Err(expected()) }
}

pub fn is_zone(text: &str) -> bool {
    is_name(text) && text.len() <= ZONE_BYTES_MAX
}

fn is_name(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|it| it.is_ascii_alphanumeric() || b"-_.".contains(&it))
}
