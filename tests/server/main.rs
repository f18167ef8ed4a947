//! Black-box tests: each starts the `corecache` binary and talks to it over loopback.

#[path = "../support/mod.rs"]
mod support;

mod admin;
mod binary_commands;
mod binary_errors;
mod binary_streams;
mod closing;
mod concurrency;
mod config_file;
mod cpus;
mod daemon;
mod differences;
mod eviction;
mod expiry;
mod fallback;
mod flags;
mod fleet;
mod hard_clients;
mod hard_hosts;
mod insight;
mod invalidation;
mod leases;
mod lifecycle;
mod listeners;
mod login;
mod meta_arithmetic;
mod meta_get;
mod meta_set;
mod meta_syntax;
mod metrics;
mod pipelines;
mod procfs;
mod restart;
mod stats;
mod steering;
mod tenants;
mod text;
mod text_syntax;
mod tls;
mod udp;
mod unix;
mod values;
mod watch;
mod wire_cases;
mod write_order;
