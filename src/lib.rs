//! A thread-per-core memcached replacement for Linux.
//!
//! The `corecache` program is the usual way to run it. [`Server`] runs one inside your own
//! process, such as a test.

mod admin;
mod bench;
mod cgroup;
mod config;
mod ctl;
mod io;
mod logging;
mod protocol;
mod restart;
mod server;
mod stats;
mod store;
mod sys;
mod units;
mod worker;

pub use config::{Config, ConfigError};
pub use server::{Server, StartError};

/// For this crate's own programs, benchmarks and tests. Nothing here is promised to stay.
#[doc(hidden)]
pub mod internal {
    pub use crate::bench::main as bench_main;
    pub use crate::ctl::main as ctl_main;
    pub use crate::server::main as server_main;

    pub mod config {
        pub use crate::config::Protocols;
        pub use crate::config::isolation::{Reading, read_isolated};
    }

    pub mod ctl {
        pub use crate::ctl::{Dashboard, Pace, Page, Reading};
    }

    pub mod protocol {
        pub use crate::protocol::*;
    }

    pub mod restart {
        pub use crate::restart::{Fault, parse};
    }

    pub mod stats {
        pub use crate::stats::Counter;
    }

    pub mod store {
        pub use crate::store::*;
    }

    pub mod worker {
        pub use crate::worker::*;
    }
}
