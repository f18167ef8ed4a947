//! `--metrics` and `--metrics-keys`.

use std::net::SocketAddr;

use super::flags::Flags;
use super::interfaces;

#[derive(Debug, Clone, Copy)]
pub struct Metrics {
    pub address: SocketAddr,
    pub shows_keys: bool,
}

impl Metrics {
    pub fn check(flags: &Flags) -> Result<Option<Self>, String> {
        // Not left to clap, which sees each line of a config file alone.
        if flags.metrics_keys && flags.metrics.is_none() {
            return Err("--metrics-keys needs --metrics".into());
        }
        if flags.metrics_keys && flags.disable_dumping {
            return Err("--metrics-keys lists keys, which -X forbids".into());
        }
        Ok(flags.metrics.map(|address| Self { address, shows_keys: flags.metrics_keys }))
    }

    pub fn warning(&self) -> Option<String> {
        let Self { address, shows_keys } = *self;
        (shows_keys && !address.ip().to_canonical().is_loopback())
            .then(|| format!("--metrics-keys: whoever reaches {address} can read the hottest keys"))
    }
}

/// `HOST:PORT`. Of a name's addresses, the first counts.
pub fn address(text: &str) -> Result<SocketAddr, String> {
    let (host, port) = interfaces::host_and_port(text)?;
    let port = port.and_then(|port| port.parse().ok()).filter(|_| !host.is_empty());
    let port = port.ok_or("expected HOST:PORT, such as 127.0.0.1:9150")?;
    let mut address = interfaces::resolve(host)?[0];
    address.set_port(port);
    Ok(address)
}
