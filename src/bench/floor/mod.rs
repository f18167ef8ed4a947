//! `corecache-bench floor`: a server that stores nothing, to show what the kernel alone costs.

mod responder;
#[allow(unsafe_code)]
mod ring;

use std::net::{IpAddr, TcpListener};
use std::time::Duration;

use clap::{Args, value_parser};
use socket2::SockRef;

use super::error::Error;
use super::load::DEFAULT_SPIN;
use super::transport::uring::new_ring;
use super::units::parse_duration;
use super::workload::MAX_VALUE_BYTES;
use responder::Responder;

#[derive(Args)]
pub struct FloorArgs {
    /// The address to listen on
    #[arg(short, long, value_name = "ADDR", default_value = "127.0.0.1")]
    listen: IpAddr,
    /// The port to listen on
    #[arg(short, long)]
    port: u16,
    /// Length of the value in every hit
    #[arg(long, value_name = "BYTES", default_value_t = 100, value_parser = value_parser!(u32).range(..=i64::from(MAX_VALUE_BYTES)))]
    value_size: u32,
    /// Poll this long before sleeping; use 0 when sharing CPUs with the load [default: 500us]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    spin: Option<Duration>,
}

/// Whether the kernel allows the io_uring that the floor needs.
pub fn is_available() -> bool {
    new_ring().is_ok()
}

/// Serves on one thread until the process is killed.
pub fn run(args: &FloorArgs) -> Result<(), Error> {
    let listener = TcpListener::bind((args.listen, args.port))
        // Accepted sockets inherit this.
        .and_then(|listener| SockRef::from(&listener).set_tcp_nodelay(true).map(|()| listener))
        .map_err(Error::system(format!("listen on port {}", args.port)))?;
    let responder = Responder::new(args.value_size as usize);
    ring::serve(&listener, &responder, args.spin.unwrap_or(DEFAULT_SPIN))
        .map_err(Error::system("serve with io_uring"))
}
