//! `--metrics` and `--metrics-keys`.

use std::net::SocketAddr;

use super::flags::Flags;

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
