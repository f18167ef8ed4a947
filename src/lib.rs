//! A thread-per-core memcached replacement for Linux.
//!
//! The `corecache` program is the usual way to run it. `Server` runs one inside your own
//! process, such as a test, and [`client`] talks to a pool of them. With
//! `default-features = false, features = ["client"]` only the client is built.
#![cfg_attr(
    not(feature = "regions"),
    allow(dead_code, unused_imports, reason = "only regions use them")
)]

#[cfg(feature = "server")]
mod admin;
#[cfg(feature = "server")]
mod bench;
#[cfg(feature = "server")]
mod cgroup;
#[cfg(feature = "client")]
pub mod client;
#[cfg(feature = "server")]
mod config;
#[cfg(feature = "server")]
mod ctl;
#[cfg(feature = "server")]
mod curve;
#[cfg(feature = "server")]
mod exchange;
#[cfg(feature = "server")]
mod flash;
#[cfg(feature = "server")]
mod fleet;
#[cfg(feature = "server")]
mod io;
#[cfg(feature = "server")]
mod logging;
#[cfg(feature = "server")]
mod protocol;
#[cfg(feature = "server")]
mod proxy;
#[cfg(feature = "server")]
mod region;
#[cfg(feature = "server")]
mod restart;
#[cfg(feature = "server")]
mod server;
#[cfg(feature = "server")]
mod shard;
#[cfg(feature = "server")]
mod stats;
#[cfg(feature = "server")]
mod store;
#[cfg(feature = "server")]
mod sys;
#[cfg(feature = "server")]
mod units;
#[cfg(feature = "server")]
mod worker;

#[cfg(feature = "server")]
pub use config::{Config, ConfigError};
#[cfg(feature = "server")]
pub use server::{Server, StartError};

/// For this crate's own programs, benchmarks and tests. Nothing here is promised to stay.
#[cfg(feature = "server")]
#[doc(hidden)]
pub mod internal {
    pub use crate::bench::{main as bench_main, shapes};
    pub use crate::ctl::main as ctl_main;
    pub use crate::proxy::main as proxy_main;
    pub use crate::server::main as server_main;

    pub mod config {
        pub use crate::config::isolation::{Reading, read_isolated};
        pub use crate::config::{Policy, Protocols};
    }

    pub mod ctl {
        pub use crate::ctl::{Dashboard, Pace, Page, Reading};
    }

    pub mod exchange {
        pub use crate::exchange::*;
    }

    pub mod flash {
        pub use crate::flash::*;
    }

    pub mod protocol {
        pub use crate::protocol::*;
    }

    pub mod restart {
        pub use crate::restart::{Fault, parse};
    }

    pub mod stats {
        pub use crate::stats::Counter;
        pub use crate::stats::flash::FlashCount;
    }

    pub mod store {
        pub use crate::store::*;
    }

    pub mod worker {
        pub use crate::worker::*;
    }
}
