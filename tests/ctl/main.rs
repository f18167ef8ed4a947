//! Runs `corecache-ctl` against corecache, scripted servers and the real memcached.
//!
//! ```sh
//! cargo test --test ctl
//! MEMCACHED=/usr/bin/memcached cargo test --test ctl -- --ignored
//! ```

#[allow(dead_code, reason = "the server tests use the rest")]
#[path = "../support/mod.rs"]
mod support;

mod access;
mod commands;
mod forecast;
mod health;
mod history;
mod memcached;
mod openssl;
mod rebalance;
mod scripted;
mod sizing;
mod tool;
mod top;
mod warm;
