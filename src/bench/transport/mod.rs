//! Moves bytes over one thread's connections, which are known by their index.

mod epoll;
#[allow(unsafe_code)]
pub mod inboxes;
pub mod tls;
#[allow(unsafe_code)]
pub mod uring;

use std::io;
use std::net::TcpStream;
use std::time::Duration;

use super::error::{Error, Failure};

/// Takes the bytes that a connection received.
pub type OnData<'a> = &'a mut dyn FnMut(usize, &[u8]) -> Result<(), Failure>;

pub trait Transport {
    /// Where to append what a connection is to send.
    fn outbox(&mut self, connection: usize) -> &mut Vec<u8>;

    /// Has the outbox sent, starting no later than the next [`Transport::exchange`].
    fn flush(&mut self, connection: usize) -> Result<(), Failure>;

    /// Sends and receives what it can without waiting, and tells whether there was anything.
    fn exchange(&mut self, on_data: OnData) -> Result<bool, Failure>;

    /// Sleeps until there is something to exchange, for no longer than `limit`.
    fn sleep(&mut self, limit: Duration) -> io::Result<()>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Io {
    /// io_uring where the kernel allows it, else epoll
    Auto,
    Uring,
    Epoll,
}

/// Opens a transport, and names it. Only the calling thread may use it.
pub fn open(io: Io, sockets: Vec<TcpStream>) -> Result<(Box<dyn Transport>, &'static str), Error> {
    if io != Io::Epoll {
        match uring::Uring::new(&sockets) {
            Ok(uring) => return Ok((Box::new(uring), "io_uring")),
            Err(error) if io == Io::Uring => return Err(Error::system("use io_uring")(error)),
            Err(_) => {}
        }
    }
    let epoll = epoll::Epoll::new(sockets).map_err(Error::system("use epoll"))?;
    Ok((Box::new(epoll), "epoll"))
}
