//! Listeners, disks, and the drivers that move bytes between sockets and a worker.

mod admission;
mod core;
mod datagrams;
pub mod disk;
mod epoll;
#[cfg(feature = "glommio")]
mod glommio;
pub mod listen;
mod pinning;
pub mod polling;
mod readiness;
mod release;
mod slots;
mod timebase;
pub mod tls;
mod uring;
mod wiring;

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;

pub use self::core::Core;
pub use pinning::Pinning;
pub use release::once_released;
pub use wiring::{Phase, Wiring};

use crate::config::Driver;
use crate::exchange::Output;
use crate::sys;
use slots::Slots;
pub use timebase::Timebase;

/// Linux takes at most this many pieces in one send.
const SEND_PIECES_MAX: usize = 1024;
/// Copying this much into a socket takes a few hundred microseconds.
const SEND_BYTES_MAX: usize = 1 << 20;

fn pieces_for_one_send(output: &Output) -> impl Iterator<Item = &[u8]> {
    let mut bytes = 0;
    output.pieces().take(SEND_PIECES_MAX).take_while(move |piece| {
        let bytes_before = bytes;
        bytes += piece.len();
        bytes_before < SEND_BYTES_MAX
    })
}

/// What a core's thread needs to serve.
pub struct Sockets {
    /// For streams, each with its index among the configuration's listeners.
    pub listeners: Vec<(usize, socket2::Socket)>,
    /// Becomes readable when the core's [`Doorbell`] is rung.
    pub bell: OwnedFd,
}

/// Wakes a sleeping core.
pub struct Doorbell(File);

impl Doorbell {
    pub fn new(driver: Driver) -> io::Result<(Self, OwnedFd)> {
        let (button, bell): (OwnedFd, OwnedFd) = if driver == Driver::Glommio {
            // glommio can wait only for sockets.
            let (button, bell) = UnixStream::pair()?;
            button.set_nonblocking(true)?;
            bell.set_nonblocking(true)?;
            (button.into(), bell.into())
        } else {
            let event = sys::event_fd()?;
            (event.try_clone()?, event)
        };
        Ok((Self(button.into()), bell))
    }

    pub fn ring(&self) {
        // It fails only if the core has stopped, or has rings left to hear.
        let _ = (&self.0).write(&1u64.to_ne_bytes());
    }
}

/// Runs a core until the server stops. `started` is called once the driver is set up.
pub fn serve(
    driver: Driver,
    core: Core,
    sockets: Sockets,
    started: impl FnOnce(),
) -> io::Result<Core> {
    match driver {
        Driver::Uring => uring::serve(core, sockets, started),
        Driver::Epoll => epoll::serve(core, sockets, started),
        #[cfg(feature = "glommio")]
        Driver::Glommio => glommio::serve(core, sockets, started),
        #[cfg(not(feature = "glommio"))]
        Driver::Glommio => Err(io::Error::other("this build lacks the glommio feature")),
    }
}
