//! Finds out what this kernel's io_uring can do. Vendors backport features one by one, so the
//! version number does not say.

use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use socket2::{Domain, SockAddr, Socket, Type};

use super::ring::{Completion, Ring};
use crate::worker::ConnectionId;

const PATIENCE: Duration = Duration::from_secs(1);

/// Tries each multishot request once, on a ring of its own. An error names what is missing.
pub fn check(buffer_bytes: usize) -> io::Result<()> {
    let mut ring = Ring::new(buffer_bytes)?;
    let (mut sender, receiver) = UnixStream::pair()?;
    sender.write_all(b"?")?;
    ring.receive(ConnectionId(0), receiver.as_fd(), None)?;
    expect(&mut ring, "multishot receive", |completion| {
        matches!(completion, Completion::Received { bytes: Ok(b"?"), more: true, .. })
    })?;
    let (listener, _client) = pending_connection()?;
    ring.accept(0, listener.as_fd())?;
    expect(&mut ring, "multishot accept", |completion| {
        matches!(completion, Completion::Accepted { socket: Ok(_), more: true, .. })
    })
}

fn expect(ring: &mut Ring, feature: &str, is_right: fn(Completion) -> bool) -> io::Result<()> {
    ring.submit_and_wait(PATIENCE)?;
    let lack = || io::Error::new(io::ErrorKind::Unsupported, format!("the kernel lacks {feature}"));
    ring.complete(is_right).filter(|&is_right| is_right).map(drop).ok_or_else(lack)
}

/// The listener has an abstract name that the kernel picks.
fn pending_connection() -> io::Result<(Socket, Socket)> {
    let socket = || Socket::new(Domain::UNIX, Type::STREAM, None);
    let (listener, client) = (socket()?, socket()?);
    listener.bind(&SockAddr::unix("")?)?;
    listener.listen(1)?;
    client.connect(&listener.local_addr()?)?;
    Ok((listener, client))
}

#[test]
fn a_request_that_the_kernel_refuses_is_named() {
    let Ok(mut ring) = Ring::new(128 << 10) else { return };
    ring.accept(0, std::fs::File::open("/dev/null").unwrap().as_fd()).unwrap();
    let is_right = |it: Completion| matches!(it, Completion::Accepted { socket: Ok(_), .. });
    let error = expect(&mut ring, "multishot accept", is_right).unwrap_err();
    assert_eq!(error.to_string(), "the kernel lacks multishot accept");
}

#[test]
fn a_wait_outside_the_ring_ends_with_a_completion_or_its_time() {
    let Ok(mut ring) = Ring::new(128 << 10) else { return };
    // An old kernel's ring has one already.
    let _ = ring.set_alarm();
    let (mut sender, receiver) = UnixStream::pair().unwrap();
    ring.receive(ConnectionId(0), receiver.as_fd(), None).unwrap();
    let started = std::time::Instant::now();
    ring.submit_and_wait(Duration::from_millis(30)).unwrap();
    assert!(started.elapsed() >= Duration::from_millis(30) && ring.complete(|_| ()).is_none());
    const NEVER: Duration = Duration::from_secs(60);
    std::thread::spawn(move || {
        for micros in (0..200).map(|round| 900 + round * 5) {
            std::thread::sleep(Duration::from_micros(micros));
            sender.write_all(b"?").unwrap();
        }
    });
    let mut bytes = 0;
    while bytes < 200 {
        ring.submit_and_wait(NEVER).unwrap();
        let length = |it: Completion| match it {
            Completion::Received { bytes, .. } => bytes.unwrap().len(),
            _ => 0,
        };
        bytes += std::iter::from_fn(|| ring.complete(length)).sum::<usize>();
    }
    assert!(started.elapsed() < NEVER);
}
