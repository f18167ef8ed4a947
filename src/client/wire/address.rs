//! Where a server listens.

use std::fmt;
use std::net::Ipv6Addr;
use std::str::FromStr;

pub const DEFAULT_PORT: u16 = 11211;

#[derive(Debug, Clone, PartialEq)]
pub enum Address {
    Tcp { host: String, port: u16, tls: bool },
    Unix(String),
}

impl Address {
    pub fn is_tls(&self) -> bool {
        matches!(self, Self::Tcp { tls: true, .. })
    }
}

impl FromStr for Address {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        let (rest, tls) = match text.split_once("://") {
            Some(("tls", rest)) => (rest, true),
            Some(_) => return Err("the only scheme is tls://"),
            None if text.contains('/') => return Ok(Self::Unix(text.into())),
            None => (text, false),
        };
        let is_bare_ipv6 = rest.ends_with(']') || rest.parse::<Ipv6Addr>().is_ok();
        let (host, port) = match rest.rsplit_once(':').filter(|_| !is_bare_ipv6) {
            Some((host, port)) => (host, port.parse().ok().filter(|&port| port != 0)),
            None => (rest, Some(DEFAULT_PORT)),
        };
        let host = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host);
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b".-_:%".contains(&byte);
        if host.is_empty() || !host.bytes().all(is_allowed) {
            return Err("expected HOST[:PORT], tls://HOST[:PORT] or a path with a slash");
        }
        Ok(Self::Tcp { host: host.into(), port: port.ok_or("a port is 1 to 65535")?, tls })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Tcp { host, port, .. } if host.contains(':') => write!(f, "[{host}]:{port}"),
            Self::Tcp { host, port, .. } => write!(f, "{host}:{port}"),
            Self::Unix(path) => f.write_str(path),
        }
    }
}
