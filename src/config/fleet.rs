//! The `--cluster` flags and `--zone`.

use std::net::{IpAddr, SocketAddr};
use std::path::Path;

use super::flags::Flags;
use super::listeners::{Address, Listener};
use super::restart::{MasterKey, MasterKeys};

/// A packet that is not ours is checked against each.
const KEYS_MAX: usize = 4;
const SEEDS_MAX: usize = 256;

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
