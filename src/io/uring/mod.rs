//! The default driver: one ring per core, and one system call per tick.

mod buffers;
mod ring;

use std::io;
use std::os::fd::{AsFd, OwnedFd};

use super::{Core, Sockets};
use crate::worker::{ConnectionId, Output};
use ring::{Completion, Ring};

/// Receive buffers of all cores together, within the bounds for one.
const BUFFER_BYTES_TOTAL: usize = 8 << 20;
const BUFFER_BYTES_MIN: usize = 128 << 10;
const BUFFER_BYTES_MAX: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq)]
enum Receiving {
    No,
    Yes,
    Cancelled,
}

struct Link {
    socket: OwnedFd,
    receiving: Receiving,
}

/// What a completion leaves to do on the ring.
enum FollowUp {
    Nothing,
    Attend(ConnectionId),
    SendRest(ConnectionId, Box<Output>),
    Accept(usize),
    WatchBell,
}

struct Driver {
    core: Core,
    links: Vec<Option<Link>>,
    paused_listeners: Vec<usize>,
}

pub fn serve(core: Core, sockets: Sockets, started: impl FnOnce()) -> io::Result<()> {
    let buffer_bytes =
        (BUFFER_BYTES_TOTAL / core.cores()).clamp(BUFFER_BYTES_MIN, BUFFER_BYTES_MAX);
    let mut driver = Driver { core, links: Vec::new(), paused_listeners: Vec::new() };
    let mut ring = Ring::new(1 << buffer_bytes.ilog2())?;
    ring.watch_bell(sockets.bell.as_fd())?;
    for (index, listener) in sockets.listeners.iter().enumerate() {
        ring.accept(index, listener.as_fd())?;
    }
    started();

    while !driver.core.is_stopping() {
        ring.submit_and_wait(driver.core.prepare_to_sleep())?;
        while let Some(follow_up) = ring.complete(|completion| driver.handle(completion)) {
            match follow_up {
                FollowUp::Nothing => {}
                FollowUp::Attend(id) => driver.attend(&mut ring, id)?,
                FollowUp::SendRest(id, output) => {
                    ring.send(id, driver.link(id).socket.as_fd(), output)?
                }
                FollowUp::Accept(index) => ring.accept(index, sockets.listeners[index].as_fd())?,
                FollowUp::WatchBell => ring.watch_bell(sockets.bell.as_fd())?,
            }
        }
        driver.core.tick();
        while let Some(id) = driver.core.worker.next_changed() {
            driver.attend(&mut ring, id)?;
        }
        if driver.core.resumes_accepting() {
            for index in driver.paused_listeners.drain(..) {
                ring.accept(index, sockets.listeners[index].as_fd())?;
            }
        }
    }
    Ok(())
}

impl Driver {
    fn link(&mut self, id: ConnectionId) -> &mut Link {
        self.links[id.index()].as_mut().expect("a socket outlives its requests")
    }

    #[inline]
    fn handle(&mut self, completion: Completion) -> FollowUp {
        match completion {
            Completion::Received { id, bytes, more } => {
                match bytes.map_err(|error| error.raw_os_error()) {
                    Ok(bytes @ [_, ..]) => self.core.worker.receive(id, bytes),
                    // The buffers ran dry, or we held the client back.
                    Err(Some(libc::ENOBUFS | libc::ECANCELED)) => {}
                    Ok([]) | Err(_) => self.core.worker.end_input(id),
                }
                if more {
                    return FollowUp::Nothing;
                }
                self.link(id).receiving = Receiving::No;
                FollowUp::Attend(id)
            }
            Completion::Sent { id, output, failed } if failed || output.is_empty() => {
                self.core.worker.sent(id, output);
                FollowUp::Nothing
            }
            Completion::Sent { id, output, .. } => FollowUp::SendRest(id, output),
            Completion::Accepted { listener, socket, more } => {
                match socket {
                    Ok(socket) => self.add(socket),
                    Err(error) if !more && error.kind() != io::ErrorKind::ConnectionAborted => {
                        self.core.pause_accepting(&error);
                        self.paused_listeners.push(listener);
                        return FollowUp::Nothing;
                    }
                    Err(_) => {}
                }
                if more { FollowUp::Nothing } else { FollowUp::Accept(listener) }
            }
            Completion::Bell { more: true } => FollowUp::Nothing,
            Completion::Bell { more: false } => FollowUp::WatchBell,
        }
    }

    fn add(&mut self, socket: OwnedFd) {
        if let Some(id) = self.core.admit((&socket).into()) {
            if self.links.len() <= id.index() {
                self.links.resize_with(id.index() + 1, || None);
            }
            self.links[id.index()] = Some(Link { socket, receiving: Receiving::No });
        }
    }

    /// Brings a connection's requests in line with what the worker wants.
    #[inline]
    fn attend(&mut self, ring: &mut Ring, id: ConnectionId) -> io::Result<()> {
        let (output, wants_input) =
            (self.core.worker.take_output(id), self.core.worker.wants_input(id));
        let link = self.link(id);
        if let Some(output) = output {
            ring.send(id, link.socket.as_fd(), output)?;
        }
        match (link.receiving, wants_input) {
            (Receiving::No, true) => {
                link.receiving = Receiving::Yes;
                ring.receive(id, link.socket.as_fd())?;
            }
            (Receiving::Yes, false) => {
                link.receiving = Receiving::Cancelled;
                ring.cancel_receive(id)?;
            }
            (Receiving::No, false) if self.core.worker.is_finished(id) => {
                self.core.close(id);
                self.links[id.index()] = None;
            }
            _ => {}
        }
        Ok(())
    }
}
