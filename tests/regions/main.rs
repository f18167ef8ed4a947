//! Regions with real servers and real buses, which are frozen, killed, wiped and cut off. They need
//! `nats-server` on the `PATH` or in /usr/sbin, and one needs `libfaketime`.
//!
//! ```sh
//! cargo test --test regions -- --include-ignored
//! ```
#![cfg(feature = "regions")]

#[allow(dead_code, reason = "the server tests use the rest")]
#[path = "../support/mod.rs"]
mod support;

mod access;
mod alone;
mod changes;
mod earth;
mod failures;
mod nats;
mod relay;
mod sessions;
