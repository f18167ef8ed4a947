//! The operations of [`Client`](super::Client), each in terms of a key's owners.

mod compute;
mod decided;
mod flush;
mod handover;
mod lease;
mod policy;
mod read;
mod recall;
mod regions;
mod relay;
mod write;

pub use policy::Policy;
pub use recall::Recaller;
