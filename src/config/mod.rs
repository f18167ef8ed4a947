//! Flags, turned into one checked value.

mod access;
mod bus;
mod credentials;
mod driver;
mod error;
mod file;
mod flags;
mod flash;
mod fleet;
mod fleet_values;
mod interfaces;
pub mod isolation;
mod limits;
mod listeners;
mod made_up;
mod manual;
mod metrics;
mod options;
mod ports;
mod regions;
mod replication;
mod restart;
mod service;
mod settings;
mod tenants;
#[cfg(test)]
mod tests;
mod text_file;
mod values;

pub use bus::{Bus, Login};
pub use credentials::{Credentials, Passwords};
pub use driver::Driver;
pub use error::ConfigError;
pub use flags::Policy;
pub use flash::{Flash, FlashKnob, FlashPath};
pub use fleet::Fleet;
pub use fleet_values::is_zone;
pub use interfaces::{host_and_port, resolve as resolve_host, socket_address};
pub(crate) use limits::SHARD_BYTES_MAX;
pub use listeners::{Address, ClientCertificate, Listener, Protocols, Tls};
pub use regions::{Regions, Share};
pub use replication::{Mode, Rules};
pub use restart::{MasterKey, MasterKeys, Restart};
pub use settings::{Config, Process};
pub use tenants::{Roster, TENANTS_MAX, TenantSettings};
pub use text_file::{TextFile, check_rereadable, read_bytes};
