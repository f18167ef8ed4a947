//! What the workers of all cores share with each other, and with the server's other threads.

mod budget;
mod fleet;
mod inquiry;
mod orders;
mod regions;
mod server;

pub use budget::{Budget, SpareLimits, holdings_bytes_max};
pub use fleet::{FleetFlush, FleetPost};
pub use inquiry::{Asker, Errand, Inquiry};
pub use orders::{Answer, Order};
pub use regions::{Progress, RegionPost};
pub use server::Shared;
