//! `corecache-proxy` in front of real servers, which are killed and frozen.
//!
//! ```sh
//! cargo test --test proxy
//! MEMCACHED=/usr/bin/memcached cargo test --test proxy -- --ignored
//! ```

#[allow(dead_code, reason = "the server tests use the rest")]
#[path = "../support/mod.rs"]
mod support;

mod access;
mod changes;
mod drain;
mod encryption;
mod failures;
mod history;
mod items;
mod memory;
mod near;
mod replicas;
mod settings;
mod wire;
