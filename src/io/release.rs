//! The wait for a port, a socket, a lock or a device whose last owner has only just ended.
//!
//! The kernel keeps a killed server's descriptors until the work in its rings has ended, which can be
//! after the process has been reaped. And a program that embeds a server shares all of them with each
//! child that it starts, until the child's `exec`.

use std::io::{self, ErrorKind};
use std::thread;
use std::time::{Duration, Instant};

const WAIT_MAX: Duration = Duration::from_secs(3);
const PAUSE: Duration = Duration::from_millis(5);

/// Repeats `take` while it fails because another holds the thing. Past the limit that error is returned.
pub fn once_released<T>(mut take: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let started = Instant::now();
    loop {
        match take() {
            Err(error) if is_held(&error) && started.elapsed() < WAIT_MAX => thread::sleep(PAUSE),
            outcome => return outcome,
        }
    }
}

fn is_held(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::AddrInUse | ErrorKind::WouldBlock | ErrorKind::ResourceBusy)
}
