//! The driver for kernels and sandboxes without io_uring.

use std::io::{self, ErrorKind, IoSlice, Read};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use socket2::Socket;

use super::admission::Admitted;
use super::readiness::{ACCEPTS_MAX, Stream, Streams};
use super::{Core, Sockets};
use crate::worker::ConnectionId;

const BELL: Token = Token(usize::MAX);
const LISTENER: Token = Token(usize::MAX - 1);
/// The tokens of the UDP sockets start here, above those of the connections.
const DATAGRAMS: usize = usize::MAX / 2;
const EVENTS_MAX: usize = 256;

struct EdgeSocket {
    socket: Socket,
    /// The end of input raises no edge of its own after data that came with it.
    has_hung_up: bool,
}

impl Stream for EdgeSocket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.socket.read(buffer)
    }

    fn write(&mut self, pieces: &[IoSlice]) -> io::Result<usize> {
        match pieces {
            [piece] => self.socket.send_with_flags(piece, libc::MSG_NOSIGNAL),
            _ => self.socket.send_vectored_with_flags(pieces, libc::MSG_NOSIGNAL),
        }
    }

    fn short_read_drains(&self) -> bool {
        !self.has_hung_up
    }
}

pub fn serve(mut core: Core, mut sockets: Sockets, started: impl FnOnce()) -> io::Result<Core> {
    let mut poll = Poll::new()?;
    let watch = |fd: BorrowedFd, token| {
        poll.registry().register(&mut SourceFd(&fd.as_raw_fd()), token, Interest::READABLE)
    };
    // Every write to an event descriptor raises an edge, so it need not be read.
    watch(sockets.bell.as_fd(), BELL)?;
    sockets.listeners.iter().try_for_each(|(_, listener)| watch(listener.as_fd(), LISTENER))?;
    for (port, socket) in core.datagrams.sockets().enumerate() {
        watch(socket, Token(DATAGRAMS + port))?;
    }
    started();

    let mut streams = Streams::<EdgeSocket>::new();
    let mut events = Events::with_capacity(EVENTS_MAX);
    let mut may_accept = false;
    while !core.is_stopping() {
        may_accept |= core.resumes_accepting();
        let is_busy = may_accept || streams.has_work();
        match poll.poll(&mut events, Some(core.prepare_to_sleep(is_busy, false))) {
            Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
            _ => {}
        }
        core.note_awake();
        for event in &events {
            match event.token() {
                BELL => {}
                LISTENER => may_accept = true,
                Token(token @ DATAGRAMS..) => core.datagrams.note_readable(token - DATAGRAMS),
                Token(index) => {
                    let id = ConnectionId(index as u32);
                    let has_hung_up =
                        event.is_read_closed() || event.is_error() || event.is_priority();
                    if let Some(stream) = streams.stream(id).filter(|_| has_hung_up) {
                        stream.has_hung_up = true;
                    }
                    streams.on_event(&mut core, id, event.is_readable() || has_hung_up);
                }
            }
        }
        if core.stops_accepting() {
            for (_, listener) in sockets.listeners.drain(..) {
                // One from systemd stays open, and so would stay registered.
                poll.registry().deregister(&mut SourceFd(&listener.as_raw_fd()))?;
            }
        }
        if std::mem::take(&mut may_accept) {
            for listener in &sockets.listeners {
                may_accept |= accept(listener, &poll, &mut streams, &mut core);
            }
        }
        while let Some(admitted) = core.next_dealt() {
            add(admitted, &poll, &mut streams, &mut core);
        }
        streams.turn(&mut core, |stream| {
            // It fails only for a socket that could not be registered.
            let _ = poll.registry().deregister(&mut SourceFd(&stream.socket.as_raw_fd()));
            stream.socket.into()
        });
    }
    Ok(core)
}

/// Returns whether more connections may be waiting.
fn accept(
    (index, listener): &(usize, Socket),
    poll: &Poll,
    streams: &mut Streams<EdgeSocket>,
    core: &mut Core,
) -> bool {
    for _ in 0..ACCEPTS_MAX {
        let socket = match listener.accept4(libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC) {
            Ok((socket, _)) => socket,
            Err(error) if error.kind() == ErrorKind::WouldBlock => return false,
            Err(error) if error.kind() == ErrorKind::ConnectionAborted => continue,
            Err(error) => {
                core.pause_accepting(&error);
                return false;
            }
        };
        if let Some(admitted) = core.accept(*index, socket.into()) {
            add(admitted, poll, streams, core);
        }
    }
    true
}

fn add((id, socket): Admitted, poll: &Poll, streams: &mut Streams<EdgeSocket>, core: &mut Core) {
    // A read also stops short at urgent data.
    let interest = Interest::READABLE | Interest::WRITABLE | Interest::PRIORITY;
    let source = &mut SourceFd(&socket.as_raw_fd());
    if poll.registry().register(source, Token(id.index()), interest).is_err() {
        core.end_input(id);
    }
    streams.add(id, EdgeSocket { socket: socket.into(), has_hung_up: false });
}
