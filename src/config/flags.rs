//! The command line.

use clap::{ArgAction, Parser, ValueEnum};

use super::Driver;
use super::values::{self, CpuList};

/// A thread-per-core memcached replacement
#[derive(Parser)]
#[command(name = "corecache", version, args_override_self = true)]
pub struct Flags {
    /// TCP port, for an address that names none
    #[arg(short, long, default_value_t = 11211)]
    pub port: u16,
    /// Address to listen on, as HOST or HOST:PORT
    #[arg(short, long, value_name = "ADDR", env = "CORECACHE_LISTEN", default_value = "127.0.0.1")]
    pub listen: String,
    /// Memory for items and index, in MiB or with a unit (k, m, g)
    #[arg(short, long, value_name = "SIZE", default_value = "64", value_parser = values::mebibytes)]
    pub memory_limit: usize,
    /// Threads, each with its own shard [default: one per usable CPU]
    #[arg(short, long, value_name = "N")]
    pub threads: Option<usize>,
    /// Most connections at once
    #[arg(short, long, value_name = "N", default_value_t = 1024)]
    pub conn_limit: usize,
    /// Largest item, in bytes or with a unit (k, m, g)
    #[arg(short = 'I', long, value_name = "SIZE", default_value = "1m", value_parser = values::bytes)]
    pub max_item_size: usize,
    /// User to run as, when started as root
    #[arg(short, long)]
    pub user: Option<String>,
    /// Log connections; twice, log commands too
    #[arg(short, long, action = ArgAction::Count)]
    pub verbose: u8,
    /// Pin the threads to these CPUs, such as 0-3,8
    #[arg(long, value_name = "LIST", value_parser = values::cpu_list)]
    pub cpus: Option<CpuList>,
    /// Never pin threads
    #[arg(long, conflicts_with = "cpus")]
    pub no_pin: bool,
    /// I/O driver; auto takes uring where the kernel allows it, else epoll
    #[arg(long, value_name = "DRIVER", default_value = "auto")]
    pub io: Io,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Io {
    Auto,
    Uring,
    Glommio,
    Epoll,
}

impl Io {
    pub fn driver(self) -> Option<Driver> {
        match self {
            Self::Auto => None,
            Self::Uring => Some(Driver::Uring),
            Self::Glommio => Some(Driver::Glommio),
            Self::Epoll => Some(Driver::Epoll),
        }
    }
}
