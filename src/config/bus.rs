//! How to reach one region's NATS servers.

use std::fmt;
use std::net::Ipv6Addr;
use std::num::NonZeroU16;
use std::path::Path;

use super::interfaces::host_and_port;
use super::text_file::TextFile;
use crate::client::Tls;

const NAME_BYTES_MAX: usize = 24;

#[derive(Debug, Clone)]
pub struct Bus {
    pub region: String,
    pub urls: Vec<String>,
    pub login: Option<Login>,
    /// `None` trusts the system's authorities.
    pub tls: Option<Tls>,
}

#[derive(Clone, PartialEq)]
pub enum Login {
    Password {
        user: String,
        password: String,
    },
    Token(String),
    /// The text of a NATS `.creds` file.
    Signed(String),
}

impl fmt::Debug for Login {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Login")
    }
}

impl Login {
    /// An error never quotes the file.
    pub fn read(path: &Path) -> Result<Self, String> {
        let mut lines = Vec::new();
        TextFile::read(path)?.each_line(|line| {
            str::from_utf8(line)
                .map(|line| lines.push(line.to_owned()))
                .map_err(|_| "it is not UTF-8")
        })?;
        match &lines[..] {
            [line] => Ok(match line.split_once(':') {
                Some((user, password)) => {
                    Self::Password { user: user.into(), password: password.into() }
                }
                None => Self::Token(line.clone()),
            }),
            [first, ..] if first.contains("BEGIN NATS USER JWT") => {
                Ok(Self::Signed(lines.join("\n") + "\n"))
            }
            _ => Err(format!("{path:?} must hold USER:PASSWORD, a token, or NATS credentials")),
        }
    }
}

/// It becomes part of a stream's name, of a token, and of the names of statistics.
pub fn region_name(text: &str) -> Result<String, String> {
    let is_allowed = |it: u8| it.is_ascii_alphanumeric() || b"-_".contains(&it);
    match (1..=NAME_BYTES_MAX).contains(&text.len()) && text.bytes().all(is_allowed) {
        true => Ok(text.into()),
        false => {
            Err(format!("a region's name has 1 to {NAME_BYTES_MAX} letters, digits, `-` and `_`"))
        }
    }
}

fn is_host(host: &str) -> bool {
    host.parse::<Ipv6Addr>().is_ok() || !host.is_empty() && !host.contains([':', '[', ']'])
}

/// `REGION=URL[,URL]`. An error never quotes a URL, which might hold a password.
pub fn parse(text: &str) -> Result<(String, Vec<String>), String> {
    const EXPECTED: &str = "expected REGION=nats://HOST[:PORT] or REGION=tls://HOST[:PORT]";
    if text.contains('@') {
        return Err("a URL must hold no password; put that in the file of --region-login".into());
    }
    let (region, urls) = text.split_once('=').ok_or(EXPECTED)?;
    let url = |url: &str| {
        let url = url.trim().trim_end_matches('/');
        let (scheme, place) = url.split_once("://").unwrap_or(("nats", url));
        let is_allowed = |it: u8| it.is_ascii_alphanumeric() || b"-_.:[]".contains(&it);
        let is_place = place.bytes().all(is_allowed)
            && host_and_port(place).is_ok_and(|(host, port)| {
                is_host(host) && port.is_none_or(|it| it.parse::<NonZeroU16>().is_ok())
            });
        (matches!(scheme, "nats" | "tls") && is_place)
            .then(|| format!("{scheme}://{place}"))
            .ok_or(EXPECTED)
    };
    Ok((region_name(region)?, urls.split(',').map(url).collect::<Result<_, _>>()?))
}
