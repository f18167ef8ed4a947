//! The `--cluster` flags and `--zone`.

use std::net::{IpAddr, SocketAddr};
use std::path::Path;

use super::flags::Flags;
use super::{Address, Listener, MasterKey, MasterKeys, interfaces, metrics};

/// A packet that is not ours is checked against each.
const KEYS_MAX: usize = 4;
const SEEDS_MAX: usize = 256;
const ZONE_BYTES_MAX: usize = 64;

#[derive(Debug, Clone)]
pub struct Fleet {
    /// For gossip. Never unspecified.
    pub address: SocketAddr,
    /// Names are resolved later, and again from time to time.
    pub seeds: Vec<String>,
    /// The first signs. Empty only under `--check`.
    pub keys: Vec<MasterKey>,
    pub zone: Option<String>,
}

impl Fleet {
    pub(super) fn check(flags: &Flags, listeners: &[Listener]) -> Result<Option<Self>, String> {
        let Some(address) = flags.cluster_listen else {
            let strays = [
                (!flags.cluster_seed.is_empty(), "--cluster-seed"),
                (flags.cluster_key_file.is_some(), "--cluster-key-file"),
                (flags.zone.is_some(), "--zone"),
            ];
            return match strays.iter().find(|(is_given, _)| *is_given) {
                Some((_, flag)) => Err(format!("{flag} needs --cluster-listen")),
                None => Ok(None),
            };
        };
        let path = flags.cluster_key_file.as_ref();
        let path = path.ok_or("--cluster-listen needs --cluster-key-file")?;
        let keys = if flags.skips(path) { Vec::new() } else { read_keys(path)? };
        if flags.cluster_seed.len() > SEEDS_MAX {
            return Err(format!("--cluster-seed is given more than {SEEDS_MAX} times"));
        }
        let mut numeric = flags.cluster_seed.iter().filter_map(|it| it.parse::<SocketAddr>().ok());
        if let Some(seed) = numeric.find(|seed| !can_talk(address.ip(), seed.ip())) {
            return Err(format!("--cluster-seed {seed} cannot reach --cluster-listen {address}"));
        }
        let fleet =
            Self { address, seeds: flags.cluster_seed.clone(), keys, zone: flags.zone.clone() };
        match fleet.cache_address(listeners) {
            Some(_) => Ok(Some(fleet)),
            None => Err(format!(
                "--cluster-listen needs a TCP address that other hosts can reach, such as -l {}",
                address.ip()
            )),
        }
    }

    /// The one that clients are told.
    pub fn cache_address(&self, listeners: &[Listener]) -> Option<SocketAddr> {
        let own = self.address.ip();
        listeners.iter().filter(|it| it.core.is_none()).find_map(|listener| {
            let Address::Tcp(address) = listener.address else { return None };
            let ip = address.ip().to_canonical();
            match ip.is_unspecified() {
                true => (ip.is_ipv4() == own.is_ipv4()).then_some(own),
                false => (own.is_loopback() || !ip.is_loopback()).then_some(ip),
            }
            .map(|ip| SocketAddr::new(ip, address.port()))
        })
    }
}

fn read_keys(path: &Path) -> Result<Vec<MasterKey>, String> {
    let keys = MasterKeys::read(path).map_err(|error| format!("--cluster-key-file: {error}"))?;
    if keys.allows_unencrypted() {
        return Err("--cluster-key-file: `none` is no key, and gossip needs one".into());
    }
    if keys.all().count() > KEYS_MAX {
        return Err(format!("--cluster-key-file has more than {KEYS_MAX} keys"));
    }
    Ok(keys.all().cloned().collect())
}

fn can_talk(own: IpAddr, other: IpAddr) -> bool {
    own.is_ipv4() == other.is_ipv4() && own.is_loopback() == other.is_loopback()
}

/// `HOST:PORT`, which is also what the other nodes are told.
pub fn address(text: &str) -> Result<SocketAddr, String> {
    if interfaces::host_and_port(text)?.1.is_none() {
        return Err("expected HOST:PORT, such as 10.0.0.5:7946".into());
    }
    let address = metrics::address(text)?;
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
