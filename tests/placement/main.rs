//! Where the client puts keys: on its own, and against twemproxy and libmemcached.
//!
//! ```sh
//! cargo test --test placement -- --nocapture  # prints the measured shares
//! cargo test --test placement -- --ignored    # needs nutcracker, php-cli and php-memcached
//! ```

#[allow(dead_code, reason = "the server tests use the rest")]
#[path = "../support/mod.rs"]
mod support;

mod libmemcached;
mod recorded;
mod samples;
mod shares;
mod twemproxy;
