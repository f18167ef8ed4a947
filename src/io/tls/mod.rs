//! TLS, as a layer between a driver and its worker that touches no socket.

mod certificates;
mod framing;
mod names;
mod session;

pub use certificates::{Certificates, server_settings};
pub(super) use session::{Session, SpareOutputs};

use crate::config::Config;

/// Whether the certificates and the key can be used. An error is one line that names the file.
pub fn check(config: &Config) -> Result<(), String> {
    Certificates::read(config).map(drop)
}
