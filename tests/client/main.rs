//! `corecache::client` against real servers, through relays that fail on demand.
//!
//! ```sh
//! cargo test --test client
//! MEMCACHED=/usr/bin/memcached cargo test --test client -- --ignored
//! ```

#[allow(dead_code, reason = "the server tests use the rest")]
#[path = "../support/mod.rs"]
mod support;

mod access;
mod blocking;
mod calls;
mod compute;
mod connections;
mod encryption;
mod failure;
mod handover;
mod memcached;
mod moves;
mod near;
mod relay;
mod repairs;
mod replicas;
mod rig;
